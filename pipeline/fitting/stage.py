"""The step that fits every model."""

import polars as pl
from polars import col

from pipeline.fitting.data.partitions import partitioned_experience
from pipeline.fitting.outputs.alignment import with_opening_age
from pipeline.fitting.outputs.grid import rate_grid
from pipeline.fitting.outputs.tables import ModelResults
from pipeline.fitting.schemas import LIFE_RATES, ULTIMATE, LifeTableRates, RateFacts
from pipeline.settings.models import Model
from pipeline.store.work import Work
from pipeline.tables import models as tables
from pipeline.tables.base import stack

_LAST_AGE = 120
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
    facts: dict[int, RateFacts] = {}
    group_columns, warnings = list(settings.study.factors), []
    for model in settings.models:
        results = fit_one_model(work, model, hold_lives=False)
        for name, by_model in frames.items():
            by_model.append(getattr(results, name))
        group_columns += [name for name in results.data.derived if name not in group_columns]
        warnings += results.warnings
        facts |= _write_life_table_rates(work, results)
    for table, name in _RESULTS.items():
        groups = group_columns if table._groups_before else []
        frame = stack(table, frames[name], groups)
        work.write_result(table, with_opening_age(frame, work) if table is tables.ModelFits else frame, groups)
    work.put(LifeTableRates(by_table=facts))
    work.warn("fitting", warnings)


def fit_one_model(work: Work, model: Model, *, hold_lives: bool = True) -> ModelResults:
    """Fit one model to the run's spells. The results outlast the work folder; simulations need the lives held."""
    study, experience = work.settings.study, partitioned_experience(work, model, hold_lives=hold_lives)
    return ModelResults(experience, model, (study.min_age, study.max_age), work.settings.kaplan_meier.from_age)


def _write_life_table_rates(work: Work, results: ModelResults) -> dict[int, RateFacts]:
    """While a model's fits are at hand, keep its rates on the ages and years that its life tables need."""
    facts = {}
    for number, settings in enumerate(work.settings.life_tables):
        if settings.model != results.model.name:
            continue
        usual = rate_grid(results.data, work.settings.study.min_age)
        first, last = settings.ages or (int(usual.ages[0]), max(_LAST_AGE, int(usual.ages[-1])))
        has_trend = "year" in results.data.derived
        year = settings.year or (int(results.data.for_fitting.cells["year"].to_numpy().max()) if has_trend else None)
        years = [settings.birth_year + age for age in range(first, last + 1)] if settings.birth_year else [year or 0]
        rates = results.rates_on(rate_grid(results.data, ages=(first, last), years=years), settings.law)
        rates = rates.filter(col("model") == results.model.name)
        if settings.birth_year:
            rates = rates.filter(col("year") == col("age") + settings.birth_year)
        if "select_period" in results.data.derived and rates.height:
            rates = rates.filter(select_period=ULTIMATE)
        cells = [name for name in results.model.variables if name in rates.columns and name != "year"]
        work.write(LIFE_RATES.numbered(number), rates.select(*cells, *LIFE_RATES.columns))
        facts[number] = RateFacts(cells=cells, year=year)
    return facts
