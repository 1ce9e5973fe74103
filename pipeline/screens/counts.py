"""Counting rows in each part of the policies, and adding up the counts."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import polars as pl
from polars import col

from pipeline.core.timeline import day_number, shared_days
from pipeline.histories.calendar import Calendar
from pipeline.histories.schemas import HISTORY
from pipeline.partitions.mapping import each_partition
from pipeline.partitions.partition import Partition, partitions_of
from pipeline.partitions.shuffle import clear, shuffle, shuffled_to
from pipeline.screens.rows import HISTORY_COLUMNS, Rows
from pipeline.screens.schemas import PEOPLE
from pipeline.settings.study import Settings
from pipeline.store.work import Work
from pipeline.validation.verdicts import checked_rows

_WIDEST_COUNTED_IN_PLACE = 2**20

Totals = dict[tuple[int, str], pl.DataFrame]
"""By the number of the extract, and the name of the tally."""
_Counted = list[tuple[tuple[int, str], pl.DataFrame]]


@dataclass(frozen=True)
class Tally:
    """Rows to be counted.

    The total has a row for each whole-number `value` selected, in order, with the number of `rows` and the number
    for which each other column is true. A column of hashes called `person` gives the number of distinct `people`.
    Without a `value` the total is one row, and holds the sum of each column.
    """

    select: Callable[[Rows], pl.DataFrame]
    needs_dates: bool = False
    by_system: bool = False
    """Whether a system's extracts are counted together, under the last."""


def take_tallies(work: Work, tallies: Mapping[str, Tally], columns: Sequence[str], extracts: Collection[int]) -> Totals:
    """The totals for these extracts, from one reading of these columns."""
    partitions, totals = partitions_of(work, "policies"), Totals()
    # One person's policies can lie in many parts, so each person is dealt to one part to be counted.
    numbers = [partition.number for partition in partitions]
    for own in each_partition(
        _tally_part, partitions, tallies=tallies, columns=columns, extracts=extracts, numbers=numbers
    ):
        _add(totals, own)
    if len(partitions) > 1 and any("people" in total.columns for total in totals.values()):
        for own in each_partition(_count_dealt, partitions):
            _add(totals, own)
        clear(PEOPLE, partitions)
    return totals


def _add(totals: Totals, counted: _Counted) -> None:
    for key, counts in counted:
        totals[key] = _added(pl.concat([totals[key], counts], how="diagonal_relaxed")) if key in totals else counts


def _last_of_system(number: int, settings: Settings) -> int:
    systems = [extract.system or place for place, extract in enumerate(settings.extracts)]
    return max(place for place, system in enumerate(systems) if system == systems[number])


def _tally_part(
    partition: Partition,
    tallies: Mapping[str, Tally],
    columns: Sequence[str],
    extracts: Collection[int],
    numbers: list[int],
) -> _Counted:
    settings, found, people = partition.settings, [], []
    read = checked_rows(partition, ["extract", "dated", "accepted", "died", *columns])
    # The rows lie in the order of the extracts, so slices serve.
    starts = read["extract"].search_sorted(pl.Series(range(len(settings.extracts) + 1)), side="left")
    study, days = settings.study, Calendar.of(partition.work).observable_days()
    period = [(day_number(study.start), day_number(study.end) + 1)] if study.start and study.end else []
    needs_history = partition.has(HISTORY) and any(tally.by_system for tally in tallies.values())
    history = partition.read(HISTORY, HISTORY_COLUMNS) if needs_history else None
    for number, (start, stop) in enumerate(pairwise(starts)):
        resolved = None if history is None else history.filter(extract=number)
        rows = Rows(study, settings.extracts[number], read[start:stop], shared_days(days[number], period), resolved)
        for name, tally in tallies.items():
            extract = _last_of_system(number, settings) if tally.by_system else number
            if start == stop or extract not in extracts or (tally.needs_dates and not rows.dated):
                continue
            selected = _with_values(tally.select(rows))
            counts = _counted(selected.drop("person", strict=False))
            if "person" in selected.columns:
                counts = counts.with_columns(people=pl.lit(0, pl.Int64))
                if selected.height:
                    people.append(selected.select("value", "person", extract=extract, tally=pl.lit(name)))
            found.append(((extract, name), counts))
    if not people:
        return found
    if len(numbers) == 1:
        return found + _count_people(pl.concat(people))
    everyone = pl.concat(people).unique()
    shuffle(partition, PEOPLE, everyone, pl.Series(numbers).gather(everyone["person"] % len(numbers)), numbers[-1] + 1)
    return found


def _with_values(rows: pl.DataFrame) -> pl.DataFrame:
    return rows.drop_nulls("value") if "value" in rows.columns and rows["value"].has_nulls() else rows


def _counted(rows: pl.DataFrame) -> pl.DataFrame:
    if "value" not in rows.columns:
        sums = {column.name: [column.sum()] for column in rows}
        return pl.DataFrame({"value": [0], "rows": [rows.height], **sums})
    values = rows["value"].cast(pl.Int64).to_numpy()
    lowest, highest = (int(values.min()), int(values.max())) if values.size else (0, 0)
    if highest - lowest > _WIDEST_COUNTED_IN_PLACE:
        return _added(rows.with_columns(rows=1).select("value", "rows", *rows.drop("value").columns).cast(pl.Int64))
    # Several times faster than grouping.
    places = values - lowest
    counts = np.bincount(places)
    seen = np.flatnonzero(counts)
    flags = {
        flag.name: np.bincount(places[flag.arg_true().to_numpy()], minlength=counts.size)[seen]
        for flag in rows.drop("value")
    }
    return pl.DataFrame({"value": seen + lowest, "rows": counts[seen], **flags})


def _added(counts: pl.DataFrame) -> pl.DataFrame:
    return counts.group_by("value").sum().sort("value")


def _count_dealt(partition: Partition) -> _Counted:
    people = shuffled_to(partition, PEOPLE, partitions_of(partition.work, "policies"))
    return _count_people(people) if people.height else []


def _count_people(people: pl.DataFrame) -> _Counted:
    return [
        ((extract, name), own.group_by("value").agg(people=col("person").n_unique().cast(pl.Int64)))
        for (extract, name), own in people.partition_by("extract", "tally", as_dict=True).items()
    ]
