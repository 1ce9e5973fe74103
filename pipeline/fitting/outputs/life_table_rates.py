"""What life tables take from a model."""

from polars import col

from pipeline.fitting.outputs.rates import rate_grid
from pipeline.fitting.outputs.tables import ModelResults
from pipeline.fitting.schemas import LIFE_RATES, ULTIMATE, RateFacts
from pipeline.store.work import Work

_LAST_AGE = 120


def write_life_table_rates(work: Work, results: ModelResults) -> dict[int, RateFacts]:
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
