"""A partition's cover to its spells, step by step."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import polars as pl
from polars import col

from pipeline.core.neighbours import is_first
from pipeline.core.statuses import DEATH
from pipeline.core.timeline import FOREVER
from pipeline.exposure.biases import measure_histories, measure_later_policies
from pipeline.exposure.claims import with_claims
from pipeline.exposure.endings import with_endings
from pipeline.exposure.reconciliation import Counts, count_outcomes
from pipeline.exposure.reporting import with_reported_to
from pipeline.exposure.roll_forward import daily_movements
from pipeline.exposure.segments import value_changes
from pipeline.exposure.selection import with_origins
from pipeline.exposure.spells import cut_by_life, finish_spells, life_spells, observed_segments, policy_spells
from pipeline.exposure.window import with_window
from pipeline.histories.calendar import Calendar
from pipeline.lives.cover import with_cover
from pipeline.lives.schemas import COVER
from pipeline.lives.stage import cover_of
from pipeline.partitions.partition import Partition
from pipeline.settings.study import Study


class Totals(NamedTuple):
    """What is counted on the way to a partition's spells. It all adds across partitions."""

    counts: Counts
    units: int
    movements: pl.DataFrame
    biases: Counter[str]
    part_years: Counter[str]


def observe(partition: Partition, by_policy_year: bool) -> tuple[pl.DataFrame, Totals]:
    """The spells of the study's decrement and unit."""
    study = partition.settings.study
    cover, calendar = cover_of(partition), Calendar.of(partition.work)
    changes = value_changes(cover)
    movements = daily_movements(cover, changes, calendar.last_snapshots())
    cover, windowed, segments = _observed(cover, changes, calendar, [study.decrement], by_life=study.by_life)
    counts, segments = count_outcomes(windowed, segments, study), _included(segments, cover)
    del windowed, changes
    biases = measure_histories(segments, cover, calendar)
    if study.by_life:
        alone, cut = cut_by_life(segments, cover)
        biases.update(measure_later_policies(alone, cut, cover, by_policy_year))
        frames = life_spells(alone, cut)
        del alone, cut
    else:
        frames = policy_spells(segments, cover, [study.decrement], study)
    if "claim_amount" not in cover.columns:
        segments = segments.clear()
    spells = with_claims(finish_spells(frames, cover, study), segments, cover)
    return spells, Totals(counts, spells.select(is_first("unit").sum()).item(), movements, biases, Counter())


def competing_spells(partition: Partition, decrements: Sequence[str]) -> pl.DataFrame:
    """A partition's spells by policy that any of these statuses can end, with the status as their `cause`."""
    calendar = Calendar.of(partition.work)
    return spells_of(*observed_under(cover_of(partition), calendar, decrements), calendar.settings.study, decrements)


def observed_under(
    cover: pl.DataFrame, calendar: Calendar, decrements: Sequence[str]
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The cover and its segments under the calendar's study. With `decrements` they are by policy, and compete."""
    study = calendar.settings.study
    if decrements:
        cover = with_cover(cover, decrements, study).with_columns(unit="policy", cause="status")
    by_life = study.by_life and not decrements
    cover, _, segments = _observed(
        cover, value_changes(cover), calendar, decrements or [study.decrement], by_life=by_life
    )
    return cover, segments


def spells_of(cover: pl.DataFrame, segments: pl.DataFrame, study: Study, decrements: Sequence[str]) -> pl.DataFrame:
    """The spells of what `observed_under` gives."""
    segments = _included(segments, cover)
    if study.by_life and not decrements:
        frames = life_spells(*cut_by_life(segments, cover))
    else:
        frames = policy_spells(segments, cover, decrements or [study.decrement], study)
    return with_claims(finish_spells(frames, cover, study), segments, cover)


def _observed(
    cover: pl.DataFrame, changes: pl.DataFrame, calendar: Calendar, decrements: Sequence[str], *, by_life: bool
) -> tuple[pl.DataFrame, pl.DataFrame, pl.DataFrame]:
    """The cover with its endings and origins, the same in its windows, and its segments."""
    study = calendar.settings.study
    gross = study.reinstatements == "gross" and list(decrements) != [DEATH]
    cover = with_endings(cover, decrements, by_life=by_life, gross=gross)
    if study.late_reporting:
        cover = with_reported_to(cover, calendar)
    windowed = with_window(cover, study, calendar.observable_days())
    return with_origins(cover), windowed, observed_segments(windowed, changes)


def _included(segments: pl.DataFrame, cover: pl.DataFrame) -> pl.DataFrame:
    return segments if cover["included"].all() else segments.filter(cover["included"].gather(segments["place"]))


def observable_until(partition: Partition, spells: pl.DataFrame) -> pl.DataFrame:
    """For each dated death, when the study, an excluded period or the life's extracts would have ended observation."""
    calendar, deaths = Calendar.of(partition.work), spells.filter("died", "dated").select("unit", "stop")
    cover = partition.read(COVER).filter(col("unit").is_in(deaths["unit"].implode())).drop("stop")
    rows = deaths.join(with_window(cover, partition.settings.study, calendar.observable_days()), on="unit")
    rows = rows.filter(col("period_start") < col("stop"), col("stop") <= col("period_stop"))
    known = pl.max_horizontal(
        col("as_at").fill_null(FOREVER), pl.lit(pl.Series(calendar.last_snapshots())).gather("extract")
    )
    return (
        rows.with_columns(known=known)
        .group_by("unit", "stop")
        .agg(until=pl.min_horizontal("period_stop", col("known") + 1).max())
    )
