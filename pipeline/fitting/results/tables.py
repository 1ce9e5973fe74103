"""A model's result tables."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import polars as pl

from pipeline.fitting.schemas import SUM_OF_CAUSES
from pipeline.fitting.optimiser.maximise import Status
from pipeline.fitting.data.design import term_name
from pipeline.fitting.data.experience import Experience
from pipeline.fitting.optimiser.fit import Fit
from pipeline.fitting.optimiser.fit import Solution
from pipeline.laws.gompertz import Gompertz
from pipeline.fitting.model import Fitted, fit_model
from pipeline.fitting.data.model_data import ModelData
from pipeline.fitting.results.rates import RateGrid
from pipeline.fitting.results.rates import cell_labels
from pipeline.fitting.results.rates import fitted_rates
from pipeline.fitting.results.rates import rate_grid
from pipeline.fitting.results.rates import rates_table
from pipeline.fitting.results.rates import sum_of_causes
from pipeline.fitting.results.residuals import Judgement
from pipeline.fitting.results.residuals import Residuals
from pipeline.fitting.results.residuals import SurvivalGap
from pipeline.statistics.goodness_of_fit import Verdict
from pipeline.statistics.goodness_of_fit import chi_square
from pipeline.statistics.goodness_of_fit import likelihood_ratio
from pipeline.statistics.goodness_of_fit import residual_tests
from pipeline.settings.models import Model
from pipeline.tables import models as tables
from pipeline.tables.base import Table, stack
from pipeline.core.wording import listing



class ModelResults:
    """One model's fits, for each cause if it has several. Each table is worked out when first asked for."""

    def __init__(
        self,
        experience: Experience,
        model: Model,
        ages: tuple[int | None, int | None] = (None, None),
        from_age: float | None = None,
    ) -> None:
        self.model, self.data = model, ModelData(experience, model)
        self._ages, self._from_age = ages, from_age if model.axis == "age" else None
        self.has_causes = bool((model.by_cause or model.decrements) and experience.causes)
        causes = list(enumerate(experience.causes)) if self.has_causes else []
        self.parts = [fit_model(self.data, f"{model.name}: {name}", cause) for cause, name in causes] or [
            fit_model(self.data, model.name)
        ]

    def _solved(self) -> Iterator[tuple[Fitted, Fit, Solution]]:
        for fitted in self.parts:
            yield from ((fitted, fit, fit.solution) for fit in fitted.fits.values() if fit.solution)

    def _each(self, table: type[Table], rows: Callable[[Fitted, Fit, Solution], pl.DataFrame]) -> pl.DataFrame:
        frames = (
            rows(fitted, fit, solution).with_columns(model=pl.lit(fitted.name), law=pl.lit(fit.law.name))
            for fitted, fit, solution in self._solved()
        )
        return stack(table, frames)

    @cached_property
    def _grid(self) -> RateGrid:
        return rate_grid(self.data, *self._ages)

    @cached_property
    def _judgements(self) -> dict[tuple[str, str], Judgement]:
        found: dict[tuple[str, str], Judgement] = {}
        for fitted in self.parts:
            if solutions := {name: fit.solution for name, fit in fitted.fits.items() if fit.solution}:
                residuals = Residuals(fitted)
                found |= {(fitted.name, name): residuals.judge(solution) for name, solution in solutions.items()}
        return found

    @cached_property
    def residuals(self) -> pl.DataFrame:
        return self._each(
            tables.ModelResiduals, lambda fitted, fit, _: self._judgements[fitted.name, fit.law.name].table
        )

    def _by_age(self, fitted: Fitted, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
        return self._judgements[fitted.name, fit.law.name].by_age

    @cached_property
    def comparison(self) -> pl.DataFrame:
        rows = []
        for fitted in self.parts:
            gap = SurvivalGap(fitted, self._from_age)
            for name, fit in fitted.fits.items():
                count = fitted.parameter_count(fit)
                row: dict[str, object] = {"model": fitted.name, "law": name, "status": fit.status.value}
                row |= {"selected": name == fitted.selected, "parameters": count, "reason": fit.reason}
                row |= {"lives": fitted.lives, "deaths": fitted.deaths}
                if self.data.experience.shared_causes:
                    row["variance_ratio"] = fitted.variance_ratio
                if fit.solution:
                    gain = fitted.aic(fitted.gompertz) - fitted.aic(fit)
                    row |= {
                        "log_likelihood": fit.value,
                        "aic": fitted.aic(fit),
                        "gain_over_gompertz": gain if fitted.gompertz.solution else None,
                        "bic": count * np.log(fitted.lives) - 2 * fitted.evidence(fit),
                        "chi_square": chi_square(*self._by_age(fitted, fit)),
                        "kaplan_meier_distance": gap.distance(fit.solution),
                    }
                rows.append(row)
        return stack(tables.ModelFits, [pl.DataFrame(rows, infer_schema_length=None)])

    @cached_property
    def parameters(self) -> pl.DataFrame:
        def rows(fitted: Fitted, fit: Fit, _: Solution) -> pl.DataFrame:
            names = pl.Series("term", [term_name(column) for column in fitted.deathless], pl.String)
            deathless = names.to_frame().with_columns(note=pl.lit("no deaths: left out of the fit"))
            return pl.concat(
                [fit.terms().join(deathless, "term", "anti", maintain_order="left"), deathless], how="diagonal"
            )

        return self._each(tables.ModelParameters, rows)

    @cached_property
    def covariance(self) -> pl.DataFrame:
        def rows(_: Fitted, fit: Fit, __: Solution) -> pl.DataFrame:
            names, matrix = fit.covariance()
            terms = pl.Series(names, dtype=pl.String)
            one, other = np.indices(matrix.shape).reshape(2, -1)
            return pl.DataFrame({"term": terms[one], "other_term": terms[other], "covariance": matrix.ravel()})

        return self._each(tables.ModelCovariance, rows)

    @cached_property
    def tests(self) -> pl.DataFrame:
        def rows(fitted: Fitted, fit: Fit, _: Solution) -> pl.DataFrame:
            verdicts = residual_tests(*self._by_age(fitted, fit), len(fit.law.parameters))
            for name, at_limit in fit.nested.items():
                simpler = fitted.fits.get(name)
                if simpler and simpler.solution and (freedom := fit.parameter_count - simpler.parameter_count) > 0:
                    gain = fitted.evidence(fit) - fitted.evidence(simpler)
                    verdicts.append(likelihood_ratio(name, gain, freedom, at_limit=at_limit))
            kinds = (pl.String, pl.String, pl.Float64, pl.Int64, pl.Float64)
            return pl.DataFrame(
                [tuple(v) for v in verdicts], dict(zip(Verdict._fields, kinds, strict=True)), orient="row"
            )

        return self._each(tables.ModelTests, rows)

    @cached_property
    def rates(self) -> pl.DataFrame:
        return self._rates(self._grid, lambda fitted, law: True, lambda fitted: fitted.selected)

    def rates_on(self, grid: RateGrid, law: str | None) -> pl.DataFrame:
        """One law's rates on any grid; by default the selected law's."""
        return self._rates(
            grid, lambda fitted, name: name == (law or fitted.selected), lambda fitted: law or fitted.selected
        )

    def _rates(
        self, grid: RateGrid, is_wanted: Callable[[Fitted, str], bool], choice: Callable[[Fitted], str | None]
    ) -> pl.DataFrame:
        frames, selected = [], []

        def labelled(table: pl.DataFrame, model: str, law: str, chosen: bool) -> pl.DataFrame:
            return table.with_columns(model=pl.lit(model), law=pl.lit(law), selected=chosen)

        for fitted, fit, solution in self._solved():
            if is_wanted(fitted, fit.law.name):
                rates, chosen = fitted_rates(fitted, fit, solution, grid), fit.law.name == choice(fitted)
                frames.append(labelled(rates_table(rates, grid), fitted.name, fit.law.name, chosen))
                selected += [(fitted, rates)] * chosen
        if self.has_causes and len(selected) == sum(fitted.deaths > 0 for fitted in self.parts) > 0:
            frames.append(
                labelled(rates_table(sum_of_causes(selected, grid), grid), self.model.name, SUM_OF_CAUSES, True)
            )
        return stack(tables.FittedRates, frames)

    @cached_property
    def gompertz_forms(self) -> pl.DataFrame:
        frames = []
        for fitted, fit, solution in self._solved():
            if fit.law.name != "gompertz":
                continue
            cells = self._grid.cells
            known = ~fitted.is_deathless(cells) & fitted.design.estimable(fit.law, fitted.design.matrix_of(cells))
            values = fitted.parameter_values(solution, cells)
            forms = pl.DataFrame([Gompertz(*own).forms() for own in values.T.tolist()], infer_schema_length=None)
            if "year" in self.data.derived and self.model.axis == "age":
                change = fitted.parameter_values(solution, cells.with_columns(pl.col("year") + 1)) - values
                if np.allclose(change[1], 0, atol=1e-12):
                    forms = forms.with_columns(cohort_slope=values[1] + change[0])
            frames.append(forms.with_columns(*cell_labels(cells), model=pl.lit(fitted.name)).filter(known))
        return stack(tables.GompertzForms, frames)

    @property
    def warnings(self) -> list[str]:
        """What a person should know before using the rates."""
        warnings = []
        for fitted in self.parts:
            warnings += [f"Model {fitted.name}: {warning}" for warning in _warnings(fitted)]
        if self.has_causes and any(fitted.deaths and not fitted.selected for fitted in self.parts):
            warnings.append(f"Model {self.model.name} has no all-cause rates, because a cause has none.")
        return warnings


def _warnings(fitted: Fitted) -> Iterator[str]:
    failed: dict[str | None, list[str]] = {}
    for name, fit in fitted.fits.items():
        if fit.status == Status.FAILED:
            failed.setdefault(fit.reason, []).append(name)
    for reason, names in failed.items():
        yield f"{listing(names, 21)} failed, with no rates, as {reason}."
    if fitted.deathless:
        levels = listing(term_name(column) for column in fitted.deathless)
        yield f"no deaths for {levels}, so those cells are left out of the fit and have no rates. Group such levels."
    if single := [name for name, v in fitted.data.variables.items() if v.levels is not None and len(v.levels) < 2]:
        yield f"{listing(single)} takes no more than one value, so has no effect to estimate."
    terms = [fit.terms() for fit in fitted.fits.values() if fit.solution]
    aliased = {t for table in terms for t, note in table["term", "note"].rows() if "unidentifiable" in (note or "")}
    if aliased:
        yield f"the data cannot tell {listing(sorted(aliased))} from other terms, so no estimate is given."
    if fitted.selected and not fitted.data.model.selected:
        lowest = fitted.aic(fitted.fits[fitted.selected])
        if passed := [name for name, fit in fitted.fits.items() if fitted.aic(fit) < lowest]:
            yield f"not selected despite a lower AIC, as the hazard degenerates into a step: {listing(passed)}."
    if fitted.selected is None and len(failed) < len(fitted.fits):
        yield "no rates are selected."
    if fitted.selected and (fit := fitted.fits[fitted.selected]).reason and not fitted.deathless:
        yield f"the selected law, {fitted.selected}, needs a look: {fit.reason}."
