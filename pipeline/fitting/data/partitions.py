"""A run's partitions of `lives` as one experience."""

import hashlib
import math
from collections.abc import Iterator, Sequence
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
from pipeline.fitting.data.experience import Experience, InForce, Reduction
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
class _Reader:
    """Reads a partition's spells as `Experience` describes them."""

    frame: FrameSchema
    cells: Integers
    """The run's cells that have any spell."""
    causes: Sequence[str]
    dated: bool
    age_offset: float

    def each(self, partitions: Sequence[Partition], reduction: Reduction, columns: Sequence[str]) -> Iterator[Any]:
        return each_partition(self._reduce, partitions, reduction=reduction, columns=columns)

    def _reduce(self, partition: Partition, reduction: Reduction, columns: Sequence[str]) -> Any:
        return reduction(self.read(partition, columns))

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
    every = partitions_of(work, "lives")
    found = pl.concat(each_partition(_summarise, every, model=model, frame=frame))
    partitions = [partition for partition, lives in zip(every, found["lives"], strict=True) if lives]
    cells, found_causes = (found[name].explode().drop_nulls().unique().sort() for name in ("cells", "causes"))
    dated, offset = found["dated"].all(), issue_age_offset(work.settings) * found["by_issue_age"].any()
    reader = _Reader(frame, cells.to_numpy(), model.decrements or found_causes.to_list(), dated, offset)
    causes, is_shared = model.decrements or [DEATH] * max(found_causes.len(), 1), found["several_policies"].any()
    named = work.read(CELLS).drop("cell")[cells]
    named.columns = list(work.settings.risk_factors)
    experience = Experience(
        partial(reader.each, partitions),
        *(named, reader.causes, int(found["lives"].sum()), dated, found["has_amounts"].all()),
        check_size=partial(_check_size, work, model),
        spill=(work.folder / "quantiles", memory_limit(work.settings) // 4),
        age_offset=offset,
        shared_causes=[place for place, name in enumerate(causes) if name == DEATH and is_shared],
        people=int(found["people"].sum()),
    )
    if not hold_lives:
        return experience
    # In an order that the partitions do not affect, so that a seed gives each life the same fate.
    spells = pl.concat(reader.read(partition, _HELD) for partition in partitions).sort("life_id", "unit", "start")
    spells = spells.with_columns(unit=pl.struct("life_id", "unit").rle_id())
    return replace(experience, spells=spells, in_force=_in_force(work, model, reader))


def _in_force(work: Work, model: Model, reader: _Reader) -> InForce:
    # Only simulations need these libraries.
    from pipeline.exposure.in_force import IN_FORCE_SPELLS, find_in_force
    from pipeline.exposure.left_out import rejected_survivors

    day, left_out = find_in_force(work, model.decrements)
    cells = work.read(CELLS).drop("cell")
    cells.columns = list(work.settings.risk_factors)
    offset = issue_age_offset(work.settings)
    reader = replace(reader, frame=IN_FORCE_SPELLS, cells=np.arange(cells.height), dated=False, age_offset=offset)
    spells = pl.concat(reader.read(partition, _HELD) for partition in partitions_of(work, "lives"))
    if not work.get(ExtractContents).has_amounts:
        spells = spells.with_columns(col("amount") * None)
    alive = rejected_survivors(work)
    return InForce(spells.sort("life_id", "unit"), cells, day, work.settings.study.end, left_out, alive)


def _summarise(partition: Partition, model: Model, frame: FrameSchema) -> pl.DataFrame:
    """One row of what a partition's spells hold."""
    if model.decrements:
        # Only here does fitting need the libraries of matching.
        from pipeline.exposure.observation import competing_spells

        partition.write(frame, competing_spells(partition, model.decrements))
    study = partition.settings.study
    by_policy = DEATH in model.decrements if model.decrements else study.decrement == DEATH and not study.by_life
    names = ["unit", "cell", "dated", "amount", "by_issue_age"]
    spells = partition.read(frame, names + ["cause"] * model.by_cause + ["life_id", "life_policies"] * by_policy)
    summary = spells.lazy().select(
        # A unit's spells are together.
        lives=col("unit").ne_missing(col("unit").shift()).sum().cast(pl.Int64),
        cells=col("cell").unique().implode(),
        causes=col("cause").unique().implode() if model.by_cause else pl.lit([], pl.List(pl.String)),
        dated=col("dated").all(),
        has_amounts=col("amount").null_count() == 0,
        by_issue_age=col("by_issue_age").any(),
        people=col("life_id").n_unique().cast(pl.Int64) if by_policy else 0,
        several_policies=(col("life_policies") > 1).any() if by_policy else False,
    )
    return summary.collect(engine="in-memory")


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
