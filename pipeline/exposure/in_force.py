"""The lives in force when the study ends, whatever its ages and excluded periods, and those that cannot be valued."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date

import polars as pl
from polars import col

from pipeline.core.neighbours import is_first, is_last
from pipeline.core.statuses import IN_FORCE
from pipeline.core.timeline import as_date, day_number
from pipeline.exposure.observation import observed_under, spells_of
from pipeline.exposure.schemas import SPELLS
from pipeline.exposure.spells import with_values
from pipeline.histories.calendar import Calendar
from pipeline.histories.rows import ending
from pipeline.lives.stage import cover_of
from pipeline.partitions.mapping import map_partitions
from pipeline.partitions.partition import Partition, partitions_of
from pipeline.store.work import Work

IN_FORCE_SPELLS = SPELLS.numbered("in_force")
"""The last spell of each unit that is in force on the valuation date."""


def find_in_force(work: Work, decrements: Sequence[str]) -> tuple[date | None, pl.DataFrame]:
    """Write each partition's `IN_FORCE_SPELLS`. `decrements` are a model's, if it has its own.

    Returns the valuation date, and a row for each open policy left out: its `life_id`, `amount`, whether `where` has it
    `included`, and when it was last seen, as a `stop` that is null if it never was.
    """
    partitions, day = partitions_of(work, "lives"), work.settings.study.end
    if day:
        stops = pl.concat(map_partitions(_known_until, partitions, decrements=decrements))
        day = _valuation_date(stops.group_by("stop").sum()) or day
    return day, pl.concat(map_partitions(_write_in_force, partitions, decrements=decrements, day=day))


def _valuation_date(stops: pl.DataFrame) -> date | None:
    """The day on which most open policies were last seen, or if there is no such day the last on which any was."""
    most = stops.filter(2 * col("len") > col("len").sum())
    chosen = most if most.height else stops
    return as_date(int(chosen["stop"].to_numpy().max()) - 1) if chosen.height else None


def _unlimited(partition: Partition, day: date | None) -> Calendar:
    calendar = Calendar.of(partition.work)
    study = calendar.settings.study.model_copy(update={"min_age": None, "max_age": None, "exclude": [], "end": day})
    return replace(calendar, settings=calendar.settings.model_copy(update={"study": study}))


def _cover_at_close(partition: Partition, day: date | None) -> pl.DataFrame:
    """A file speaks for the end of its day. A study observes what it first shows from the next, but it is valued."""
    cover = cover_of(partition)
    if day is None:
        return cover
    is_closing = (col("as_at") == day_number(day)) & (col("entry") <= col("as_at"))
    return cover.with_columns(
        col(name) - (is_closing & (col(name) == col("as_at") + 1)).fill_null(False)
        for name in ("observed_from", "start", "describes_from")
    )


def _open_policies(cover: pl.DataFrame, segments: pl.DataFrame, day: date | None) -> pl.DataFrame:
    """Each policy begun by that day that no exit or death has ended, with the `stop` of its last segment, if any."""

    def by_then(time: pl.Expr) -> pl.Expr:
        return ~col("dated") | (time <= day_number(day) if day else False)

    last = segments.filter(is_last("policy")).select("policy", "place", "stop")
    unseen = cover.filter(by_then(col("entry"))).join(last, on="policy", how="anti").sort("policy", "as_at", "place")
    last = pl.concat([last, unseen.filter(is_first("policy")).select("policy", "place")], how="diagonal")
    last = with_values(last, cover, "life", "life_id", "amount", "included", "dated")
    deaths = cover.filter(col("death").is_not_null(), by_then(col("death")))
    exits = cover.filter(col("status") != IN_FORCE, by_then(ending)).select("policy", time=ending)
    ended = exits.join(last.select("policy", "stop"), on="policy").filter(
        (col("time") >= col("stop") - 1).fill_null(True)
    )
    # Cover that moves to a new policy of the same life, as from one system to the next, is not lost.
    moved = with_values(segments.filter(is_first("policy")), cover, "life").select("life", stop="start")
    last = last.join(deaths.select("life"), on="life", how="anti").join(ended, on="policy", how="anti")
    return last.join(moved, on=["life", "stop"], how="anti")


def _known_until(partition: Partition, decrements: Sequence[str]) -> pl.DataFrame:
    day = partition.settings.study.end
    cover, segments = observed_under(cover_of(partition), _unlimited(partition, day), decrements)
    return _open_policies(cover, segments, day).filter("dated", "included").drop_nulls("stop").group_by("stop").len()


def _write_in_force(partition: Partition, decrements: Sequence[str], day: date | None) -> pl.DataFrame:
    calendar = _unlimited(partition, day)
    cover, segments = observed_under(_cover_at_close(partition, day), calendar, decrements)
    spells = spells_of(cover, segments, calendar.settings.study, decrements)
    partition.write(IN_FORCE_SPELLS, spells.filter("in_force"))
    is_unseen = col("stop").is_null() | (col("dated") & (col("stop") <= day_number(day) if day else False))
    # Of those not seen on the day, only the ones that the study is about are missed.
    left_out = _open_policies(cover, segments, day).filter(col("included") == is_unseen)
    return left_out.select("life_id", "amount", "included", "stop")
