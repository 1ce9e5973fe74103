"""Screens for ages and amounts that are possible, but hard to believe."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import polars as pl
from polars import col
from scipy.special import ndtri

from pipeline.core.timeline import TICKS_PER_YEAR, day_number
from pipeline.core.wording import count
from pipeline.screens.aggregates import Aggregate
from pipeline.screens.rows import Rows
from pipeline.screens.screen import Finding, Summary, chance_of_at_least, rows_in, screen

_CENTENARIANS_REACHING_110 = 0.02
_CENTENARIANS_REACHING_115 = 0.001
_ADULT_DAYS = 18 * 365
_LEAST_AMOUNTS = 30
_LEAST_MULTIPLE = 10
# Positive floats are in the order of their bits. Without this many of the last, a band is at most 0.4% wide.
_BAND_BITS = 44


def _centenarians(rows: Rows) -> pl.DataFrame:
    """By the highest of 100, 110 and 115 that they reach."""
    old, age = rows.accepted, col("exit") / TICKS_PER_YEAR
    if rows.dated and rows.study.end:
        end, born = day_number(rows.study.end), col("birth")
        if old["birth"].has_nulls():
            born = pl.coalesce("birth", pl.coalesce("issue", "entry") - col("issue_age") * 365.25)
        old, age = old.filter(born < end - 36_500), (pl.min_horizontal("exit", "death", "as_at", end) - born) / 365.25
    old = old.select("died", "birth", "sex", age=age).filter(col("age") >= 100)
    return old.select(
        "died",
        value=pl.when(col("age") >= 115).then(115).when(col("age") >= 110).then(110).otherwise(100).cast(pl.Int64),
        people=pl.struct("birth", "sex", "age").hash(),
        has_birth=col("birth").is_not_null(),
    )


def _children(rows: Rows) -> pl.DataFrame:
    """Newborn entrants have the value 0, and other children 1."""
    young = rows.accepted.select("died", value=col("entry") - col("birth")).filter(col("value") < _ADULT_DAYS)
    return young.with_columns(col("value").sign())


@screen(
    "These suggest wrong birth dates, or deaths never reported. Check the rows, or set min_age and max_age.",
    centenarians=Aggregate(_centenarians),
    children=Aggregate(_children, needs_dates=True),
)
def implausible_ages(summary: Summary) -> Iterator[Finding]:
    old = summary["centenarians"]
    counted = "people" if old["has_birth"].sum() else "rows"
    past_100, past_110, past_115 = (int(old.filter(col("value") >= age)[counted].sum()) for age in (100, 110, 115))
    too_many = chance_of_at_least(past_110, _CENTENARIANS_REACHING_110 * past_100) < 1e-5
    if too_many or past_115 > _CENTENARIANS_REACHING_115 * past_100:
        found = old.filter(col("value") >= 110)
        words = f"Age 110 is passed on {count(rows_in(found), 'row')}, of {rows_in(old):,} that pass 100."
        yield Finding.among(found, "exit_age", words)
    if summary.dated:
        found = summary["children"].filter(value=0)
        newborn = rows_in(found)
        if rows_in(summary["children"]) < 2 * newborn < summary["read"]["accepted"][0]:
            words = f"The birth date is the entry date on {count(newborn, 'row')}, in a book of adults."
            yield Finding.among(found, "entry_age", words)


_amount_bits = col("amount").filter(col("amount") > 0).reinterpret(dtype=pl.Int64)


def _bands(rows: Rows) -> pl.DataFrame:
    return rows.accepted.select(value=_amount_bits // 2**_BAND_BITS)


def _in_band(rows: Rows, band: int) -> pl.DataFrame:
    return rows.accepted.select(value=_amount_bits).filter(col("value") // 2**_BAND_BITS == band)


def _value_at(total: pl.DataFrame, rank: int) -> int:
    """The value of this rank, from 0, among the rows counted."""
    return int(total["value"][total["rows"].cum_sum().search_sorted(rank, "right")])


def _start_of(band: int) -> float:
    return float(np.int64(band << _BAND_BITS).view(np.float64))


def _amount_at(summary: Summary, rank: int) -> float:
    """The exact amount of a rank. Only the amounts in its band are held at once."""
    band = _value_at(summary["amounts"], rank)
    rank -= rows_in(summary["amounts"].filter(col("value") < band))
    bits = _value_at(summary.second_pass(Aggregate(partial(_in_band, band=band)), "amount"), rank)
    return float(np.int64(bits).view(np.float64))


def _log_limit(median: float, high: float, rows: int) -> float:
    """From a lognormal through the median and the top tenth, widened for the error in estimating it.

    It rises with `high` and falls with `median`.
    """
    spread = np.log(high / median) / ndtri(0.9) * (1 + 4 / np.sqrt(rows))
    return float(max(np.log(median) - spread * ndtri(1e-4 / rows), np.log(_LEAST_MULTIPLE * high)))


def _above(rows: Rows, log_limit: float) -> pl.DataFrame:
    amounts = rows.accepted.select("amount", "died").filter(col("amount") > 0)
    is_above = pl.lit(pl.Series(np.log(amounts["amount"].to_numpy()) > log_limit))
    return amounts.select("amount", col("died") & is_above, above=is_above, amount_above=col("amount") * is_above)


@screen(
    "A few such rows can decide the rates by amounts. Check their units, or set amount_cap under [study].",
    amounts=Aggregate(_bands),
)
def outlying_amounts(summary: Summary) -> Iterator[Finding]:
    bands = summary["amounts"]
    if (rows := rows_in(bands)) < _LEAST_AMOUNTS:
        return
    ranks = rows // 2, rows * 9 // 10
    middle, upper = (_value_at(bands, rank) for rank in ranks)
    # Usually the bands alone show that the largest amount is within the limit.
    most_median, least_high, largest = map(_start_of, (middle + 1, upper, bands["value"][-1] + 1))
    if least_high and np.log(largest) < _log_limit(most_median, least_high, rows):
        return
    median, high = (_amount_at(summary, rank) for rank in ranks)
    log_limit = _log_limit(median, high, rows)
    total = summary.second_pass(Aggregate(partial(_above, log_limit=log_limit)), "amount").row(0, named=True)
    if total["above"]:
        words = (
            f"The amount is over {np.exp(log_limit) / median:,.0f} times the median on {count(total['above'], 'row')}, "
            f"with {total['amount_above'] / total['amount']:.1%} of the total."
        )
        yield Finding("amount", total["above"], total["died"], words)
