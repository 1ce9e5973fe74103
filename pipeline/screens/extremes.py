"""Screens for ages and amounts that are possible, but hard to believe."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import polars as pl
from polars import col
from scipy.special import ndtri

from pipeline.core.timeline import TICKS_PER_YEAR, day_number
from pipeline.core.wording import count
from pipeline.screens.counts import Tally
from pipeline.screens.rows import Rows
from pipeline.screens.screen import Evidence, Finding, Screen, chance_of_at_least, rows_in

_CENTENARIANS_REACHING_110 = 0.02
_CENTENARIANS_REACHING_115 = 0.001
_ADULT_DAYS = 18 * 365
_LEAST_AMOUNTS = 30
_LEAST_MULTIPLE = 10
# Positive floats are in the order of their bits. Without this many of the last, a band is at most 0.4% wide.
_BAND_BITS = 44
_BITS_AT_A_TIME = 16


def _centenarians(own: Rows) -> pl.DataFrame:
    """By the highest of 100, 110 and 115 that they reach."""
    age = col("exit") / TICKS_PER_YEAR
    if own.dated and own.study.end:
        last = pl.min_horizontal("exit", "death", "as_at", day_number(own.study.end))
        born = pl.coalesce("birth", pl.coalesce("issue", "entry") - col("issue_age") * 365.25)
        age = (last - (born if own.accepted["birth"].has_nulls() else col("birth"))) / 365.25
    old = own.accepted.select("died", "birth", "sex", age=age).filter(col("age") >= 100)
    return old.select(
        "died",
        value=pl.when(col("age") >= 115).then(115).when(col("age") >= 110).then(110).otherwise(100).cast(pl.Int64),
        person=pl.struct("birth", "sex", "age").hash(),
        has_birth=col("birth").is_not_null(),
    )


def _children(rows: Rows) -> pl.DataFrame:
    """Newborn entrants have the value 0, and other children 1."""
    young = rows.accepted.select("died", value=col("entry") - col("birth")).filter(col("value") < _ADULT_DAYS)
    return young.with_columns(col("value").sign())


def _ages(evidence: Evidence) -> Iterator[Finding]:
    old = evidence["centenarians"]
    counted = "people" if old["has_birth"].sum() else "rows"
    past_100, past_110, past_115 = (int(old.filter(col("value") >= age)[counted].sum()) for age in (100, 110, 115))
    too_many = chance_of_at_least(past_110, _CENTENARIANS_REACHING_110 * past_100) < 1e-5
    if too_many or past_115 > _CENTENARIANS_REACHING_115 * past_100:
        found = old.filter(col("value") >= 110)
        words = f"Age 110 is passed on {count(rows_in(found), 'row')}, of {rows_in(old):,} that pass 100."
        yield Finding.among(found, "exit_age", words)
    if evidence.dated:
        found = evidence["children"].filter(value=0)
        newborn = rows_in(found)
        if rows_in(evidence["children"]) < 2 * newborn < evidence["read"]["accepted"][0]:
            words = f"The birth date is the entry date on {count(newborn, 'row')}, in a book of adults."
            yield Finding.among(found, "entry_age", words)


def _bands(rows: Rows, bits: int, within: tuple[int, int] | None = None) -> pl.DataFrame:
    """Positive amounts without their last bits, perhaps only those in one wider band, given with its own bits."""
    amounts = rows.accepted["amount"].drop_nulls().to_numpy()
    patterns = amounts[amounts > 0].view(np.int64)
    return pl.DataFrame({"value": (patterns[patterns >> within[1] == within[0]] if within else patterns) >> bits})


def _band_at(bands: pl.DataFrame, rank: int) -> tuple[int, int, int]:
    """The band that holds the amount of this rank from 0, the amount's rank in it, and its rows."""
    reached = bands["rows"].cum_sum()
    place = reached.search_sorted(rank, "right")
    return bands["value"][place], rank - reached[place] + bands["rows"][place], bands["rows"][place]


def _start_of(band: int, bits: int = _BAND_BITS) -> float:
    return float(np.int64(band << bits).view(np.float64))


def _amount_at(evidence: Evidence, rank: int) -> float:
    """The exact amount of a rank, by narrowing its band. No tally has over 65,536 values."""
    (band, rank, rows), bits = _band_at(evidence["amounts"], rank), _BAND_BITS
    while bits:
        wider, bits = (band, bits), 0 if rows <= 2**_BITS_AT_A_TIME else max(bits - _BITS_AT_A_TIME, 0)
        band, rank, rows = _band_at(
            evidence.look_again(Tally(partial(_bands, bits=bits, within=wider)), "amount"), rank
        )
    return _start_of(band, bits)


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


def _amounts(evidence: Evidence) -> Iterator[Finding]:
    bands = evidence["amounts"]
    if (rows := rows_in(bands)) < _LEAST_AMOUNTS:
        return
    ranks = rows // 2, rows * 9 // 10
    middle, upper = (_band_at(bands, rank)[0] for rank in ranks)
    # Usually the bands alone show that the largest amount is within the limit.
    if _start_of(upper) and np.log(_start_of(bands["value"][-1] + 1)) < _log_limit(
        _start_of(middle + 1), _start_of(upper), rows
    ):
        return
    median, high = (_amount_at(evidence, rank) for rank in ranks)
    log_limit = _log_limit(median, high, rows)
    total = evidence.look_again(Tally(partial(_above, log_limit=log_limit)), "amount").row(0, named=True)
    if total["above"]:
        words = (
            f"The amount is over {np.exp(log_limit) / median:,.0f} times the median on {count(total['above'], 'row')}, "
            f"with {total['amount_above'] / total['amount']:.1%} of the total."
        )
        yield Finding("amount", total["above"], total["died"], words)


IMPLAUSIBLE_AGES = Screen(
    "implausible_ages",
    _ages,
    "These suggest wrong birth dates, or deaths never reported. Check the rows, or set min_age and max_age.",
    {"centenarians": Tally(_centenarians), "children": Tally(_children, needs_dates=True)},
)
OUTLYING_AMOUNTS = Screen(
    "outlying_amounts",
    _amounts,
    "A few such rows can decide the rates by amounts. Check their units, or set amount_cap under [study].",
    {"amounts": Tally(partial(_bands, bits=_BAND_BITS))},
)
