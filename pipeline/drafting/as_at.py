"""The day to which each file of a book is made up, and how sure that is."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Literal

import polars as pl

from pipeline.drafting.files import DataFile
from pipeline.drafting.names import month_end
from pipeline.drafting.vocabulary import FILE_YEARS

EVENTS = ("entry_date", "exit_date", "death_date")
_NEAREST = 20
_CHANCE = 0.01


@dataclass(frozen=True)
class AsAt:
    """A file's dates, in order: one, unless a column gives several. There is none if nothing suggests one."""

    days: tuple[date, ...]
    source: Literal["column", "name", "year", "values"]
    """A column of dates; the file's name; a column that gives the year; or only the dates on its rows."""

    @property
    def last(self) -> date | None:
        return self.days[-1] if self.days else None


def stated_as_at(file: DataFile, year_end_month: int) -> AsAt:
    """What a column or the name says."""
    if days := tuple(file.past_dates("as_at")):
        return AsAt(days, "column")
    if file.name and not file.name.is_year:
        return AsAt((file.name.day,), "name")
    if year := _stated_year(file):
        return AsAt((month_end(year, year_end_month),), "name" if file.name else "year")
    return AsAt((), "column" if "as_at" in file.guesses else "values")


def _stated_year(file: DataFile) -> int | None:
    if file.name:
        return file.name.day.year if file.name.is_year else None
    for column in file.columns:
        if re.fullmatch(FILE_YEARS, column.key) and column.values.n_unique() == 1 and column.mostly(r"^(19|20)\d\d$"):
            return int(column.values[0])
    return None


def year_end_month(files: Sequence[DataFile]) -> int:
    """December, unless busy files all stop in an earlier month of the year that names them."""
    months = []
    for file in files:
        days = file.past_dates(*EVENTS)
        if (year := _stated_year(file)) and days.len():
            last = days[-1]
            recent = days.filter(days > last - timedelta(365))
            is_busy = recent.len() >= _NEAREST and recent.dt.month().n_unique() >= 10
            if last.year > year:
                return 12
            if last.year == year:
                months.append((last.month, is_busy))
    return max(month for month, _ in months) if any(is_busy for _, is_busy in months) else 12


def could_reach(days: pl.Series, bound: date) -> bool:
    """Whether chance explains the gap from some distinct days, in order, to a bound on either side of them.

    If k days fall at random, the chance that they span a share s of the time from the bound to the farthest of
    them, or less, is s to the power k - 1. Only the nearest days are used, as the rate may drift.
    """
    if days.is_empty() or days[0] <= bound <= days[-1]:
        return True
    near = days.head(_NEAREST) if bound < days[0] else days.tail(_NEAREST)
    span, whole = near[-1] - near[0], max(near[-1], bound) - min(near[0], bound)
    return bool((span / whole) ** (near.len() - 1) > _CHANCE)
