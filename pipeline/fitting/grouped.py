"""The laws fitted to deaths and exposure by age, or to a table of q."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from polars import col

from pipeline.core.errors import DataCheckError, InputError
from pipeline.core.wording import count, describe_group, listing, suggestion
from pipeline.fitting.data.counts import Episodes, Points
from pipeline.fitting.data.design import Design, Variable
from pipeline.fitting.data.experience import number_rows, only
from pipeline.fitting.model import choose_knots, levels_without_deaths, lifetime_in_cell, solution_of
from pipeline.fitting.objectives.grouped import GroupedObjective, Loss
from pipeline.fitting.optimiser.refits import Refits, refit
from pipeline.fitting.optimiser.search import Fitter
from pipeline.fitting.outputs.parameters import parameter_table
from pipeline.fitting.outputs.sensitivity import log_year_hazard, rate_intervals
from pipeline.laws.catalogue import build_laws
from pipeline.laws.gompertz import Gompertz
from pipeline.laws.lifetime import Lifetime, integrated_hazard
from pipeline.settings.models import Model
from pipeline.tables.rules import Rule, broken_rules

RATE_FIELDS = ("age", "deaths", "exposure", "q", "amounts")
_RADIX = 100_000


class GroupedResults:
    """Fits to rates by year of age. `rows` has `row` and some of RATE_FIELDS; `labels` has its factors.

    With `age_width`, each row is a band of so many years. A null there is an open group, which is left out.
    """

    def __init__(
        self, rows: pl.DataFrame, labels: pl.DataFrame, model: Model, loss: str, ages: tuple[float, float] | None = None
    ) -> None:
        if loss not in tuple(Loss):
            raise InputError(f"'{loss}' is not a loss. {suggestion(loss, Loss)}")
        if model.numeric or model.by_cause or model.decrements or model.selected or model.axis != "age":
            raise InputError("Grouped rates take only categories, baselines, knots, polynomial and hermite_ages.")
        if clashes := {"law", "crude_q", "qx"}.intersection(model.variables):
            raise InputError(f"'{clashes.pop()}' names a column of the results. Rename that factor.")
        loss = Loss(loss)
        self.loss, self._has_errors = loss, loss == Loss.POISSON and "deaths" in rows.columns
        cell, self._cells = number_rows(only(labels, model.variables))
        rows = rows.with_columns(cell=cell, age_width=col("age_width") if "age_width" in rows.columns else 1)
        self.warnings = _open_groups(rows, model.name, ages)
        rows = rows.drop_nulls("age_width").cast({"age_width": pl.Int64})
        if (rows["age_width"] > 1).any() and ("q" in rows.columns or loss == Loss.LEAST_SQUARES):
            raise InputError(
                f"{model.name}: bands of ages need deaths and exposure, and a loss other than least_squares."
            )
        if ages:
            rows = rows.filter(col("age").is_null() | (col("age") + col("age_width") - 1 <= ages[1]))
            if loss != Loss.LEAST_SQUARES:
                rows = rows.filter(col("age").is_null() | (col("age") >= ages[0]))
        _refuse_bad_rows(rows, model.name)
        rows = _as_life_table(rows, model.name, loss)
        # Where q is 1 the table closes by decree, and no hazard is observed.
        rows = rows.filter(col("crude_q") < 1, col("age") >= (ages[0] if ages else 0))
        self._variables = {name: _category(self._cells[name], model) for name in model.variables}
        deaths = np.bincount(rows["cell"], rows["deaths"], max(self._cells.height, 1)).astype(np.float64)
        # A combination of levels needs no death, unless it has a term of its own.
        lacking = levels_without_deaths(model.terms, self._variables, self._cells, deaths) if deaths.any() else [()]
        for levels in lacking:
            group = describe_group(dict(levels))
            raise DataCheckError(f"{model.name}: no deaths{group} at the ages fitted. Widen the ages, or join groups.")
        used, cell = np.unique(rows["cell"].to_numpy(), return_inverse=True)
        self._cells = self._cells[used] if self._cells.width else self._cells
        self._rows = rows = rows.with_columns(cell=cell)

        fields = ("cell", "age", "deaths", "exposure", "crude_q", "weight", "first_age", "survival")
        arrays: dict[str, Any] = {name: rows[name].to_numpy() for name in fields}
        objective = self._objective = GroupedObjective(loss, width=rows["age_width"].to_numpy(), **arrays)
        ends = objective.age + objective.width
        self._design = Design(model.terms, self._variables, self._cells)
        died = Points(objective.cell, ends, objective.deaths).where(objective.deaths > 0)
        years = Episodes(objective.cell, objective.age, ends, objective.exposure, died)
        laws = build_laws(
            choose_knots(model.knots, years), model.polynomial, model.hermite_ages, objective.scale.oldest
        )
        fitter = Fitter(objective, self._design, laws)
        self._name, self._fits = model.name, {name: fitter.fit(name) for name in model.laws}

    @cached_property
    def comparison(self) -> pl.DataFrame:
        """One row per law: its status, and its log-likelihood and AIC or else its loss."""
        rows = []
        for name, fit in self._fits.items():
            loss = self._objective.published(fit.value) if fit.solution else None
            rows.append((name, fit.status.value, fit.parameter_count, loss, fit.reason))
        schema = {"law": pl.String, "status": pl.String, "parameters": pl.Int64, "loss": pl.Float64}
        table = pl.DataFrame(rows, schema | {"reason": pl.String}, orient="row")
        if self.loss == Loss.POISSON:
            aic = pl.when(self._has_errors).then(2 * col("parameters") - 2 * col("log_likelihood"))
            table = table.rename({"loss": "log_likelihood"}).with_columns(aic=aic)
        return table.select(pl.exclude("reason"), "reason")

    @cached_property
    def _refits(self) -> dict[str, Refits]:
        return {name: refit(fit) for name, fit in self._fits.items() if fit.solution and self._has_errors}

    @cached_property
    def parameters(self) -> pl.DataFrame:
        """One row per term. Only the Poisson likelihood of real deaths gives standard errors."""
        table = pl.concat(
            parameter_table(fit, self._refits.get(name)).select(pl.lit(name).alias("law"), pl.all())
            for name, fit in self._fits.items()
        )
        return table.with_columns(pl.when(self._has_errors).then(col("std_error", "z_value", "p_value")))

    @cached_property
    def rates(self) -> pl.DataFrame:
        """The crude and fitted q at each age fitted, for each law that did not fail.

        With standard errors, q has a 95% confidence interval, which takes that law as the true one.

        With bands, each single age is beside its `age_band`, and `crude_q` is the yearly rate of that whole band.
        """
        last = (col("age") + col("age_width") - 1).cast(pl.Int64)
        years = self._rows.with_columns(
            age_band=pl.format("{}-{}", col("age").cast(pl.Int64), last), within=pl.int_ranges("age_width")
        ).explode("within")
        has_bands = years.height > self._rows.height
        given = years.select(col("age") + col("within"), *["age_band"] * has_bands, "crude_q")
        cell, age = years["cell"].to_numpy(), given["age"].cast(pl.Float64).to_numpy()
        given = pl.concat([self._cells[cell], given], how="horizontal") if self._cells.width else given
        frames = [given.clear().select(pl.lit("").alias("law"), pl.all(), qx=col("crude_q"))]
        for name, fit in self._fits.items():
            if fit.solution:
                values = fit.solution.values(self._design.matrix)
                q = -np.expm1(-integrated_hazard(fit.solution.law, values[:, cell], age, age + 1))
                frames.append(given.select(pl.lit(name).alias("law"), pl.all(), qx=q))
            # A factor takes precedence over a figure of the same name.
            if name in self._refits and not {"qx_lower", "qx_upper"}.intersection(given.columns):
                ages, place = np.unique(age, return_inverse=True)
                ends = rate_intervals(self._refits[name], self._design.matrix, ages, [log_year_hazard])[0, 1:]
                lower, upper = (pl.Series(-np.expm1(-end[cell, place]), nan_to_null=True) for end in ends)
                frames[-1] = frames[-1].with_columns(qx_lower=lower, qx_upper=upper)
        return pl.concat(frames, how="diagonal")

    @cached_property
    def gompertz_forms(self) -> pl.DataFrame:
        """The Gompertz fit in each cell, as (B, c), as (m, σ) and by its moments."""
        solution = solution_of(self._fits, "gompertz", self._name)
        values = solution.values(self._design.matrix)
        forms = pl.DataFrame([Gompertz(*row).forms() for row in values.T.tolist()], infer_schema_length=None)
        return pl.concat([self._cells, forms], how="horizontal") if self._cells.width else forms

    def lifetime(self, law: str, cell: Mapping[str, str | float] | None = None) -> Lifetime:
        """A fitted law in one cell."""
        solution_of(self._fits, law, self._name)
        return lifetime_in_cell(self._fits[law], self._variables, cell or {})


def _open_groups(rows: pl.DataFrame, source: str, ages: tuple[float, float] | None) -> list[str]:
    starts = rows.filter(col("age_width").is_null(), col("age") <= (ages[1] if ages else np.inf))["age"].unique().sort()
    return [f"{source}: the open group {age:g}+ is left out of the fit, as its ages are not known." for age in starts]


def _category(values: pl.Series, model: Model) -> Variable:
    levels = sorted(values.unique())
    baseline = model.baselines.get(values.name, levels[0])
    if baseline not in levels:
        raise InputError(f"The baseline '{baseline}' is not a level of {values.name}. {suggestion(baseline, levels)}")
    return Variable(values.name, (baseline, *(level for level in levels if level != baseline)))


def _refuse_bad_rows(rows: pl.DataFrame, source: str) -> None:
    given = set(rows.columns)
    if ("q" in given) == ("exposure" in given) or ("exposure" in given and "deaths" not in given):
        raise InputError(f"{source}: give either q, or deaths and exposure.")

    def outside(name: str, most: float = 1e300) -> pl.Expr:
        return ~col(name).is_between(0, most).fill_null(False)

    rules = [Rule(f"bad_{name}", outside(name), f"{name} must be a number of at least 0") for name in RATE_FIELDS]
    rules += [
        Rule("q_above_one", col("q") > 1, "q is above 1; divide a rate per thousand by 1,000"),
        Rule("fractional_age", col("age") % 1 > 0, "age must be whole, as each row is a year of age"),
        Rule(
            "no_exposure",
            (col("deaths") > 0) & (pl.sum("exposure").over("cell", "age") == 0),
            "there are deaths but no exposure",
        ),
        Rule("no_deaths", (col("q") > 0) != (col("deaths") > 0), "only one of q and deaths is zero"),
        Rule(
            "repeated_age",
            col("q").len().over("cell", "age") > 1,
            "the age has several rates; select one table, or put the column that tells them apart in the formula",
        ),
    ]
    rules = [rule for rule in rules if given.issuperset(rule.broken.meta.root_names())]
    faults = [
        f"  {rule.advice}: {count(found.len(), 'row')} ({listing(rows['row'][found], 5)})"
        for rule, found in broken_rules(rows, rules)
    ]
    if faults or rows.is_empty():
        raise DataCheckError("\n".join([f"{source}: cannot fit these rates.", *(faults or ["  no row is left"])]))


def _as_life_table(rows: pl.DataFrame, source: str, loss: Loss) -> pl.DataFrame:
    """With deaths, exposure and crude q all present, as a constant force within each year relates them."""
    if "q" in rows.columns:
        rows = rows.rename({"q": "crude_q"})
    else:
        rows = (
            rows.drop("row").group_by("cell", "age", "age_width", maintain_order=True).sum().filter(col("exposure") > 0)
        )
        rows = rows.with_columns(crude_q=-np.expm1(-(rows["deaths"] / rows["exposure"]).to_numpy()))
    rows = rows.sort("cell", "age").with_columns(
        first_age=col("age").min().over("cell"),
        survival=(1 - col("crude_q")).cum_prod().shift(1, fill_value=1).over("cell"),
    )
    gaps = rows.filter(col("age").diff().over("cell") > 1)
    if gaps.height and (loss == Loss.LEAST_SQUARES or "deaths" not in rows.columns):
        raise DataCheckError(
            f"{source}: an age is missing before {gaps['age'][0]:g}, and this fit needs survival through every age. "
            "Supply it, or give deaths and use another loss."
        )
    if "exposure" not in rows.columns:
        if "deaths" not in rows.columns:
            rows = rows.with_columns(deaths=_RADIX * col("survival") * col("crude_q"))
            unobserved = _RADIX * col("survival")
        else:
            unobserved = pl.lit(0.0)
        force = -(-col("crude_q")).log1p()
        rows = rows.with_columns(exposure=pl.when(force > 0).then(col("deaths") / force).otherwise(unobserved))
    return rows.with_columns(weight="amounts" if "amounts" in rows.columns else "deaths")
