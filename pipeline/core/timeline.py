"""Whole-number time, so that ties are exact, and its conversion to exact age.

With dates, a time is a day counted from 1970-01-01, and means the start of that day. With ages, it is
a tick: a fraction of a year so chosen that nine decimals, a month and 1/365.25 are all whole ticks.
"""

from collections.abc import Callable, Sequence
from datetime import date, timedelta

import numpy as np
import polars as pl

from pipeline.core.arrays import Floats, Integers

TICKS_PER_YEAR = 1461 * 10**9
TICKS_PER_DAY = 4 * 10**9
FOREVER = 2**62
OLDEST_AGE = 130
LEAP_DAY = 59
"""The place of 29 February, which falls on 28 February in common years."""

# Arithmetic on arrays of this length stays in the processor's cache.
_BATCH = 24_000
_LOST_DAY = 2**30
_NEW_YEAR = (np.arange(12_000) - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(np.int64)
_IS_COMMON = np.diff(_NEW_YEAR) == 365


def day_number(day: date) -> int:
    """A date as a time."""
    return (day - date(1970, 1, 1)).days


def as_date(day: int) -> date:
    """A time as a date."""
    return date(1970, 1, 1) + timedelta(day)


def shared_days(first: Sequence[Sequence[int]], second: Sequence[Sequence[int]]) -> list[tuple[int, int]]:
    """The intervals [start, stop) that lie in both of two ordered lists of them."""
    overlaps = ((max(one[0], other[0]), min(one[1], other[1])) for one in first for other in second)
    return [(start, stop) for start, stop in overlaps if start < stop]


def in_years(ticks: pl.Expr) -> pl.Expr:
    """Ticks as years, correctly rounded, so that an age comes back as it was given."""
    # A column as divisor, because Polars would multiply by a constant's rounded reciprocal.
    return ticks / (ticks * 0 + TICKS_PER_YEAR)


def birthday(birth: pl.Expr, age: pl.Expr | int) -> pl.Expr:
    """The day on which a life born on day `birth` reaches a whole age."""

    def kernel(born: Integers, years: Integers) -> Integers:
        year, place = calendar_place(born)
        return same_day_in(year + years, place)

    return _elementwise(kernel, birth, birth * 0 + age, pl.Int64)


def exact_age(birth: pl.Expr, day: pl.Expr) -> pl.Expr:
    """Completed years, plus days since the last birthday over the days from it to the next."""

    def kernel(born: Integers, days: Integers) -> Floats:
        birth_year, place = calendar_place(born)
        year = year_of(days)
        this = same_day_in(year, place)
        is_early = days < this
        other = same_day_in(year + 1 - 2 * is_early, place)
        return np.asarray((year - birth_year - is_early) + (days - np.minimum(this, other)) / np.abs(other - this))

    return _elementwise(kernel, birth, day, pl.Float64)


def notional_birth(issue: pl.Expr, issue_age: pl.Expr) -> pl.Expr:
    """A birth that makes a life exactly `issue_age` on the day of issue, and older on each anniversary.

    For an issue on 29 February the birth year may have no such day. The birth is then 28 February less a large
    constant, which `calendar_place` reads as 29 February.
    """

    def kernel(days: Integers, ages: Integers) -> Integers:
        year, place = calendar_place(days)
        lost_day = (place == LEAP_DAY) & _IS_COMMON[year - ages]
        return np.asarray(same_day_in(year - ages, place) - _LOST_DAY * lost_day)

    return _elementwise(kernel, issue, issue_age, pl.Int64)


def year_of(days: Integers) -> Integers:
    """The calendar year of each day."""
    # The estimate is right or one too low.
    year = (days * (1 / 365.2425) + 1969.99).astype(np.int64)
    return year + (days >= _NEW_YEAR[year + 1])


def calendar_place(days: Integers) -> tuple[Integers, Integers]:
    """Each day's year, and its place: the days from 1 January to the same date in a leap year."""
    is_lost_day = days < -_LOST_DAY // 2
    days = days + _LOST_DAY * is_lost_day
    year = year_of(days)
    elapsed = days - _NEW_YEAR[year]
    return year, elapsed + (is_lost_day | (elapsed >= LEAP_DAY) & _IS_COMMON[year])


def same_day_in(year: Integers, place: Integers | int) -> Integers:
    """The day in each year that has this place in the calendar."""
    return np.asarray(_NEW_YEAR[year] + place - ((place >= LEAP_DAY) & _IS_COMMON[year]))


def _elementwise(
    kernel: Callable[[Integers, Integers], Integers | Floats], first: pl.Expr, second: pl.Expr, kind: type[pl.DataType]
) -> pl.Expr:
    """Table look-ups in NumPy, which are forty times faster here than Polars' date expressions."""

    def apply(columns: Sequence[pl.Series]) -> pl.Series:
        unknown = columns[0].is_null() | columns[1].is_null()
        one, other = np.broadcast_arrays(*(column.fill_null(0).cast(pl.Int64).to_numpy() for column in columns))
        batches = (slice(at, at + _BATCH) for at in range(0, max(one.size, 1), _BATCH))
        result = pl.Series(np.concatenate([kernel(one[batch], other[batch]) for batch in batches]))
        return result.set(unknown, None) if unknown.any() else result

    return pl.map_batches([first, second], apply, return_dtype=kind, is_elementwise=True)
