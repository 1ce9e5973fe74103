"""The step that fits every model."""

import polars as pl

from pipeline.exposure.openings import opening_of_ages, opening_of_policy_years
from pipeline.fitting.data.cells import CellData
from pipeline.fitting.data.partitions import partitioned_experience
from pipeline.fitting.outputs.alignment import with_opening_age
from pipeline.fitting.outputs.life_rates import life_rates
from pipeline.fitting.outputs.select_rates import select_rates
from pipeline.fitting.outputs.tables import ModelResults
from pipeline.fitting.outputs.yearly_rates import yearly_rates
from pipeline.fitting.schemas import LIFE_RATES, SELECT_RATES, YEARLY_RATES, LifeTableRates, ModelBreaks, RateFacts
from pipeline.settings.models import Model
from pipeline.settings.pensions import projected_tables
from pipeline.store.work import Work
from pipeline.tables import models as tables
from pipeline.tables.base import stack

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
    breaks: dict[str, dict[str, list[float]]] = {}
    group_columns, warnings = list(settings.study.factors), []
    for model in settings.models:
        results = fit_one_model(work, model, hold_lives=False)
        for name, by_model in frames.items():
            by_model.append(getattr(results, name))
        group_columns += [name for name in results.data.derived if name not in group_columns]
        warnings += results.warnings
        breaks[model.name] = {name: list(starts) for name, starts in results.data.coding.breaks.items()}
        facts |= _write_life_table_rates(work, results)
    for table, name in _RESULTS.items():
        groups = group_columns if table._groups_before else []
        frame = stack(table, frames[name], groups)
        work.write_result(table, with_opening_age(frame, work) if table is tables.ModelFits else frame, groups)
    work.put(LifeTableRates(by_table=facts))
    work.put(ModelBreaks(by_model=breaks))
    work.warn("fitting", warnings)


def projected(work: Work) -> list[str]:
    """All that the step needs to know of benefits and valuations."""
    return sorted(projected_tables(work.settings))


def fit_one_model(work: Work, model: Model, *, hold_lives: bool = True) -> ModelResults:
    """Fit one model to the run's spells or cells. The results outlast the work folder; simulations need lives held."""
    study = work.settings.study
    is_grouped = bool(work.settings.experience)
    experience = CellData(work, model) if is_grouped else partitioned_experience(work, model, hold_lives=hold_lives)
    return ModelResults(experience, model, (study.min_age, study.max_age), work.settings.kaplan_meier.from_age)


def _write_life_table_rates(work: Work, results: ModelResults) -> dict[int, RateFacts]:
    """While a model's fits are at hand, keep its rates on the ages and years that its life tables need."""
    facts = {}
    for number, settings in enumerate(work.settings.life_tables):
        if settings.model != results.model.name:
            continue
        youngest, is_select = work.settings.study.min_age, results.model.has_select_rates(work.settings.risk_factors)
        opening = opening_of_policy_years(work) if is_select else 0.0
        rates, facts[number] = life_rates(results, settings, youngest, 0.0 if settings.issue_age is None else opening)
        work.write(LIFE_RATES.numbered(number), rates)
        if rates.height and "year" in results.data.derived and settings.name in projected(work):
            work.write(YEARLY_RATES.numbered(number), yearly_rates(results, settings, work.settings.study))
        if is_select and settings.issue_age is None and rates.height:
            select = select_rates(results, settings, youngest, opening, opening_of_ages(work))
            work.write(SELECT_RATES.numbered(number), select)
            facts[number] = facts[number].model_copy(update={"has_select_rates": True})
    return facts
