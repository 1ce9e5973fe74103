"""Laws, fits, tables and reserves, for notebooks. This module is the public Python interface; see docs/python.md."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any
from warnings import warn

import polars as pl

from pipeline.cells.rates import with_bands
from pipeline.core.errors import DataCheckError, InputError, LifestudyError
from pipeline.core.wording import suggestion
from pipeline.estimates.surface_frames import Graduated, graduate_frame
from pipeline.expected.age_rating_frames import match_age_rating, with_age_rating
from pipeline.expected.loading import load_file
from pipeline.expected.standard import StandardTable
from pipeline.fitting.data.frames import column_of, experience_of, labels_of, numbers_of
from pipeline.fitting.grouped import GroupedResults
from pipeline.fitting.outputs.tables import ModelResults
from pipeline.glms.frames import cells_of
from pipeline.glms.results import GlmResults
from pipeline.laws.catalogue import build_laws
from pipeline.laws.gompertz import Gompertz
from pipeline.laws.lifetime import Lifetime
from pipeline.laws.names import ALL_LAWS
from pipeline.life_tables.liabilities.annuities import ValuationBasis
from pipeline.life_tables.liabilities.arrays import compare_liabilities
from pipeline.life_tables.table import LifeTable, life_table
from pipeline.reserves.arrays import expectancy_field, fit_expectancy, gauntlet, reserve_verdict
from pipeline.reserves.conditions import check_expectancy
from pipeline.reserves.functions import PiecewiseLinear, Rational
from pipeline.reserves.losses import loss_expectancy
from pipeline.settings.column_names import check_factor_names
from pipeline.settings.estimates import Graduation
from pipeline.settings.expected import TableFile
from pipeline.settings.experience import CellFile
from pipeline.settings.glms import Glm
from pipeline.settings.loading import make_section
from pipeline.settings.models import DERIVED_VARIABLES, Model
from pipeline.simulation import risk
from pipeline.statistics.credibility import vm20_credibility
from pipeline.statistics.delays import reporting_delays
from pipeline.tables import models as tables
from pipeline.tables.base import Table, conform, stack

__all__ = [
    "ALL_LAWS",
    "DataCheckError",
    "FittedModel",
    "GlmResults",
    "Gompertz",
    "Graduated",
    "GroupedResults",
    "InputError",
    "LifeTable",
    "LifestudyError",
    "Lifetime",
    "PiecewiseLinear",
    "Rational",
    "StandardTable",
    "ValuationBasis",
    "check_expectancy",
    "compare_liabilities",
    "expectancy_field",
    "fit_expectancy",
    "fit_glm",
    "fit_laws",
    "fit_rates",
    "gauntlet",
    "graduate",
    "life_table",
    "lifetime",
    "loss_expectancy",
    "match_age_rating",
    "reporting_delays",
    "reserve_verdict",
    "standard_table",
    "vm20_credibility",
    "with_age_rating",
]


def lifetime(law: str, parameters: Mapping[str, float], **form: Any) -> Lifetime:
    """A law with given parameters. `form` takes `knots`, `polynomial` or `hermite_ages`, as a model does."""
    model = make_section(Model, name="model", laws=[law], formula="Age", **form)
    if len(model.laws) > 1:
        raise InputError("A lifetime has one law; name it.")
    return Lifetime(build_laws(model.knots or (), model.polynomial, model.hermite_ages)[law], dict(parameters))


def standard_table(path: str | Path, *, is_scale: bool | None = None, **choices: Any) -> StandardTable:
    """A table of rates or an improvement scale, from a file or `"soa:ID"`. `choices` are as in the settings.

    A file of columns is a table of rates, unless its heading or `is_scale` says otherwise. Read its `warnings`.
    """
    table = load_file(make_section(TableFile, path=str(path), **choices), Path, is_scale=is_scale).table_for(None)
    closing = [f"{table.name} {table.open_group.warning}"] if table.open_group else []
    return replace(table, warnings=(*table.warnings, *closing))


class FittedModel:
    """What `fit_laws` returns. Its tables are those that a study stores, as Polars frames."""

    def __init__(self, results: ModelResults) -> None:
        self._results = results

    def _table(self, table: type[Table], frame: pl.DataFrame) -> pl.DataFrame:
        groups = self._results.model.variables if table._groups_before else []
        return conform(table, stack(table, [frame], groups), groups)

    @cached_property
    def comparison(self) -> pl.DataFrame:
        """The `model_fits` table."""
        return self._table(tables.ModelFits, self._results.comparison)

    @cached_property
    def parameters(self) -> pl.DataFrame:
        """The `model_parameters` table."""
        return self._table(tables.ModelParameters, self._results.parameters)

    @cached_property
    def covariance(self) -> pl.DataFrame:
        """The `model_covariance` table."""
        return self._table(tables.ModelCovariance, self._results.covariance)

    @cached_property
    def rates(self) -> pl.DataFrame:
        """The `fitted_rates` table."""
        return self._table(tables.FittedRates, self._results.rates)

    @cached_property
    def residuals(self) -> pl.DataFrame:
        """The `model_residuals` table."""
        return self._table(tables.ModelResiduals, self._results.residuals)

    @cached_property
    def tests(self) -> pl.DataFrame:
        """The `model_tests` table."""
        return self._table(tables.ModelTests, self._results.tests)

    @cached_property
    def gompertz_forms(self) -> pl.DataFrame:
        """The `gompertz_forms` table."""
        return self._table(tables.GompertzForms, self._results.gompertz_forms)

    @cached_property
    def warnings(self) -> list[str]:
        """Failed laws, levels with no deaths and unidentifiable terms, in words."""
        return self._results.warnings

    def lifetime(
        self, law: str | None = None, cell: Mapping[str, str | float] | None = None, *, cause: str | None = None
    ) -> Lifetime:
        """A fitted law, by default the selected one, in a risk cell such as `{"sex": "M"}`."""
        causes = self._results.data.experience.causes if self._results.has_causes else []
        if (causes or cause) and cause not in causes:
            raise InputError(f"Name one of the model's causes. {suggestion(cause or '', causes)}")
        return self._results.by_cause[causes.index(cause) if cause else 0].lifetime(law, cell or {})

    def run_off(
        self, law: str | None = None, *, interest: float, simulations: int = 1000, seed: int = 1, last_age: float = 120
    ) -> pl.DataFrame:
        """The annuity liability of the survivors, and their numbers year by year, over random lifetimes."""
        return risk.run_off(
            self._results, law, interest=interest, simulations=simulations, seed=seed, last_age=last_age
        )

    def misestimation(
        self, law: str | None = None, *, interest: float, simulations: int = 1000, seed: int = 1, last_age: float = 120
    ) -> pl.DataFrame:
        """The survivors' annuity liability under the parameters and laws that the data allow."""
        return risk.misestimation(
            self._results, law, interest=interest, simulations=simulations, seed=seed, last_age=last_age
        )

    def bootstrap(
        self, law: str | None = None, *, simulations: int = 1000, seed: int = 1, sample: int | None = None
    ) -> pl.DataFrame:
        """Actual over fitted deaths in samples of lives, by default as large as the study."""
        return risk.bootstrap(self._results, law, simulations=simulations, seed=seed, sample=sample)


def fit_laws(
    spells: Any,
    formula: str = "Age",
    laws: str | Sequence[str] = "all",
    *,
    entry: str = "entry_age",
    exit: str = "exit_age",
    died: str = "died",
    life: str | None = None,
    amount: str | None = None,
    cause: str | None = None,
    factors: Sequence[str] = (),
    **options: Any,
) -> FittedModel:
    """Fit laws to a Polars or pandas frame with one row per spell (entry, exit].

    The keywords name its columns; `life` and `amount` default to `life_id` and `amount` if it has them.
    `factors` are columns outside the formula to show residuals by. `options` are any other model settings.
    """
    model = make_section(Model, **{"name": "model", **options}, formula=formula, laws=laws, by_cause=bool(cause))
    spells = spells.collect() if isinstance(spells, pl.LazyFrame) else spells
    if model.decrements:
        raise InputError("With a frame, name the column that tells the decrements apart as `cause`.")
    columns = [n for n in model.variables if n not in DERIVED_VARIABLES or (n in spells.columns and n != "amount")]
    columns = list(dict.fromkeys([*columns, *factors]))
    _check_model(model, columns)
    life = life or ("life_id" if "life_id" in spells.columns else None)
    amount = amount or ("amount" if "amount" in spells.columns else None)
    experience = experience_of(
        spells, columns, entry=entry, exit=exit, died=died, life=life, amount=amount, cause=cause
    )
    if "sex" in columns and not set(experience.cells["sex"]) <= {"F", "M", None}:
        raise DataCheckError("The column sex must hold F or M. Recode it, or give it another name.")
    return FittedModel(ModelResults(experience, model))


def fit_rates(
    table: Any,
    formula: str = "Age",
    laws: str | Sequence[str] = "all",
    *,
    age: str = "age",
    deaths: str | None = None,
    exposure: str | None = None,
    q: str | None = None,
    amounts: str | None = None,
    loss: str = "poisson",
    ages: tuple[float, float] | None = None,
    exposure_kind: str = "central",
    age_width: int | str | None = None,
    open_age: int | None = None,
    **options: Any,
) -> GroupedResults:
    """Fit laws to a frame with a row per year or band of age: `deaths` and `exposure`, or `q`.

    The keywords name its columns. `amounts` are death amounts, to weight the absolute loss. `ages` are the
    first and last fitted. `loss` is "poisson", "weighted_absolute" or "least_squares". Ages may be labels such as
    "60-64" and "85+"; bare ones stand for `age_width` years, and `open_age` for all older ages too.
    """
    model = make_section(Model, **{"name": "the table", **options}, formula=formula, laws=laws)
    _check_model(model, model.variables)
    table = table.collect() if isinstance(table, pl.LazyFrame) else table
    named = {"age": age, "deaths": deaths, "exposure": exposure, "q": q, "amounts": amounts}
    rows = pl.DataFrame({field: numbers_of(table, name) for field, name in named.items() if name})
    file = make_section(CellFile, path=model.name, exposure=exposure_kind, age_width=age_width, open_age=open_age)
    rates = with_bands(rows.with_row_index("row", 1), column_of(table, age), labels_of(table, model.variables), file)
    results = GroupedResults(rates.rows, rates.labels, model, loss, ages)
    results.warnings += rates.warnings
    for warning in rates.warnings:
        warn(warning, stacklevel=2)
    return results


def fit_glm(
    cells: Any,
    formula: str = "1",
    *,
    family: str = "poisson",
    columns: Mapping[str, str] | None = None,
    factors: Sequence[str] = (),
    **options: Any,
) -> GlmResults:
    """Fit a GLM to a Polars or pandas frame of cells with `deaths` and `expected_deaths`.

    Its columns are named as those of `actual_expected`, or by `columns = {name: column}`. `family` is "poisson" or
    "binomial". `factors` are columns outside the formula to compare by. `options` are any other GLM settings.
    """
    if family not in (families := ("poisson", "binomial")):
        raise InputError(f"'{family}' is not a family. {suggestion(family, families)}")
    glm = make_section(Glm, **{"name": "glm", "expected": "the frame's", **options}, formula=formula)
    cells, is_binomial = cells.collect() if isinstance(cells, pl.LazyFrame) else cells, family == "binomial"
    return GlmResults(
        glm, cells_of(cells, glm, columns or {}, factors, is_binomial=is_binomial), factors, is_binomial=is_binomial
    )


def graduate(
    table: Any,
    axes: str | Sequence[str] = "age",
    *,
    deaths: str = "deaths",
    exposure: str = "exposure",
    expected: str | None = None,
    by: Sequence[str] = (),
    binomial: bool = False,
    **options: Any,
) -> Graduated:
    """Graduate a frame of cells, with a column for each of `axes`. Rows of one cell are added up.

    The keywords name its columns. With `expected` deaths, it graduates actual over expected. Exposure is central, or
    initial if `binomial`. `options` are any other settings of a graduation.
    """
    axes = [axes] if isinstance(axes, str) else list(axes)
    settings = make_section(Graduation, **{"name": "graduation", **options}, axes=axes, by=list(by), expected=expected)
    try:
        check_factor_names([name for name in by if name != "sex"], "by")
    except ValueError as error:
        raise InputError(str(error)) from None
    table = table.collect() if isinstance(table, pl.LazyFrame) else table
    named = {axis: axis for axis in axes} | {"deaths": deaths, "exposure": exposure, "expected": expected}
    named |= {"age": "age"} if settings.ages else {}
    numbers = pl.DataFrame({field: numbers_of(table, name) for field, name in named.items() if name})
    labels = labels_of(table, by)
    if "sex" in by and not set(labels["sex"]) <= {"F", "M", None}:
        raise DataCheckError("The column sex must hold F or M. Recode it, or give it another name.")
    return graduate_frame(numbers, labels, settings, binomial=binomial)


def _check_model(model: Model, factors: Sequence[str]) -> None:
    try:
        check_factor_names([name for name in factors if name != "sex"], "formula")
        model.check_against(factors)
    except ValueError as error:
        raise InputError(str(error)) from None
