"""Time zones, which move a date to the day before when a midnight further east is stored in UTC."""

from collections.abc import Iterable

import polars as pl

from pipeline.core.wording import count

# Without a zone, an afternoon may well be when cover ends, so only Europe's midnights count.
_FIRST_ZONED_HOUR, _FIRST_PLAIN_HOUR = 13, 22
_WRITTEN = r"[T ]((1[3-9]|2[0-3]):[03]0(:00(\.0+)?)? ?(Z|UTC|GMT|[+-]\d\d(:?\d\d)?)|2[23]:[03]0(:00(\.0+)?)?)$"
_BEYOND_ANY_DATE = 3 * 10**17


def local_times(times: pl.Series) -> pl.Series:
    """Each time as a clock in the column's zone shows it. A cast to a date would give that in UTC."""
    # Polars cannot place the extremes that stand for infinity, and in nanoseconds an offset could overflow.
    assert isinstance(times.dtype, pl.Datetime)
    stored, unit = times.to_physical(), times.dtype.time_unit
    microseconds = stored // 1000 if unit == "ns" else stored
    if unit == "ms":
        microseconds = stored.clip(-_BEYOND_ANY_DATE // 1000, _BEYOND_ANY_DATE // 1000) * 1000
    bounded = microseconds.clip(-_BEYOND_ANY_DATE, _BEYOND_ANY_DATE)
    return bounded.cast(pl.Datetime("us", times.dtype.time_zone)).dt.replace_time_zone(None)


def eastern_midnights(times: pl.Series) -> pl.Series:
    """Whether each of a column of times, or of text, may be a midnight further east."""
    if not isinstance(times.dtype, pl.Datetime):
        return times.str.contains(_WRITTEN)
    first_hour = _FIRST_ZONED_HOUR if times.dtype.time_zone else _FIRST_PLAIN_HOUR
    local = local_times(times)
    return (local.dt.hour() >= first_hour) & (local.dt.epoch("us") % (30 * 60 * 10**6) == 0)


def zone_warnings(name: str, counts: Iterable[tuple[str, int, int]]) -> tuple[str, ...]:
    """A warning for each column, given with its numbers of eastern midnights and of values, where they are common.

    In Britain they are only the summer's.
    """
    return tuple(
        f"{name}: {column} has a time such as 23:00 on {count(midnights, 'row')}. If that is midnight in the "
        "policies' own time zone, those dates are read a day early. Export local dates, without times."
        for column, midnights, filled in counts
        if 4 * midnights > filled
    )
