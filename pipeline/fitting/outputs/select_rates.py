"""A model's select and ultimate rates, on the policy years and years of age by which a study looks them up."""

from dataclasses import replace

import polars as pl
from polars import col

from pipeline.fitting.outputs.life_rates import life_grid, select_period_of
from pipeline.fitting.outputs.tables import ModelResults
from pipeline.fitting.schemas import SELECT_RATES, ULTIMATE
from pipeline.settings.estimates import LifeTable


def select_rates(
    results: ModelResults, settings: LifeTable, youngest: int | None, policy_opening: float, age_opening: float
) -> pl.DataFrame:
    """The frame `SELECT_RATES`. A year's rate integrates the law from the mean exact age at which that year starts."""
    model, frames = results.model, []
    # A life just observed at the first age may be in a year that started before it.
    grid, _ = life_grid(results.data, settings, youngest, earlier=0 if settings.ages else 1)
    is_ultimate = (grid.cells["select_period"] == ULTIMATE).to_numpy()
    for chosen, opening in ((~is_ultimate, policy_opening), (is_ultimate, age_opening)):
        rates = results.rates_on(replace(grid.of(chosen), opening=opening), settings.law).filter(model=model.name)
        frames.append(rates.with_columns(opening_age=pl.lit(opening, pl.Float64)))
    if not all(frame.height for frame in frames):
        return pl.DataFrame(schema=SELECT_RATES.columns)
    years = pl.int_range(1, model.select_years[-1] + 1, eager=True).to_frame("duration")
    years = years.with_columns(select_period=select_period_of(model, years["duration"].to_numpy()))
    rates = pl.concat(frames).join(years, "select_period", "left", maintain_order="left_right")
    rates = rates.filter(col("year") == col("age") + settings.birth_year) if settings.birth_year else rates
    cells = [name for name in model.variables if name not in ("year", "select_period")]
    return rates.with_columns(issue_age=col("age") - col("duration") + 1).select(*cells, *SELECT_RATES.columns)
