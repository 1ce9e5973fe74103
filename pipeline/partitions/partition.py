"""A part of a run's policies, and its files."""

import uuid
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import polars as pl

from pipeline.partitions.frames import column_names, read_frame, write_frame
from pipeline.settings.study import Settings
from pipeline.store.frames import FrameSchema, declared, name_of
from pipeline.store.records import Record
from pipeline.store.work import Work
from pipeline.tables.base import Table, conform

_RESULT = "result_"

Kind = Literal["chunks", "policies", "lives", "previous_ids"]
"""`chunks` are runs of rows as they were read. A part of `policies` holds every row of a range of policy ids, and
a part of `lives` every policy of its lives. `previous_ids` are runs of an earlier version's `policy_lives`."""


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

    def path(self, schema: FrameSchema | str) -> Path:
        """Where a frame lies."""
        return self.folder / f"{name_of(schema)}.parquet"

    def write(self, schema: FrameSchema | str, frame: pl.DataFrame) -> None:
        """Keep a frame for later steps."""
        self.folder.mkdir(parents=True, exist_ok=True)
        draft = self.folder / f"{uuid.uuid4().hex}.draft"
        write_frame(draft, declared(schema, frame), whole=name_of(schema).startswith(_RESULT))
        draft.replace(self.path(schema))

    def pass_on(self, schema: FrameSchema | str, frame: pl.DataFrame) -> None:
        """Keep a frame that this same step will read once. Where all the rows fit at once, it stays in memory."""
        if self.settings.dask_scheduler or self.work.get(PolicySizes).is_shuffled:
            self.write(schema, frame)
        else:
            self.work.passing[self.path(schema)] = declared(schema, frame)

    def has(self, schema: FrameSchema | str) -> bool:
        """Whether there is such a frame to read."""
        return self.path(schema) in self.work.passing or self.path(schema).exists()

    def read(self, schema: FrameSchema | str, columns: Sequence[str] | None = None) -> pl.DataFrame:
        """A frame kept earlier."""
        if (frame := self.work.passing.pop(self.path(schema), None)) is not None:
            return frame.select(columns) if columns else frame
        return read_frame(self.path(schema), columns)

    def columns(self, schema: FrameSchema | str) -> list[str]:
        """The names in a frame that was written."""
        return column_names(self.path(schema))

    def write_result(self, table: type[Table], frame: pl.DataFrame, groups: Sequence[str] = ()) -> None:
        """Validate this part's rows of a result table, for `gather_result`."""
        self.pass_on(_RESULT + table._name, conform(table, frame, groups))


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
    """The parts of a kind, in order. Those that were dealt no rows are left out."""
    return [Partition(work, kind, number, size) for number, size in enumerate(work.get(_SIZES[kind]).rows) if size]


def gather_result(work: Work, table: type[Table], partitions: Sequence[Partition]) -> None:
    """Put the parts' rows of a result table one below another, without holding them all."""
    paths = [partition.path(_RESULT + table._name) for partition in partitions]
    target = work.results / f"{table._name}.parquet"
    target.unlink(missing_ok=True)
    if paths[0] in work.passing:
        pl.concat(map(work.passing.pop, paths), rechunk=True).write_parquet(target)
        return
    pl.scan_parquet(paths, glob=False, hive_partitioning=False).sink_parquet(target)
    for path in paths:
        path.unlink()
