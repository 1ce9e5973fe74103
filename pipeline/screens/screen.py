"""A screen, what it looks at and what it finds."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import polars as pl
from polars import col
from scipy.special import gammainc

from pipeline.screens.aggregates import Aggregate, Totals, add_up
from pipeline.screens.rows import Rows
from pipeline.settings.study import Study
from pipeline.store.work import Work

BEYOND_CHANCE = 1e-8
"""Hundreds of days are tested in each extract, so each test must be this strict."""


def _read(rows: Rows) -> pl.DataFrame:
    return rows.read.select("died", "dated", "death_given", "accepted", accepted_dead=col("accepted") & col("died"))


OVERVIEW = {"read": Aggregate(_read)}


@dataclass(frozen=True)
class Summary:
    """The totals of one extract's aggregates, which are all that a screen sees."""

    work: Work
    number: int
    totals: Totals

    @property
    def study(self) -> Study:
        return self.work.settings.study

    @property
    def dated(self) -> bool:
        return bool(self["read"]["dated"][0])

    def __contains__(self, aggregate: str) -> bool:
        return (self.number, aggregate) in self.totals

    def __getitem__(self, aggregate: str) -> pl.DataFrame:
        return self.totals[self.number, aggregate]

    def second_pass(self, aggregate: Aggregate, *columns: str) -> pl.DataFrame:
        """The total of a further aggregate. It reads every partition again, so it is only for likely findings."""
        return add_up(self.work, {"": aggregate}, columns, [self.number])[self.number, ""]


@dataclass(frozen=True)
class Finding:
    """Something amiss, in counts and words that identify nobody."""

    subject: str
    records: int
    deaths: int
    words: str

    @classmethod
    def among(cls, total: pl.DataFrame, subject: str, words: str) -> "Finding":
        """A finding about the rows counted in an aggregate's total, or in some of it."""
        return cls(subject, rows_in(total), int(total["died"].sum()), words)


Search = Callable[[Summary], Iterable[Finding]]


@dataclass(frozen=True)
class Screen:
    """A named search of an extract."""

    name: str
    search: Search
    advice: str
    """Why a finding matters, and the remedy."""
    aggregates: Mapping[str, Aggregate]
    """What the search needs counted. Screens that use one name share the aggregate."""


def screen(advice: str, **aggregates: Aggregate) -> Callable[[Search], Screen]:
    """Make a function into the screen of the same name."""
    return lambda search: Screen(search.__name__, search, advice, aggregates)


def rows_in(total: pl.DataFrame) -> int:
    """How many rows were counted."""
    return int(total["rows"].sum())


def chance_of_at_least(found: float, expected: float) -> float:
    """The upper tail of a Poisson count."""
    return float(gammainc(found, expected)) if found > 0 else 1.0
