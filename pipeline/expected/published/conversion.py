"""Published rates to yearly probabilities, by single ages and calendar years."""

import polars as pl
from polars import col

from pipeline.core.errors import InputError


def probabilities(rates: pl.DataFrame, measure: str, source: str) -> pl.DataFrame:
    """q = 1 - exp(-m), so that expected deaths are the central exposure times a central rate or force m.

    Between forces at exact ages, ln μ is taken as straight, which is exact for the Gompertz law. Beyond the last it
    keeps its slope.
    """
    force = col("rate")
    if measure == "force_at_age":
        if rates["duration"].count():
            raise InputError(f"{source}: select forces at exact ages are not read. Give the table's q in their place.")
        rates = rates.sort("year", "age")
        later = pl.when(col("age").shift(-1) == col("age") + 1).then(force.shift(-1)).over("year")
        earlier = pl.when((col("age").shift() == col("age") - 1) & (force.shift() > 0)).then(force.shift()).over("year")
        end = pl.coalesce(later, force * force / earlier, force)
        is_curved = (force > 0) & (end > 0) & ((end - force).abs() > 1e-6 * force)
        force = pl.when(is_curved).then((end - force) / (end / force).log()).otherwise((force + end) / 2)
    return rates if measure == "probability" else rates.with_columns(rate=1 - (-force).exp())


def single_ages(cells: pl.DataFrame, *, is_abridged: bool) -> pl.DataFrame:
    """A row for each age of a range. An abridged table's probability is spread over them at a constant force."""
    last = pl.coalesce("last_age", "age").cast(pl.Int64)
    if is_abridged:
        cells = cells.with_columns(rate=1 - (1 - col("rate")) ** (1 / (last - col("age") + 1)))
    return cells.with_columns(age=pl.int_ranges(col("age").cast(pl.Int64), last + 1)).explode("age")


def by_calendar_year(rates: pl.DataFrame) -> pl.DataFrame:
    """A cohort's rate at age x serves in the calendar year in which its lives reach x."""
    return rates.with_columns(year=col("year") + col("age"))
