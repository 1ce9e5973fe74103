"""The rows of `select_rates`: their cells, a standard table's, and their closing."""

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import Floats, Integers
from pipeline.core.statuses import DEATH
from pipeline.expected.basis import Basis
from pipeline.exposure.bases import OPENING_AGES
from pipeline.life_tables.adjustment import adjusted_rates
from pipeline.life_tables.age_rating import matched_rates
from pipeline.life_tables.closing import Closing
from pipeline.settings.estimates import LifeTable
from pipeline.store.work import Work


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
        unshifted = q[tail["age"].to_numpy() - closing.ages[0]]
        closed = np.where((unshifted > 0) & (unshifted < 1), -np.expm1(-np.exp(between)), unshifted)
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


def select_opening(basis: Basis, ultimate: float | None) -> pl.Expr:
    """The `opening_age` of a standard table's rows, from that of its ultimate rates."""
    at_issue = next(filter(None, (file.issue_age_basis for file in basis.settings.tables.values())), "")
    select = pl.lit(OPENING_AGES.get(at_issue, ultimate), pl.Float64)
    return pl.when(col("duration").is_null()).then(pl.lit(ultimate, pl.Float64)).otherwise(select)


def standard_select(
    work: Work, settings: LifeTable, basis: Basis, key: str, year: int | None, ratios: dict[str, float]
) -> pl.DataFrame:
    """One level's select rates in a standard table, adjusted as its ultimate ones are."""
    rows = select_cells(np.arange(201), max(table.select_period for table in basis.tables.values()))
    cells = rows.with_columns(year=col("age") + settings.birth_year if settings.birth_year else pl.lit(year, pl.Int64))
    if settings.adjustment == "age_rating":
        rates, _ = matched_rates(work, settings.model_copy(update={"issue_age": 0}), basis, key, cells)
    else:
        q = basis.rates(key, cells, closing=True)
        rates = adjusted_rates(q, ratios or {"qx": 1.0}, is_mortality=work.settings.study.decrement == DEATH)
    return rows.with_columns(**rates).drop_nans("qx")
