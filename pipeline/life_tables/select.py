"""One risk cell's rows of `select_rates`, closed as its life table is."""

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import Floats, Integers
from pipeline.life_tables.closing import Closing


def closed_select_rates(rates: pl.DataFrame, closing: Closing, q: Floats, opening: float | None) -> pl.DataFrame:
    """`rates` are a cell's `SELECT_RATES`. `q` is its closed life table, whose years start at the ages plus `opening`.

    Where the closing replaces the ultimate rate, it replaces the select rates at that age too.
    """
    settings, replaced = closing.settings, closing.ages[closing.replaced]
    if replaced.size:
        kinds = rates.select("duration", "opening_age").unique(maintain_order=True)
        tail = kinds.join(pl.DataFrame({"age": replaced}), how="cross", maintain_order="left_right")
        starts = tail.select(col("age") + (col("opening_age") - (opening or 0)).fill_null(0)).to_series().to_numpy()
        is_open = (q > 0) & (q < 1)
        between = np.interp(starts, closing.ages[is_open], np.log(-np.log1p(-q[is_open]))) if is_open.any() else 0
        own = q[tail["age"].to_numpy() - closing.ages[0]]
        closed = np.where((own > 0) & (own < 1), -np.expm1(-np.exp(between)), own)
        tail = tail.with_columns(qx=closed, issue_age=col("age") - col("duration") + 1, extrapolated=True)
        rates = pl.concat([rates.filter(col("age") < replaced[0]), tail], how="diagonal")
    if settings.ages:
        rates = rates.filter(col("age").is_between(settings.ages[0], settings.ages[1]))
    # Nobody reaches an ultimate rate before the select years have passed.
    is_reached = pl.coalesce("issue_age", col("age") - col("duration").max().fill_null(0)) >= 0
    return rates.filter(is_reached).sort("issue_age", "age", nulls_last=True)


def select_cells(ages: Integers, select_years: int) -> pl.DataFrame:
    """Each of these ages in each select year that a life can be in at it."""
    duration, place = np.indices((select_years, ages.size)).reshape(2, -1)
    cells = pl.DataFrame({"age": ages[place], "issue_age": ages[place] - duration, "duration": duration + 1})
    return cells.filter(col("issue_age") >= 0)
