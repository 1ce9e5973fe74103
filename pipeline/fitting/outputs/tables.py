"""A model's result tables."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from pipeline.core.wording import listing
from pipeline.fitting.data.design import term_name
from pipeline.fitting.data.experience import Experience
from pipeline.fitting.data.model_data import ModelData
from pipeline.fitting.model import Fitted, fit_model
from pipeline.fitting.optimiser.fit import UNIDENTIFIABLE, Fit, Solution
from pipeline.fitting.optimiser.maximise import Status
from pipeline.fitting.outputs.grid import RateGrid, rate_grid
from pipeline.fitting.outputs.parameters import parameter_table
from pipeline.fitting.outputs.rates import fitted_rates, rates_table, sum_of_causes
from pipeline.fitting.outputs.residuals import LawResiduals, Residuals, SurvivalGap
from pipeline.fitting.schemas import SUM_OF_CAUSES
from pipeline.laws.gompertz import Gompertz
from pipeline.settings.models import Model
from pipeline.statistics.goodness_of_fit import SignificanceTest, chi_square, likelihood_ratio, residual_tests
from pipeline.tables import models as tables
from pipeline.tables.base import Table, stack


class ModelResults:
    """One model's fits, for each cause if it has several. Each table is worked out when first asked for."""

    def __init__(
        self,
        experience: Experience | ModelData,
        model: Model,
        ages: tuple[int | None, int | None] = (None, None),
        from_age: float | None = None,
    ) -> None:
        self.model, self.data = (
            model,
            ModelData(experience, model) if isinstance(experience, Experience) else experience,
        )
        experience = self.data.experience
        self._ages, self._from_age = ages, from_age if model.axis == "age" else None
        self.has_causes = bool((model.by_cause or model.decrements) and experience.causes)
        names = [f"{model.name}: {cause}" for cause in experience.causes] if self.has_causes else [model.name]
        self.by_cause = [fit_model(self.data, name, cause) for cause, name in enumerate(names)]

    def _solved(self) -> Iterator[tuple[Fitted, Fit, Solution]]:
        for fitted in self.by_cause:
            yield from ((fitted, fit, fit.solution) for fit in fitted.fits.values() if fit.solution)

    def _each(self, table: type[Table], rows: Callable[[Fitted, Fit], pl.DataFrame]) -> pl.DataFrame:
        frames = {(fitted.name, fit.law.name): rows(fitted, fit) for fitted, fit, _ in self._solved()}
        return _labelled(table, frames, ["model", "law"])

    @cached_property
    def _grid(self) -> RateGrid:
        return rate_grid(self.data, *self._ages)

    @cached_property
    def _law_residuals(self) -> dict[tuple[str, str], LawResiduals]:
        found: dict[tuple[str, str], LawResiduals] = {}
        for fitted in self.by_cause:
            if solutions := {name: fit.solution for name, fit in fitted.fits.items() if fit.solution}:
                residuals = Residuals(fitted)
                found |= {(fitted.name, name): residuals.of(solution) for name, solution in solutions.items()}
        return found

    @cached_property
    def residuals(self) -> pl.DataFrame:
        return self._each(
            tables.ModelResiduals, lambda fitted, fit: self._law_residuals[fitted.name, fit.law.name].table
        )

    def _by_age(self, fitted: Fitted, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
        return self._law_residuals[fitted.name, fit.law.name].by_age

    @cached_property
    def comparison(self) -> pl.DataFrame:
        rows = []
        for fitted in self.by_cause:
            gap = SurvivalGap(fitted, self._from_age) if fitted.lives else None
            for name, fit in fitted.fits.items():
                count = fitted.parameter_count(fit)
                row: dict[str, object] = {"model": fitted.name, "law": name, "status": fit.status.value}
                row |= {"selected": name == fitted.selected, "parameters": count, "reason": fit.reason}
                row |= {"lives": fitted.lives or None, "deaths": fitted.deaths}
                if self.data.experience.shared_causes:
                    row["variance_ratio"] = fitted.variance_ratio
                if fit.solution:
                    gain = fitted.aic(fitted.gompertz) - fitted.aic(fit)
                    row |= {
                        "log_likelihood": fit.value,
                        "aic": fitted.aic(fit),
                        "gain_over_gompertz": gain if fitted.gompertz.solution else None,
                        "chi_square": chi_square(*self._by_age(fitted, fit)),
                    }
                    if gap:
                        row["bic"] = count * np.log(fitted.lives) - 2 * fitted.scaled_log_likelihood(fit)
                        row["kaplan_meier_distance"] = gap.distance(fit.solution)
                rows.append(row)
        return stack(tables.ModelFits, [pl.DataFrame(rows, infer_schema_length=None)])

    @cached_property
    def parameters(self) -> pl.DataFrame:
        def rows(fitted: Fitted, fit: Fit) -> pl.DataFrame:
            left_out = [term_name(column) for column in fitted.without_deaths]
            table = parameter_table(fit, fitted.refits(fit.law.name), fitted.variance_ratio)
            if not left_out:
                return table
            notes = pl.DataFrame({"term": left_out, "note": "no deaths: left out of the fit"})
            return pl.concat([table.filter(~pl.col("term").is_in(left_out)), notes], how="diagonal")

        return self._each(tables.ModelParameters, rows)

    @cached_property
    def covariance(self) -> pl.DataFrame:
        def rows(_: Fitted, fit: Fit) -> pl.DataFrame:
            names, matrix = fit.covariance()
            terms = pl.Series(names, dtype=pl.String)
            one, other = np.indices(matrix.shape).reshape(2, -1)
            return pl.DataFrame({"term": terms[one], "other_term": terms[other], "covariance": matrix.ravel()})

        return self._each(tables.ModelCovariance, rows)

    @cached_property
    def tests(self) -> pl.DataFrame:
        def rows(fitted: Fitted, fit: Fit) -> pl.DataFrame:
            tests = residual_tests(*self._by_age(fitted, fit), len(fit.law.parameters))
            for name, at_boundary in fit.nested.items():
                simpler = fitted.fits.get(name)
                if simpler and simpler.solution and (freedom := fit.parameter_count - simpler.parameter_count) > 0:
                    gain = fitted.scaled_log_likelihood(fit) - fitted.scaled_log_likelihood(simpler)
                    tests.append(likelihood_ratio(name, gain, freedom, at_boundary=at_boundary))
            kinds = zip(SignificanceTest._fields, (pl.String, pl.String, pl.Float64, pl.Int64, pl.Float64), strict=True)
            return pl.DataFrame([tuple(test) for test in tests], dict(kinds), orient="row")

        return self._each(tables.ModelTests, rows)

    @cached_property
    def rates(self) -> pl.DataFrame:
        return self.rates_on(self._grid, None, every_law=True)

    def rates_on(self, grid: RateGrid, law: str | None, *, every_law: bool = False) -> pl.DataFrame:
        """Rates on any grid. The `law` that is marked as selected is by default the model's."""
        frames, selected = {}, []
        for fitted, fit, _ in self._solved():
            if (is_selected := fit.law.name == (law or fitted.selected)) or every_law:
                rates = fitted_rates(fitted, fit, grid, is_chosen=is_selected and not law)
                frames[fitted.name, fit.law.name, is_selected, self.model.axis] = rates_table(rates, grid)
                selected += [(fitted, rates)] * is_selected
        if self.has_causes and len(selected) == sum(fitted.deaths > 0 for fitted in self.by_cause) > 0:
            all_causes = rates_table(sum_of_causes(selected, grid), grid)
            frames[self.model.name, SUM_OF_CAUSES, True, self.model.axis] = all_causes
        return _labelled(tables.FittedRates, frames, ["model", "law", "selected", "axis"])

    @cached_property
    def gompertz_forms(self) -> pl.DataFrame:
        frames = []
        for fitted, fit, solution in self._solved():
            if fit.law.name != "gompertz":
                continue
            cells = self._grid.cells
            known = ~fitted.has_no_deaths(cells) & fitted.design.estimable(fit.law, fitted.design.matrix_of(cells))
            values = fitted.parameter_values(solution, cells)
            forms = pl.DataFrame([Gompertz(*row).forms() for row in values.T.tolist()], infer_schema_length=None)
            if "year" in self.data.derived and self.model.axis == "age":
                change = fitted.parameter_values(solution, cells.with_columns(pl.col("year") + 1)) - values
                if np.allclose(change[1], 0, atol=1e-12):
                    forms = forms.with_columns(cohort_slope=values[1] + change[0])
            frames.append(forms.with_columns(*self._grid.labels, model=pl.lit(fitted.name)).filter(known))
        return stack(tables.GompertzForms, frames)

    @property
    def warnings(self) -> list[str]:
        """What a person should know before using the rates."""
        warnings = [f"Model {fitted.name}: {warning}" for fitted in self.by_cause for warning in _warnings(fitted)]
        if self.has_causes and any(fitted.deaths and not fitted.selected for fitted in self.by_cause):
            warnings.append(f"Model {self.model.name} has no all-cause rates, because a cause has none.")
        return warnings


def _labelled(table: type[Table], frames: Mapping[Any, pl.DataFrame], names: list[str]) -> pl.DataFrame:
    """The frames as one, each with its key in the named columns."""
    if not frames:
        return stack(table, [])
    rows = np.repeat(np.arange(len(frames)), [frame.height for frame in frames.values()])
    labels = pl.DataFrame(list(frames), names, orient="row")[rows]
    return stack(table, [labels.hstack(pl.concat(frames.values()))])


def _warnings(fitted: Fitted) -> Iterator[str]:
    failed: dict[str | None, list[str]] = {}
    for name, fit in fitted.fits.items():
        if fit.status == Status.FAILED:
            failed.setdefault(fit.reason, []).append(name)
    for reason, names in failed.items():
        yield f"{listing(names, 21)} failed, with no rates, as {reason}."
    if fitted.without_deaths:
        levels = listing(term_name(column) for column in fitted.without_deaths)
        yield f"no deaths for {levels}, so those cells are left out of the fit and have no rates. Group such levels."
    if single := [name for name, v in fitted.data.variables.items() if v.levels is not None and len(v.levels) < 2]:
        yield f"{listing(single)} takes no more than one value, so has no effect to estimate."
    if aliased := {row.term for fit in fitted.fits.values() for row in fit.estimates if row.note == UNIDENTIFIABLE}:
        yield f"the data cannot tell {listing(sorted(aliased))} from other terms, so no estimate is given."
    if fitted.selected and not fitted.data.model.selected:
        lowest = fitted.aic(fitted.fits[fitted.selected])
        if passed := [name for name, fit in fitted.fits.items() if fitted.aic(fit) < lowest]:
            yield f"not selected despite a lower AIC, as the hazard degenerates into a step: {listing(passed)}."
    if fitted.selected is None and len(failed) < len(fitted.fits):
        yield "no rates are selected."
    if fitted.selected and (fit := fitted.fits[fitted.selected]).reason and not fitted.without_deaths:
        yield f"the selected law, {fitted.selected}, needs a look: {fit.reason}."
