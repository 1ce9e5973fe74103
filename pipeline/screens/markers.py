"""The screen for values that stand for "none" or "unknown"."""

from collections.abc import Iterator
from datetime import date
from functools import partial

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import Integers
from pipeline.core.timeline import OLDEST_AGE, day_number
from pipeline.core.wording import count, listing
from pipeline.screens.aggregates import Aggregate
from pipeline.screens.rows import Rows
from pipeline.screens.screen import BEYOND_CHANCE, Finding, Summary, chance_of_at_least, rows_in, screen

# The first or last days of common databases, spreadsheets and statistics packages, and clerks' favourites.
_MARKER_DATES = (
    *(date(year, 1, 1) for year in (1753, 1800, 1900, 1901, 1904, 1960, 1970)),
    *(date(1899, 12, 30), date(1899, 12, 31), date(1911, 11, 11), date(2079, 6, 6), date(2099, 12, 31)),
)
_MARKER_AMOUNTS = [round(10.0**digits - less, 2) for digits in range(4, 14) for less in (1, 0.01)]
_LEAST_BIRTHS = 10
_LEAST_RATIO = 5


def _days(rows: Rows, time: str) -> pl.DataFrame:
    return rows.read.select("died", value=time)


DAYS = {
    time: Aggregate(partial(_days, time=time), needs_dates=time != "birth")
    for time in ("birth", "issue", "entry", "exit", "death")
}


def _stands_out(days: Integers, rows: Integers, marker: date, least: int) -> bool:
    """Whether a date is far commoner than the days around it, and than the same day in nearby years."""
    day = day_number(marker)
    if day not in days:
        return False
    is_near = np.abs(days - day) < 800
    near = dict(zip(days[is_near].tolist(), rows[is_near].tolist(), strict=True))
    found = near.pop(day)
    same_days = [day_number(marker.replace(year=marker.year + years)) for years in (-2, -1, 1, 2)]
    usual = max(sum(near.values()) / 1600, *(near.get(other, 0) for other in same_days), 0.01)
    return found >= least and chance_of_at_least(found, _LEAST_RATIO * usual) < BEYOND_CHANCE


def _dates(summary: Summary, time: str) -> Iterator[Finding]:
    days = summary[time]
    least = _LEAST_BIRTHS if time == "birth" else 1
    values, rows = days["value"].to_numpy(), days["rows"].to_numpy()
    markers = [day_number(marker) for marker in _MARKER_DATES if _stands_out(values, rows, marker, least)]
    if time != "birth" and summary.study.end:
        markers += values[values > day_number(summary.study.end) + OLDEST_AGE * 365.25].tolist()
    if markers:
        found = days.filter(col("value").is_in(markers)).sort("rows", "value", descending=True)
        words = f"{time}_date is {listing(found['value'].cast(pl.Date), 4)} on {count(rows_in(found), 'row')}."
        yield Finding.among(found, f"{time}_date", words)


def _marker_amounts(rows: Rows) -> pl.DataFrame:
    """By the marker's place in the list."""
    large = rows.read.select("amount", "died").filter(col("amount") >= min(_MARKER_AMOUNTS))
    found = large.filter(col("amount").is_in(_MARKER_AMOUNTS))
    return found.select("died", value=pl.Series(_MARKER_AMOUNTS).search_sorted(found["amount"]))


def _amounts_near(rows: Rows, markers: list[float]) -> pl.DataFrame:
    return rows.read.select(
        col("amount").is_between(0.9 * marker, 1.1 * marker).alias(f"{marker}") for marker in markers
    )


def _amounts(summary: Summary) -> Iterator[Finding]:
    found = summary["marker_amounts"]
    if found.is_empty():
        return
    seen, markers = [_MARKER_AMOUNTS[place] for place in found["value"]], {}
    near = summary.second_pass(Aggregate(partial(_amounts_near, markers=seen)), "amount")
    for place, (marker, rows) in enumerate(zip(seen, found["rows"], strict=True)):
        # The rows to expect on any one whole number within a tenth of the marker.
        usual = (near[f"{marker}"][0] - rows + 1) / (0.2 * marker)
        if chance_of_at_least(rows, _LEAST_RATIO * usual) < 1e-4:
            markers[place] = marker
    if markers:
        found = found[list(markers)]
        values = listing(f"{marker:.2f}".removesuffix(".00") for marker in markers.values())
        yield Finding.among(found, "amount", f"amount is {values} on {count(rows_in(found), 'row')}.")


@screen(
    'Such a value is taken at its word. If it means "none" or "unknown", list it in the extract\'s none_markers.',
    **DAYS,
    marker_amounts=Aggregate(_marker_amounts),
)
def marker_values(summary: Summary) -> Iterator[Finding]:
    for time in DAYS:
        # Without a column of its own, the death date is a copy of the exit date.
        if time in summary and (time != "death" or summary["read"]["death_given"][0]):
            yield from _dates(summary, time)
    yield from _amounts(summary)
