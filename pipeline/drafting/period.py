"""A study period to suggest: the days that the files can observe."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta

from pipeline.drafting.files import DataFile
from pipeline.drafting.systems import ENDINGS, System

_MARKERS = date(2099, 1, 1)
_DAY = timedelta(1)


@dataclass(frozen=True)
class Period:
    """The first and last days observed, and what they were taken from."""

    start: date
    end: date
    reason: str


def observed_period(system: System) -> Period | None:
    """None if the dates cannot be read, or leave no day to observe."""
    if not system.is_history:
        return _of_one_file(system.members[0].file)
    period = _of_lists(system) if system.of_kind("in_force") else _of_yearly_files(system)
    return period if period and period.start <= period.end else None


def _of_one_file(file: DataFile) -> Period | None:
    entries = file.past_dates("entry_date").to_list()
    if not entries:
        return None
    ending = "death_date" if file.past_dates("death_date").len() else "exit_date"
    exits = [day for day in file.past_dates(ending) if day >= entries[0]]
    # An extract often holds old entries but only recent exits. Time before the first would have no deaths.
    start = (exits or entries)[0].replace(day=1)
    # Where exits run on into the future they are only due, and do not show how recent the file is.
    are_due = bool(exits) and file.dates(ending).is_between(date.today(), _MARKERS, "none").any()
    end = max(entries[-1], start) if are_due else max(entries[-1:] + exits[-1:])
    first, last = "exit" if exits else "entry", "entry" if are_due or not exits else "entry or exit"
    return Period(start, end, f"from the month of the first {first} to the last {last}")


def _of_lists(system: System) -> Period | None:
    lists, exits = system.days("in_force"), system.of_kind("exits")
    if not lists or not all(member.as_at.days for member in system.members):
        return None
    if not exits:
        return Period(lists[0] + _DAY, lists[-1], "from the day after the first list to the last list")
    start = exits[0].usable_from or lists[0] + _DAY
    return Period(start, system.days("exits")[-1], "the days after the first list that the exits cover")


def _of_yearly_files(system: System) -> Period | None:
    """A file of exits alone does not show who survived, so it cannot lengthen the period."""
    living = [member for member in system.members if not member.file.has_left(member.as_at.last).all()]
    if not living or not all(member.as_at.days for member in living):
        return None
    days = sorted({day for member in living for day in member.as_at.days})
    first = [member.file for member in living if member.as_at.days[0] == days[0]]
    old_exits = [day for file in first for day in file.past_dates(*ENDINGS).head(1) if day <= days[0]]
    if not old_exits:
        return Period(days[0] + _DAY, days[-1], "from the day after the first file to the last file")
    return Period(min(old_exits).replace(day=1), days[-1], "from the month of the first exit to the last file")


def whole_period(periods: Sequence[Period | None]) -> Period | None:
    """The period that takes in all the others."""
    known = [period for period in periods if period]
    if len(known) < 2:
        return known[0] if known else None
    return Period(min(p.start for p in known), max(p.end for p in known), "the days that any extract can observe")


def period_lines(period: Period | None) -> list[str]:
    """The draft's [study] section."""
    if period is None:
        return ["[study]", "# Give the first and last days observed.", "# start = 2015-01-01", "# end = 2019-12-31", ""]
    return [
        "[study]",
        f"# A suggestion: {period.reason}.",
        "# Keep only the time for which every death is in the file. Recent deaths are often not yet reported.",
        f"start = {period.start}",
        f"end = {period.end}",
        "",
    ]
