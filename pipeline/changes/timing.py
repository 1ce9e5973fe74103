"""Where spells lie in the calendar, so that they can be cut at the edges of another version's study."""

import json
from dataclasses import dataclass
from itertools import groupby, pairwise
from math import floor, inf

import polars as pl
from polars import col

from pipeline.core.timeline import FOREVER, day_number, exact_age
from pipeline.settings.periods import observed_periods
from pipeline.settings.study import Study
from pipeline.store.versions import Version

# A leap year, so that it has every birthday, and early enough to be before any study.
_REFERENCE_YEAR = 1604
_COMMON_DENOMINATOR = 365 * 366


@dataclass(frozen=True)
class Scope:
    """The days and ages that a version observes. Without dates, it has no limit in time."""

    study: Study
    is_dated: bool
    has_entry_days: bool

    @property
    def periods(self) -> list[tuple[int, int]]:
        return observed_periods(self.study if self.is_dated else Study())

    @property
    def ages(self) -> tuple[float, float]:
        return self.study.min_age or 0, self.study.max_age or inf

    def observes(self, day: int) -> bool:
        return any(start <= day < stop for start, stop in self.periods)

    def spans(self, day: int) -> bool:
        """Whether the day is between the study's start and end, excluded or not."""
        start, end = self.study.start, self.study.end
        return not (self.is_dated and start and end) or day_number(start) <= day <= day_number(end)

    def stretches(self, other: "Scope") -> list[tuple[int, str]]:
        """This version's time, as the first day of each stretch that the other has `shared`, `excluded` or `beyond`."""
        if not self.is_dated:
            return [(-FOREVER, "shared")]
        limits = [day_number(day) + after for after, day in enumerate((other.study.start, other.study.end)) if day]
        edges = sorted({*limits, *(edge for period in (*self.periods, *other.periods) for edge in period)})
        kinds = [
            (day, "shared" if other.observes(day) else "excluded" if other.spans(day) else "beyond")
            for day in edges
            if self.observes(day)
        ]
        return [next(run) for _, run in groupby(kinds, key=lambda pair: pair[1])]

    def can_be_cut(self, other: "Scope") -> bool:
        """Whether its spells can be divided between those stretches."""
        return self.has_entry_days or len(self.stretches(other)) == 1


def scope_of(version: Version, exposure: pl.DataFrame) -> Scope:
    """The scope of a version, given its `exposure` table."""
    study = Study.model_validate_json(json.dumps(version.manifest.settings["study"]))
    columns = pl.scan_parquet(version.table_path("spells"), glob=False).collect_schema()
    return Scope(study, exposure["year"].is_not_null().any(), "entry_day" in columns.keys() - set(study.factors))


def cuts(scope: Scope, other: Scope) -> pl.DataFrame:
    """For each birthday, as 100 × month + day, the regions into which the other's scope divides this one.

    A region's `kind` is that of its stretch, or `ages` for shared days at ages that the other does not study. It
    runs from the age (`from_year` - year of birth) + `from_fraction` to the like, and within `youngest` and `oldest`.
    Birthday 0 is for spells that have no day, and -1 for those that have no dates at all.
    """
    youngest, oldest = other.ages
    bands = [("shared", youngest, oldest)]
    bands += [("ages", 0, youngest)] * (scope.ages[0] < youngest) + [("ages", oldest, inf)] * (oldest < scope.ages[1])
    days = pl.date_range(pl.date(_REFERENCE_YEAR, 1, 1), pl.date(_REFERENCE_YEAR, 12, 31), eager=True)
    births = days.cast(pl.Int64).to_frame("birth")
    starts, kinds = zip(*scope.stretches(other), strict=True)
    edges = [[(-inf, 0.0)] * days.len(), *(_ages_on(births, day) for day in starts[1:]), [(inf, 0.0)] * days.len()]
    regions = [
        (100 * day.month + day.day, kind, *low, *high)
        for kind, (lows, highs) in zip(kinds, pairwise(edges), strict=True)
        for day, low, high in zip(days, lows, highs, strict=True)
    ]
    regions += [(0, kinds[0], -inf, 0, inf, 0), (-1, "shared", -inf, 0, inf, 0)]
    figures = dict.fromkeys(("from_year", "from_fraction", "to_year", "to_fraction", "youngest", "oldest"), pl.Float64)
    rows = [
        (birthday, band, *limits, *ages)
        for birthday, kind, *limits in regions
        for band, *ages in (bands if kind == "shared" else [(kind, 0, inf)])
    ]
    return pl.DataFrame(rows, schema={"birthday": pl.Int64, "kind": pl.String, **figures}, orient="row")


def _ages_on(births: pl.DataFrame, day: int) -> list[tuple[float, float]]:
    """The year of the last birthday, and the fraction of a year since, to the very bit that a stored age would have."""
    ages = births.select(exact_age(col("birth"), col("birth") * 0 + day)).to_series()
    return [(_REFERENCE_YEAR + floor(age), round(age % 1 * _COMMON_DENOMINATOR) / _COMMON_DENOMINATOR) for age in ages]
