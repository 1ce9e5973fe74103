"""The dates of each system's extracts, and the days on which they can observe its policies."""

from collections import defaultdict
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from pipeline.core.timeline import FOREVER, day_number, shared_days
from pipeline.settings.sources import Extract
from pipeline.settings.study import Settings
from pipeline.store.work import Work
from pipeline.validation.records import ExtractDates

# So few days between two lists can be unreported, and yet every leaver be expected in an exits file.
_UNREPORTED_SHARE = 0.02
Days = list[tuple[int, int]]
"""Intervals [start, stop), in order and apart."""


@dataclass(frozen=True)
class File:
    """The accepted rows of one extract that have one `as_at`. Without a date it is `FOREVER`, and so the latest."""

    settings: Extract
    extract: int
    system: int
    as_at: int
    has_in_force: bool
    has_decrement: bool

    @property
    def is_snapshot(self) -> bool:
        """Whether it shows who was in force at its date, as a file of deaths alone does not."""
        kind = self.settings.kind
        return self.as_at < FOREVER and (kind in ("in_force", "period") or (kind is None and self.has_in_force))

    @property
    def known_days(self) -> tuple[int, int]:
        """Its usable days, through its `as_at`."""
        start, stop = usable_days(self.settings)
        return start, min(stop, self.as_at + 1)


def usable_days(extract: Extract) -> tuple[int, int]:
    """The extract's own limits, as [start, stop)."""
    return (
        day_number(extract.usable_from) if extract.usable_from else -FOREVER,
        day_number(extract.usable_to) + 1 if extract.usable_to else FOREVER,
    )


@dataclass(frozen=True)
class Calendar:
    """Every file of a study."""

    settings: Settings
    files: list[File]

    @classmethod
    def of(cls, work: Work) -> "Calendar":
        """From the dates that validation found."""
        extracts, dates = work.settings.extracts, work.get(ExtractDates).dates
        return cls(work.settings, [File(extracts[date.extract], *dict(date).values()) for date in dates])

    @cached_property
    def systems(self) -> dict[int, list[File]]:
        """Each system's files, in order of date."""
        systems = defaultdict(list)
        for file in sorted(self.files, key=lambda file: file.as_at):
            systems[file.system].append(file)
        return dict(systems)

    def has_history(self, system: int) -> bool:
        """Whether its rows must be read together with those of other files."""
        files = self.systems[system]
        return files[0].as_at < files[-1].as_at or any(file.settings.kind in ("in_force", "exits") for file in files)

    @property
    def has_histories(self) -> bool:
        return any(map(self.has_history, self.systems))

    def snapshots(self, system: int) -> list[int]:
        """The dates at which it shows who was in force."""
        return sorted({file.as_at for file in self.systems[system] if file.is_snapshot})

    def last_snapshots(self) -> list[int]:
        """For each extract, the latest of those dates in its system."""
        days = [-FOREVER] * len(self.settings.extracts)
        for system, files in self.systems.items():
            for extract in {file.extract for file in files}:
                days[extract] = max(self.snapshots(system), default=-FOREVER)
        return days

    def reported_days(self, system: int, extracts: Container[int] | None = None) -> Days:
        """The days for which the exits from its lists are known, from all its extracts or from some."""
        files = self.systems[system]
        if any(file.settings.leavers for file in files):
            return [(-FOREVER, files[-1].as_at + 1)]
        return _united(
            file.known_days
            for file in files
            if file.settings.kind == "exits" and (extracts is None or file.extract in extracts)
        )

    def observable_days(self) -> list[Days]:
        """For each extract, the days on which its rows can be observed."""
        days = [[usable_days(extract)] for extract in self.settings.extracts]
        for file in sorted(self.files, key=lambda file: file.as_at):
            days[file.extract] = [self._usable(file)]
        for extract, system in {(file.extract, file.system) for file in self.files if file.settings.kind == "in_force"}:
            days[extract] = shared_days(days[extract], self.reported_days(system))
        return days

    def system_days(self, system: int) -> Days:
        """The days on which any of a system's extracts can be observed."""
        days = self.observable_days()
        return _united(period for file in self.systems[system] for period in days[file.extract])

    def _usable(self, file: File) -> tuple[int, int]:
        """A period file has the exits up to its `as_at`, so those days are usable if a later file's are."""
        start, stop = usable_days(file.settings)
        if file.settings.kind == "period" and stop <= file.as_at:
            later = (other for other in self.systems[file.system] if other.as_at > file.as_at)
            if any(other.settings.usable_from and other.known_days[0] <= stop < other.known_days[1] for other in later):
                return start, file.as_at + 1
        return start, stop

    def survivors_until(self, system: int) -> int | None:
        """When the observation of its survivors stops, if it has any."""
        files = self.systems[system]
        if any(file.settings.kind == "in_force" for file in files):
            return max((stop for _, stop in self.reported_days(system)), default=None)
        return max((file.known_days[1] for file in files if file.has_in_force or file.is_snapshot), default=None)

    def frame(self) -> pl.DataFrame:
        """One row per `extract` and `as_at`, with what the rules of histories need to know of it."""
        schema = {
            **dict.fromkeys(("extract", "as_at", "previous_snapshot", "next_snapshot", "gone_at"), pl.Int64),
            **dict.fromkeys(("usable_from", "usable_to"), pl.Int64),
            **dict.fromkeys(("is_list", "is_exits", "is_period", "restates", "overrides"), pl.Boolean),
            **dict.fromkeys(("leavers_died", "exits_reported"), pl.Boolean),
        }
        return pl.DataFrame([self._facts(file) for file in self.files], schema)

    def _facts(self, file: File) -> dict[str, object]:
        extract, snapshots = file.settings, self.snapshots(file.system)
        later = min((day for day in snapshots if day > file.as_at), default=None)
        gone_at, exits_reported = self._departure(file, later) if later is not None else (None, False)
        return {
            "extract": file.extract,
            "as_at": file.as_at,
            "previous_snapshot": max((day for day in snapshots if day < file.as_at), default=None),
            "next_snapshot": later,
            "gone_at": gone_at,
            "exits_reported": exits_reported,
            **dict(zip(("usable_from", "usable_to"), self._usable(file), strict=True)),
            "is_list": extract.kind == "in_force",
            "is_exits": extract.kind == "exits",
            "is_period": extract.kind == "period",
            "restates": extract.restates is True,
            "overrides": extract.usable_from is not None and extract.restates is None,
            "leavers_died": extract.leavers is not None,
        }

    def _departure(self, file: File, later: int) -> tuple[int, bool]:
        """When a member of this list who is missing from the next, with no exit, stops being observed.

        That is midway, if every exit between the two should have been reported. If some days are in no exits file,
        the member is taken to have left on those, and so was at risk until they begin.
        """
        start, stop = file.as_at + 1, later + 1
        reported = shared_days([(start, stop)], self.reported_days(file.system))
        if sum(high - low for low, high in reported) >= (1 - _UNREPORTED_SHARE) * (stop - start):
            return start + (stop - start) // 2, True
        return reported[0][1] if reported and reported[0][0] == start else start, False


def _united(intervals: Iterable[Sequence[int]]) -> Days:
    united: Days = []
    for start, stop in sorted((start, stop) for start, stop in intervals if start < stop):
        if united and start <= united[-1][1]:
            united[-1] = united[-1][0], max(united[-1][1], stop)
        else:
            united.append((start, stop))
    return united
