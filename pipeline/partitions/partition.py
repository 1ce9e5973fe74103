"""A partition of a run's policies, and its files."""

import threading
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import polars as pl

from pipeline.partitions.frames import RESULT, column_names, read_frame, write_frame
from pipeline.partitions.sizing import partition_count, refuse_unless_fits
from pipeline.settings.study import Settings
from pipeline.store.frames import FrameSchema
from pipeline.store.memory import Memory
from pipeline.store.records import Record
from pipeline.store.work import Work

if TYPE_CHECKING:
    from pipeline.tables.base import Table

_holding = threading.Lock()

Kind = Literal["chunks", "policies", "lives", "previous_ids"]
"""`chunks` are runs of rows as they were read. A partition of `policies` holds every row of a range of policy ids,
and one of `lives` every policy of its lives. `previous_ids` are runs of an earlier version's `policy_lives`."""


@dataclass(frozen=True)
class Partition:
    """A subfolder of the work folder. Its files appear whole, so a task that is killed can be run again."""

    work: Work
    kind: Kind
    number: int
    rows: int = 0
    """How many it was given, by which its need of memory is judged."""

    @property
    def settings(self) -> Settings:
        return self.work.settings

    @property
    def folder(self) -> Path:
        return self.work.folder / self.kind / f"{self.number:05d}"

    def path(self, schema: FrameSchema) -> Path:
        """Where a frame lies."""
        return self.folder / f"{schema.name}.parquet"

    def write(self, schema: FrameSchema, frame: pl.DataFrame) -> None:
        """Keep a frame for later steps: in memory while the whole study fits there, and otherwise in a file."""
        self._keep(self.path(schema), schema.check(frame))

    def _keep(self, path: Path, frame: pl.DataFrame) -> None:
        memory = self.work.memory
        with _holding:
            if memory.is_on:
                memory.hold(path, frame)
                if not self._study_fits():
                    _spill(memory)
                return
        write_frame(path, frame)

    def _study_fits(self) -> bool:
        """Until the policies are counted, the rows read so far must tell."""
        if sizes := self.work.find(PolicySizes):
            return not sizes.is_shuffled
        rows = sum(frame.height for frame in list(self.work.memory.frames.values()))
        return partition_count(self.settings, rows) == 1

    def pass_on(self, schema: FrameSchema, frame: pl.DataFrame) -> None:
        """Keep a frame that this same step will read once."""
        self.write(schema, frame)
        self.work.memory.read_once.add(self.path(schema))

    def has(self, schema: FrameSchema) -> bool:
        """Whether there is such a frame to read."""
        return self.path(schema) in self.work.memory.frames or self.path(schema).exists()

    def read(self, schema: FrameSchema, columns: Sequence[str] | None = None) -> pl.DataFrame:
        """A frame kept earlier, or some of its columns."""
        path, memory = self.path(schema), self.work.memory
        with _holding:
            frame = memory.frames.get(path)
            if path in memory.read_once:
                memory.drop(path)
        if frame is None:
            return read_frame(path, columns)
        return frame.select(columns) if columns else frame.clone()

    def columns(self, schema: FrameSchema) -> list[str]:
        """The names in a frame kept earlier."""
        frame = self.work.memory.frames.get(self.path(schema))
        return column_names(self.path(schema)) if frame is None else frame.columns

    def remove(self, schema: FrameSchema) -> None:
        """Let go of a frame that nothing will read again."""
        self.work.remove(self.path(schema))

    def write_result(self, table: "type[Table]", frame: pl.DataFrame, groups: Sequence[str] = ()) -> None:
        """Validate this partition's rows of a result table, for `gather_result`."""
        from pipeline.tables.base import conform  # Pandera is imported while the extracts are read.

        self._keep(self.folder / f"{RESULT}{table._name}.parquet", conform(table, frame, groups))


def _spill(memory: Memory) -> None:
    """Put every frame in its file, and hold no more."""
    memory.is_on = False
    for path, frame in list(memory.frames.items()):
        write_frame(path, frame)
        memory.drop(path)


class Sizes(Record):
    """How many rows each partition of one kind has."""

    rows: list[int]


class ChunkSizes(Sizes):
    """Those of `chunks`."""


class PolicySizes(Sizes):
    """Those of `policies`."""

    @property
    def is_shuffled(self) -> bool:
        """A single partition reads the blocks where they lie."""
        return len(self.rows) > 1


class LifeSizes(Sizes):
    """Those of `lives`."""


class PreviousIdSizes(Sizes):
    """Those of `previous_ids`."""


_SIZES: dict[Kind, type[Sizes]] = {
    "chunks": ChunkSizes,
    "policies": PolicySizes,
    "lives": LifeSizes,
    "previous_ids": PreviousIdSizes,
}


def record_partitions(work: Work, kind: Kind, sizes: Iterable[int]) -> list[Partition]:
    """Record how many rows each partition of a kind has, and return those that have any."""
    work.put(_SIZES[kind](rows=[int(size) for size in sizes]))
    return partitions_of(work, kind)


def partitions_of(work: Work, kind: Kind) -> list[Partition]:
    """The partitions of a kind, in order. Those that have no rows are left out."""
    return [Partition(work, kind, number, size) for number, size in enumerate(work.get(_SIZES[kind]).rows) if size]


def check_partitions(work: Work, kind: Kind, sizes: Iterable[int], crowded: str) -> list[Partition]:
    """Record the partitions' sizes. `crowded` says why one partition could be much larger than was meant."""
    settings, partitions = work.settings, record_partitions(work, kind, sizes)
    largest = max(partition.rows for partition in partitions)
    cause = f"partitions = {settings.partitions}, or because {crowded}" if settings.partitions else crowded
    what = f"{largest:,} rows must be worked together, because {cause}"
    refuse_unless_fits(work, largest, what, "Remove the cause")
    return partitions


def gather_result(work: Work, table: "type[Table]", partitions: Sequence[Partition]) -> None:
    """Put the partitions' rows of a result table one below another. Those in files are never all held at once."""
    paths = [partition.folder / f"{RESULT}{table._name}.parquet" for partition in partitions]
    if work.memory.is_on:
        work.write_conformed(table, [work.memory.frames[path] for path in paths])
    else:
        work.remove(work.result_path(table))
        rows = pl.scan_parquet(paths, glob=False, hive_partitioning=False)
        rows.sink_parquet(work.result_path(table), compression_level=1)
    for path in paths:
        work.remove(path)
