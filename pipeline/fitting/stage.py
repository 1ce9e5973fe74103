"""The step that fits every model."""

import polars as pl
from polars import col

from pipeline.errors import InputError
from pipeline.exposure.stage import competing_spells, with_factors
from pipeline.fitting.experience import Experience
from pipeline.fitting.results import ModelResults
from pipeline.life_tables.sources import keep_model_rates
from pipeline.partitions.parts import parts_of
from pipeline.settings.models import Model
from pipeline.store.work import Work
from pipeline.tables import models as tables
from pipeline.tables.base import stack
from pipeline.timeline import in_years

_RESULTS = {
    tables.ModelFits: "comparison",
    tables.ModelParameters: "parameters",
    tables.ModelCovariance: "covariance",
    tables.FittedRates: "rates",
    tables.ModelResiduals: "residuals",
    tables.ModelTests: "tests",
    tables.GompertzForms: "gompertz_forms",
}


def fit_models(work: Work) -> None:
    """Write `model_fits` and the tables that go with it."""
    settings = work.settings
    frames: dict[str, list[pl.DataFrame]] = {name: [] for name in _RESULTS.values()}
    own_columns, warnings = list(settings.study.factors), []
    for model in settings.models:
        results = fit_one_model(work, model)
        for name, parts in frames.items():
            parts.append(getattr(results, name))
        own_columns += [name for name in results.data.derived if name not in own_columns]
        warnings += results.warnings
        keep_model_rates(work, results)
    for table, name in _RESULTS.items():
        groups = own_columns if table._groups_before else []
        work.write_result(table, stack(table, frames[name], groups), groups)
    work.warn("fitting", warnings)


def fit_one_model(work: Work, model: Model) -> ModelResults:
    """Fit one model to the run's spells."""
    study = work.settings.study
    if model.by_cause and not work.notes()["has_causes"]:
        raise InputError(f"Model {model.name} is by_cause, but not every extract has a `cause`. Map that field.")
    spells = (
        competing_spells(parts_of(work, "lives")[0], model.decrements)
        if model.decrements
        else parts_of(work, "lives")[0].read("spells")
    )
    causes = model.decrements or spells["cause"].drop_nulls().unique().sort().to_list()
    spells = spells.select(
        *("unit", "cell", "dated", "birth", "entry_age", "exit_age", "amount", "in_force"),
        *(pl.when("dated").then(name).otherwise(in_years(col(name))) for name in ("origin", "start", "stop")),
        cause=col("cause").replace_strict(causes, list(range(len(causes))), default=None, return_dtype=pl.Int64),
    )
    observed = spells["cell"].unique().sort()
    named = with_factors(observed.to_frame(), work).select(work.settings.risk_factors)
    experience = Experience(spells.with_columns(col("cell").rank("dense").cast(pl.Int64) - 1), named, causes)
    return ModelResults(experience, model, (study.min_age, study.max_age), work.settings.kaplan_meier.from_age)
