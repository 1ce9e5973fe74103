"""What the files of each book are: lists and their exits, yearly files with their exits, or whole histories."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from itertools import pairwise
from typing import Literal

import polars as pl

from pipeline.drafting.as_at import EVENTS, AsAt, could_reach, stated_as_at, year_end_month
from pipeline.drafting.files import DataFile
from pipeline.drafting.guesses import BY_VALUES, Guess
from pipeline.drafting.overlap import books, policy_ids, with_id_suffix, with_ids_by_values
from pipeline.drafting.vocabulary import DEATH_FILES, EXIT_FILES

Kind = Literal["in_force", "exits", "period"]
ENDINGS = ("exit_date", "death_date")
_DAY = timedelta(1)
_EXITS_FIELDS = {"policy_id", "status", "cause", "as_at", *ENDINGS}


@dataclass(frozen=True)
class Member:
    """A file, as a part of its book."""

    file: DataFile
    as_at: AsAt
    kind: Kind | None = None
    usable_from: date | None = None
    """For an exits file that starts later than it is needed."""


@dataclass(frozen=True)
class System:
    """Files that share policy ids, or a single file."""

    members: list[Member]
    is_history: bool = True
    """Whether the policies are seen at several dates, or in several files."""

    def of_kind(self, kind: Kind | None) -> list[Member]:
        return [member for member in self.members if member.kind == kind]

    def days(self, kind: Kind | None) -> list[date]:
        return sorted({day for member in self.of_kind(kind) for day in member.as_at.days})

    @property
    def has_leavers(self) -> bool:
        """Whether any policy is missing from a list after one that holds it."""
        lists = _snapshots(self.of_kind("in_force"))
        return not lists or any(not old["id"].is_in(new["id"].implode()).all() for old, new in pairwise(lists))


def find_systems(files: Sequence[DataFile]) -> list[System]:
    """Each book among the files."""
    if len(files) > 1:
        files = with_ids_by_values([_with_exits_by_name(file) for file in files])
    groups = books(list(map(_without_dates_of_policies, files)))
    # A year's exits may all be of policies that no list holds, and still belong with the other years'.
    for (lone,) in [group for group in groups if len(group) == 1]:
        homes = (group for group in groups if len(group) > 1 and any(file.series == lone.series for file in group))
        if home := next(homes, None):
            home.append(lone)
            groups.remove([lone])
    return [
        _system(with_id_suffix(group)) if len(group) > 1 or _is_stacked(group[0]) else _alone(group[0])
        for group in groups
    ]


def _alone(file: DataFile) -> System:
    return System([Member(file, AsAt((), "values"))], is_history=False)


def _is_stacked(file: DataFile) -> bool:
    """Whether one file holds its policies as at several dates."""
    if not file.guesses.keys() >= {"as_at", "policy_id"}:
        return False
    rows = pl.DataFrame([policy_ids(file), file.guesses["as_at"].column.text.alias("as_at")])
    return rows.n_unique() > rows["id"].n_unique()


def _without_dates_of_policies(file: DataFile) -> DataFile:
    """A valuation date that differs between policies, each seen once, is not the date of the file."""
    if "as_at" not in file.guesses or file.guesses["as_at"].column.values.n_unique() == 1 or _is_stacked(file):
        return file
    return file.without("as_at")


def _with_exits_by_name(file: DataFile) -> DataFile:
    """In a file named for deaths or exits, a date with no telling header is that of the exit."""
    name, guesses = file.path.name.casefold(), dict(file.guesses)
    if not re.search(EXIT_FILES, name) or "death_date" in guesses:
        return file
    vague = [field for field in ("birth_date", "entry_date") if field in guesses and guesses[field].caveat == BY_VALUES]
    field = "exit_date" if "exit_date" in guesses else vague[-1] if vague else None
    are_deaths = re.search(DEATH_FILES, name) and "status" not in guesses
    if field is None or not guesses[field].column.is_filled or (field == "exit_date" and not are_deaths):
        return file
    guess = Guess(guesses.pop(field).column, caveat="guessed from the file's name")
    return replace(file, guesses=guesses | {"death_date" if are_deaths else "exit_date": guess})


def _system(files: Sequence[DataFile]) -> System:
    month = year_end_month(files)
    members = [Member(file, as_at=stated_as_at(file, month)) for file in files]
    left = {member.file: member.file.has_left(member.as_at.last) for member in members}
    with_living = {file.series for file in files if left[file].sum() < 0.9 * left[file].len()}
    snapshots = [member for member in members if member.file.series in with_living]
    exits = [member for member in members if member.file.series not in with_living]
    if snapshots and not any(left[member.file].any() for member in snapshots):
        lists = System([_as_list(member) for member in snapshots])
        return System([*lists.members, *_as_exits(exits, lists.days("in_force"))])
    snapshots, exits = ([_dated_by_values(member) for member in some] for some in (snapshots, exits))
    kind: Kind | None = "period" if _drop_old_exits(snapshots) else None
    return System([*(replace(member, kind=kind) for member in snapshots), *exits])


def _as_list(member: Member) -> Member:
    """A status that varies stays in the draft, for the user to say that each of its codes is in force."""
    status = member.file.guesses.get("status")
    is_constant = status is None or status.column.text.n_unique() == 1
    return replace(member, file=member.file.without(*ENDINGS, *["status"] * is_constant), kind="in_force")


def _as_exits(members: list[Member], lists: list[date]) -> list[Member]:
    """Exits files in order, each with the days that it seems to cover."""
    dated = []
    for member in members:
        days, as_at = member.file.past_dates(*ENDINGS), member.as_at
        if days.len() and as_at.source != "column" and (as_at.last is None or as_at.last < days[-1]):
            reached = [day for day in lists if day >= days[-1] and could_reach(days, day)]
            as_at = AsAt((min(reached, default=days[-1]),), "values")
        dated.append(Member(member.file.without(*member.file.guesses.keys() - _EXITS_FIELDS), as_at, "exits"))
    exits, covered = [], min(lists, default=None)
    for member in sorted(dated, key=lambda member: member.as_at.last or date.max):
        days, usable_from = member.file.past_dates(*ENDINGS), None
        if covered and days.len() and days[0] > covered and not could_reach(days, covered + _DAY):
            reached = [day + _DAY for day in lists if covered < day < days[0] and could_reach(days, day + _DAY)]
            usable_from = min(reached, default=max(days[0].replace(day=1), covered + _DAY))
        exits.append(replace(member, usable_from=usable_from))
        covered = covered and max(covered, member.as_at.last or covered)
    return exits


def _dated_by_values(member: Member) -> Member:
    """A file with exits is at least as recent as its last one."""
    days = member.file.past_dates(*EVENTS)
    if member.as_at.source != "values" or days.is_empty() or not member.file.has_left(None).any():
        return member
    return replace(member, as_at=AsAt((days[-1],), "values"))


def _snapshots(members: Sequence[Member]) -> list[pl.DataFrame]:
    """The `id` of each row, and whether it `left`, at each known date in order."""
    frames = [
        pl.DataFrame({"id": policy_ids(member.file), "left": member.file.has_left(member.as_at.last)}).with_columns(
            as_at=member.file.dates("as_at") if member.as_at.source == "column" else member.as_at.last,
            exit=member.file.dates("death_date").fill_null(member.file.dates("exit_date")),
        )
        for member in members
        if member.as_at.days and "policy_id" in member.file.guesses
    ]
    return pl.concat(frames).drop_nulls("as_at").sort("as_at").partition_by("as_at") if frames else []


def _drop_old_exits(members: Sequence[Member]) -> bool:
    """Whether each file holds only the exits since the one before, where a whole history would repeat them."""
    steps = list(pairwise(_snapshots(members)))
    repeated = earlier = backdated = later = 0
    for old, new in steps:
        gone, left = old.filter("left"), new.filter("left")
        earlier += gone.height
        repeated += int(gone["id"].is_in(new["id"].implode()).sum())
        later += left.height
        backdated += int((left["exit"] <= old["as_at"][0]).sum())
    return bool(steps) and (2 * repeated <= earlier if earlier else 2 * backdated <= later)
