"""A screen, what it looks at and what it finds."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

import polars as pl
from scipy.special import gammainc

from pipeline.screens.counts import Tally, Totals, take_tallies
from pipeline.screens.rows import Rows
from pipeline.settings.study import Study
from pipeline.store.work import Work

BEYOND_CHANCE = 1e-8
"""Hundreds of days are tested in each extract, so each test must be this strict."""


def _read(rows: Rows) -> pl.DataFrame:
    return rows.read.select(
        "died", "dated", "death_given", "accepted", accepted_dead=pl.col("accepted") & pl.col("died")
    )


OVERVIEW = {"read": Tally(_read)}


@dataclass(frozen=True)
class Evidence:
    """One extract, as the screens see it."""

    work: Work
    number: int
    totals: Totals

    @property
    def study(self) -> Study:
        return self.work.settings.study

    @property
    def dated(self) -> bool:
        return bool(self["read"]["dated"][0])

    def __contains__(self, tally: str) -> bool:
        return (self.number, tally) in self.totals

    def __getitem__(self, tally: str) -> pl.DataFrame:
        return self.totals[self.number, tally]

    def look_again(self, tally: Tally, *columns: str) -> pl.DataFrame:
        """The total of a further tally. It reads these columns of every part, so is only for likely findings."""
        return take_tallies(self.work, {"": tally}, columns, [self.number])[self.number, ""]


@dataclass(frozen=True)
class Finding:
    """Something amiss, in counts and words that identify nobody."""

    subject: str
    records: int
    deaths: int
    words: str

    @classmethod
    def among(cls, total: pl.DataFrame, subject: str, words: str) -> "Finding":
        """A finding about the rows counted in a tally's total, or in some of it."""
        return cls(subject, rows_in(total), int(total["died"].sum()), words)


@dataclass(frozen=True)
class Screen:
    """A named search of an extract."""

    name: str
    search: Callable[[Evidence], Iterable[Finding]]
    advice: str
    """Why a finding matters, and the remedy."""
    tallies: Mapping[str, Tally] = field(default_factory=dict)
    """What the search needs counted. Screens that use one name share the tally."""


def rows_in(total: pl.DataFrame) -> int:
    """How many rows were counted."""
    return int(total["rows"].sum())


def chance_of_at_least(found: float, expected: float) -> float:
    """The upper tail of a Poisson count."""
    return float(gammainc(found, expected)) if found > 0 else 1.0
