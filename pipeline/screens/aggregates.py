"""Counts of rows that are taken in each partition of the policies, and then added up."""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from polars import col

from pipeline.partitions.mapping import each_partition
from pipeline.partitions.partition import Partition, partitions_of
from pipeline.partitions.shuffle import clear, shuffle, shuffled_to
from pipeline.screens.rows import Rows, rows_by_extract
from pipeline.screens.schemas import PEOPLE
from pipeline.store.work import Work

_WIDEST_BINCOUNT = 2**20

Totals = dict[tuple[int, str], pl.DataFrame]
"""By the number of the extract, and the name of the aggregate."""


@dataclass(frozen=True)
class Aggregate:
    """Rows to be counted.

    The total has a row for each whole-number `value` selected, in order, with the number of `rows` and the number
    for which each other column is true. A column `people` holds hashes, each under one value, and gives their distinct
    number. Without a `value` the total is one row, and holds the sum of each column.
    """

    select: Callable[[Rows], pl.DataFrame]
    needs_dates: bool = False
    by_system: bool = False
    """Whether a system's extracts are counted together, under the last."""


def add_up(
    work: Work, aggregates: Mapping[str, Aggregate], columns: Sequence[str], extracts: Collection[int]
) -> Totals:
    """The totals for these extracts, from one reading of these columns."""
    partitions, totals = partitions_of(work, "policies"), Totals()
    for found in each_partition(_aggregate, partitions, aggregates=aggregates, columns=columns, extracts=extracts):
        _add(totals, found)
    # One person's policies can lie in many partitions, so each person is shuffled to one partition to be counted.
    if len(partitions) > 1 and any("people" in total.columns for total in totals.values()):
        for found in each_partition(_count_shuffled_people, partitions):
            _add(totals, found)
        clear(PEOPLE, partitions)
    return totals


def _add(totals: Totals, found: Totals) -> None:
    for key, counts in found.items():
        totals[key] = _summed(pl.concat([totals[key], counts], how="diagonal_relaxed")) if key in totals else counts


def _aggregate(
    partition: Partition, aggregates: Mapping[str, Aggregate], columns: Sequence[str], extracts: Collection[int]
) -> Totals:
    numbers = pl.Series([other.number for other in partitions_of(partition.work, "policies")])
    groups = defaultdict(list)
    for rows in rows_by_extract(partition, columns):
        for name, aggregate in aggregates.items():
            extract = rows.last_of_system if aggregate.by_system else rows.number
            if extract in extracts and (rows.dated or not aggregate.needs_dates):
                groups[extract, name].append(rows)
    found, people = Totals(), []
    for (extract, name), group in groups.items():
        selected = pl.concat(map(aggregates[name].select, group))
        if "value" in selected.columns:
            selected = selected.drop_nulls("value")
        if "people" in selected.columns and numbers.len() == 1:
            selected = selected.with_columns(col("people").is_first_distinct())
        elif "people" in selected.columns:
            people.append(selected.select("value", "people").with_columns(extract=extract, aggregate=pl.lit(name)))
            selected = selected.with_columns(people=False)
        found[extract, name] = _counted(selected)
    if people and (distinct := pl.concat(people).unique()).height:
        shuffle(partition, PEOPLE, distinct, numbers.gather(distinct["people"] % numbers.len()), numbers[-1] + 1)
    return found


def _counted(rows: pl.DataFrame) -> pl.DataFrame:
    if "value" not in rows.columns:
        return rows.select(pl.all().sum(), value=0, rows=pl.len())
    if rows.is_empty():
        return pl.DataFrame(schema=dict.fromkeys([*rows.columns, "rows"], pl.Int64))
    lowest, highest = rows.select(col("value").min(), highest=col("value").max()).row(0)
    if highest - lowest > _WIDEST_BINCOUNT:
        return _summed(rows.with_columns(rows=1).cast(pl.Int64))
    # Several times faster than grouping.
    places = rows["value"] - lowest
    counts = np.bincount(places.to_numpy())
    seen = np.flatnonzero(counts)
    flags = {
        flag.name: np.bincount(places.filter(flag).to_numpy(), minlength=counts.size)[seen]
        for flag in rows.drop("value")
    }
    return pl.DataFrame({"value": seen + lowest, "rows": counts[seen], **flags})


def _summed(counts: pl.DataFrame) -> pl.DataFrame:
    return counts.group_by("value").sum().sort("value")


def _count_shuffled_people(partition: Partition) -> Totals:
    people = shuffled_to(partition, PEOPLE, partitions_of(partition.work, "policies"))
    return {
        (extract, name): group.group_by("value").agg(col("people").n_unique().cast(pl.Int64))
        for (extract, name), group in (people.group_by("extract", "aggregate") if people.height else ())
    }
