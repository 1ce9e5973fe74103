"""A part of a run's policies, and its files."""

import uuid
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import polars as pl

from pipeline.partitions.frames import column_names, read_frame, write_frame
from pipeline.settings.study import Settings
from pipeline.store.work import Work
from pipeline.tables.base import Table, conform

_RESULT = "result_"

Kind = Literal["blocks", "policies", "lives", "previous_ids"]
"""`blocks` are runs of rows as they were read. A part of `policies` holds every row of a range of policy ids, and
a part of `lives` every policy of its lives. `previous_ids` are runs of an earlier version's `policy_lives`."""


@dataclass(frozen=True)
class Part:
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

    def path(self, name: str) -> Path:
        """Where a frame lies."""
        return self.folder / f"{name}.parquet"

    def write(self, name: str, frame: pl.DataFrame) -> None:
        """Keep a frame for later steps."""
        self.folder.mkdir(parents=True, exist_ok=True)
        draft = self.folder / f"{uuid.uuid4().hex}.draft"
        write_frame(draft, frame, whole=name.startswith(_RESULT))
        draft.replace(self.path(name))

    def pass_on(self, name: str, frame: pl.DataFrame) -> None:
        """Keep a frame that this same step will read once. Where all the rows fit at once, it stays in memory."""
        if self.settings.dask_scheduler or self.work.notes()["dealt_by_policy"]:
            self.write(name, frame)
        else:
            self.work.passing[self.path(name)] = frame

    def has(self, name: str) -> bool:
        """Whether there is such a frame to read."""
        return self.path(name) in self.work.passing or self.path(name).exists()

    def read(self, name: str, columns: Sequence[str] | None = None) -> pl.DataFrame:
        """A frame kept earlier."""
        if (frame := self.work.passing.pop(self.path(name), None)) is not None:
            return frame.select(columns) if columns else frame
        return read_frame(self.path(name), columns)

    def columns(self, name: str) -> list[str]:
        """The names in a frame that was written."""
        return column_names(self.path(name))

    def write_result(self, table: type[Table], frame: pl.DataFrame, groups: Sequence[str] = ()) -> None:
        """Validate this part's rows of a result table, for `gather_result`."""
        self.pass_on(_RESULT + table._name, conform(table, frame, groups))


def note_parts(work: Work, kind: Kind, sizes: Iterable[int]) -> list[Part]:
    """Settle how many rows each part of a kind has, and return those that have any."""
    work.note(f"rows_in_{kind}", [int(size) for size in sizes])
    return parts_of(work, kind)


def parts_of(work: Work, kind: Kind) -> list[Part]:
    """The parts of a kind, in order. Those that were dealt no rows are left out."""
    return [Part(work, kind, number, size) for number, size in enumerate(work.notes()[f"rows_in_{kind}"]) if size]


def gather_result(work: Work, table: type[Table], parts: Sequence[Part]) -> None:
    """Put the parts' rows of a result table one below another, without holding them all."""
    paths = [part.path(_RESULT + table._name) for part in parts]
    target = work.results / f"{table._name}.parquet"
    target.unlink(missing_ok=True)
    if paths[0] in work.passing:
        pl.concat(map(work.passing.pop, paths), rechunk=True).write_parquet(target)
        return
    pl.scan_parquet(paths, glob=False, hive_partitioning=False).sink_parquet(target)
    for path in paths:
        path.unlink()
