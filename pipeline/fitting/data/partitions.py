"""A run's partitions of `lives` as one experience."""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import Integers
from pipeline.core.errors import InputError
from pipeline.core.statuses import DEATH
from pipeline.core.timeline import in_years
from pipeline.exposure.bases import issue_age_offset, with_exact_ages
from pipeline.exposure.schemas import SPELLS
from pipeline.extracts.records import ExtractContents
from pipeline.fitting.data.experience import Experience
from pipeline.lives.schemas import CELLS
from pipeline.partitions.mapping import each_partition
from pipeline.partitions.partition import Partition, partitions_of
from pipeline.partitions.sizing import BYTES_PER_ROW, memory_limit, rows_that_fit
from pipeline.settings.models import Model
from pipeline.store.frames import FrameSchema
from pipeline.store.work import Work

_TIMES = ("origin", "start", "stop")
_AGES = ("entry_age", "exit_age", "rated_age", "by_issue_age")
_HELD = ("life_id", "unit", "cell", "dated", "birth", *_TIMES, *_AGES, "amount", "cause", "in_force")


@dataclass(frozen=True)
class _Summary:
    lives: int
    cells: Integers
    causes: list[str]
    dated: bool
    has_amounts: bool
    by_issue_age: bool = False
    people: int = 0
    """Counted only where deaths are by policy."""
    has_several_policies: bool = False

    def __add__(self, other: "_Summary") -> "_Summary":
        return _Summary(
            self.lives + other.lives,
            np.union1d(self.cells, other.cells),
            sorted({*self.causes, *other.causes}),
            self.dated and other.dated,
            self.has_amounts and other.has_amounts,
            self.by_issue_age or other.by_issue_age,
            self.people + other.people,
            self.has_several_policies or other.has_several_policies,
        )


@dataclass(frozen=True)
class _Reader:
    """Reads a partition's spells as `Experience` describes them."""

    frame: FrameSchema
    cells: Integers
    """The run's cells that have any spell."""
    causes: Sequence[str]
    dated: bool
    age_offset: float

    def read(self, partition: Partition, columns: Sequence[str]) -> pl.DataFrame:
        spells = partition.read(self.frame, [name if name != "cause" or self.causes else "died" for name in columns])
        if "cell" in columns and self.cells[-1] >= self.cells.size:
            spells = spells.with_columns(cell=np.searchsorted(self.cells, spells["cell"].to_numpy()))
        if "entry_age" in columns:
            spells = with_exact_ages(spells, self.age_offset)
        if "cause" in columns:
            places = {name: place for place, name in enumerate(self.causes)}
            named = col("cause").replace_strict(places, default=None, return_dtype=pl.Int64)
            spells = spells.with_columns(cause=named if self.causes else pl.when("died").then(0))
        in_ticks = [name for name in _TIMES if name in columns and not self.dated]
        return spells.with_columns(pl.when("dated").then(name).otherwise(in_years(col(name))) for name in in_ticks)


def partitioned_experience(work: Work, model: Model, *, hold_lives: bool) -> Experience:
    """The spells that a model is fitted to. Only those held can be used once the work folder has gone."""
    if model.by_cause and not work.get(ExtractContents).has_causes:
        raise InputError(f"Model {model.name} is by_cause, but not every extract has a `cause`. Map that field.")
    frame = SPELLS
    if model.decrements:
        frame = SPELLS.numbered(hashlib.sha256(repr(model.decrements).encode()).hexdigest()[:16])
    partitions, found, every = [], _Summary(0, np.empty(0, np.int64), [], True, True), partitions_of(work, "lives")
    for partition, summary in zip(every, each_partition(_summarise, every, model=model, frame=frame), strict=True):
        partitions += [partition] * bool(summary.lives)
        found += summary
    offset = issue_age_offset(work.settings) * found.by_issue_age
    reader = _Reader(frame, found.cells, model.decrements or found.causes, found.dated, offset)
    causes = model.decrements or [DEATH] * max(len(found.causes), 1)
    named = work.read(CELLS).drop("cell")[found.cells]
    named.columns = list(work.settings.risk_factors)
    experience = Experience(
        lambda function, columns: each_partition(
            _reduce, partitions, reader=reader, reduction=function, columns=columns
        ),
        *(named, reader.causes, found.lives, found.dated, found.has_amounts),
        check_size=partial(_check_size, work, model),
        spill=(work.folder / "quantiles", memory_limit(work.settings) // 4),
        age_offset=offset,
        shared_causes=[place for place, name in enumerate(causes) if name == DEATH and found.has_several_policies],
        people=found.people,
    )
    if not hold_lives:
        return experience
    # In an order that the partitions do not affect, so that a seed gives each life the same fate.
    spells = pl.concat(reader.read(partition, _HELD) for partition in partitions).sort("life_id", "unit", "start")
    return replace(experience, spells=spells.with_columns(unit=pl.struct("life_id", "unit").rle_id()))


def _summarise(partition: Partition, model: Model, frame: FrameSchema) -> _Summary:
    if model.decrements:
        # Only here does fitting need the libraries of matching.
        from pipeline.exposure.observation import competing_spells

        partition.write(frame, competing_spells(partition, model.decrements))
    study = partition.settings.study
    by_policy = DEATH in model.decrements if model.decrements else study.decrement == DEATH and not study.by_life
    names = ["unit", "cell", "dated", "amount", "by_issue_age"]
    spells = partition.read(frame, names + ["cause"] * model.by_cause + ["life_id", "life_policies"] * by_policy)
    return _Summary(
        lives=int(np.count_nonzero(np.bincount(spells["unit"].to_numpy()))),
        cells=np.flatnonzero(np.bincount(spells["cell"].to_numpy())),
        causes=spells["cause"].drop_nulls().unique().to_list() if model.by_cause else [],
        dated=bool(spells["dated"].all()),
        has_amounts=not spells["amount"].has_nulls(),
        by_issue_age=bool(spells["by_issue_age"].any()),
        people=spells["life_id"].n_unique() if by_policy else 0,
        has_several_policies=by_policy and bool((spells["life_policies"] > 1).any()),
    )


def _reduce(
    partition: Partition, reader: _Reader, reduction: Callable[[pl.DataFrame], Any], columns: Sequence[str]
) -> Any:
    return reduction(reader.read(partition, columns))


def _check_size(work: Work, model: Model, size: int, cells: int) -> None:
    settings = work.settings
    excess = size - rows_that_fit(settings) * BYTES_PER_ROW
    if settings.memory_limit and excess > 0:
        raise InputError(
            f"{work.configuration.file}: model {model.name} has {cells:,} or more risk cells, and needs a count at "
            f'every distinct age in each. That does not fit in memory_limit = "{settings.memory_limit}". Band or round '
            "its numeric variables, round ages that have many decimals, use fewer factors, or raise the limit to "
            f'"{math.ceil((memory_limit(settings) + excess) / 1e8) / 10:g}GB" or more.'
        )
