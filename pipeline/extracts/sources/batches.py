"""A file cut into batches of whole rows, each of which can be turned into text columns on its own."""

import io
import math
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

import polars as pl

from pipeline.core.errors import InputError, InternalCheckError, LifestudyError
from pipeline.extracts.text import TextTable, stacked, trimmed

BATCH_BYTES = 4 << 20
_BYTES_PER_CELL, _LEAST_WIDTH = 4, 10
# What Polars takes for each value of text, beyond its characters.
_BYTES_PER_VIEW = 16

Spooled = bytes | Path
Split = Callable[[bytes], tuple[list[pl.Series], pl.Series | None]]
"""A batch's bytes to its columns of trimmed text, and whether each row is malformed; None if no row can be."""
SplitNow = Callable[[bytes, int], pl.DataFrame | None]
"""A batch's bytes and number of rows to its columns, unless the rest of the file could change how it is read."""


def most_rows(width: int) -> int:
    """How many rows a batch may have, since even a blank cell takes memory."""
    return max(1, BATCH_BYTES // (_BYTES_PER_CELL * max(width, _LEAST_WIDTH)))


def opened(spooled: Spooled) -> BinaryIO:
    """Spooled bytes, opened for reading."""
    return spooled.open("rb") if isinstance(spooled, Path) else io.BytesIO(spooled)


@dataclass(frozen=True)
class Batch:
    """Some rows, blank ones included."""

    spooled: Spooled | pl.DataFrame
    """Their bytes; or their columns of trimmed text, if those were split at once and no row is malformed."""
    size: int
    first_row: int
    rows: int
    left_out: tuple[int, ...] = ()
    """The numbers of those that are no data, such as total lines."""

    def content(self) -> bytes:
        assert not isinstance(self.spooled, pl.DataFrame)
        with opened(self.spooled) as file:
            return file.read()


@dataclass
class Spool:
    """Where a file's bytes are kept once they are hashed: in a folder, or else in memory."""

    folder: Path | None = None
    room: float = math.inf
    """The bytes of memory that a file may take if it has to be held whole."""
    spare: float = 0
    """The bytes of memory left for batches that are held as columns, which saves writing and reading a copy."""
    spare_as_bytes: float = 0
    """Those left for batches that are held as they are, for a reader that splits only a few at a time."""

    def keep(self, buffers: Iterable[bytes]) -> Spooled:
        if self.folder is None:
            return b"".join(buffers)
        path = self.folder / uuid.uuid4().hex
        try:
            with path.open("wb") as file:
                file.writelines(buffers)
        except OSError as error:
            # As an OSError it would be taken for a fault in reading the input.
            raise LifestudyError(
                f"{self.folder}: cannot keep a working copy of the input ({error.strerror})."
            ) from error
        return path

    def batches(
        self, contents: Iterable[tuple[bytes, int]], split_now: SplitNow = lambda content, rows: None
    ) -> tuple[Batch, ...]:
        """Keep each run of bytes, given with its number of rows: as columns, while there is memory to spare."""
        batches, first_row = [], 1
        for content, rows in contents:
            frame = split_now(content, rows) if self.spare > 0 else None
            if frame is not None:
                self.spare -= len(content) + _BYTES_PER_VIEW * rows * frame.width
                batches.append(Batch(frame, len(content), first_row, rows))
            else:
                self.spare_as_bytes -= len(content)
                kept = content if self.spare_as_bytes >= 0 else self.keep([content])
                batches.append(Batch(kept, len(content), first_row, rows))
            first_row += rows
        return tuple(batches)

    def refuse_beyond_room(self, needed: float, name: str, kind: str) -> None:
        """Stop at a file that can only be read whole, and needs more bytes than there is room for."""
        if needed > self.room:
            raise InputError(
                f"{name}: {kind} is read whole, and this one is too large for memory_limit. Save it as CSV or "
                "Parquet, which are read in chunks, or raise the limit."
            )


@dataclass(frozen=True)
class TextFile:
    """One file, with all that depends on its whole layout already worked out."""

    heading: TextTable
    """Its table, without rows."""
    batches: tuple[Batch, ...]
    split: Split
    order: tuple[int, ...] = ()
    """The columns to take, if they are to be in another file's order."""
    rows_before: int = 0
    """What is added to the numbers of its rows, among the files of a pattern."""

    def table_of(self, batch: Batch) -> TextTable:
        """A batch's rows, less those that are blank or left out."""
        if isinstance(batch.spooled, pl.DataFrame):
            columns, malformed = batch.spooled.get_columns(), None
        else:
            columns, malformed = self.split(batch.content())
        rows = pl.int_range(batch.first_row, batch.first_row + batch.rows, eager=True)
        if any(column.len() != batch.rows for column in columns):
            raise InternalCheckError(f"{self.heading.name}: rows were miscounted from row {batch.first_row}.")
        columns = [columns[place] for place in self.order] or columns
        malformed = pl.repeat(False, batch.rows, eager=True) if malformed is None else malformed
        table = replace(self.heading, columns=columns, rows=rows, malformed=malformed).without_blank_rows()
        return table.where(~table.rows.is_in(batch.left_out)) if batch.left_out else table

    def tables(self, *, backwards: bool = False) -> Iterator[TextTable]:
        """The table of each batch that has rows."""
        tables = map(self.table_of, reversed(self.batches) if backwards else self.batches)
        return (table for table in tables if table.rows.len())

    def table(self) -> TextTable:
        """Every row."""
        return stacked(self.heading, list(self.tables()))

    def without(self, rows: pl.Series) -> "TextFile":
        """The file less the rows of these numbers, which are in order."""
        batches = []
        for batch in self.batches:
            start, stop = rows.search_sorted(pl.Series([batch.first_row, batch.first_row + batch.rows]))
            batches.append(replace(batch, left_out=(*batch.left_out, *rows[start:stop])))
        return replace(self, batches=tuple(batches))


def packed(frame: pl.DataFrame) -> tuple[bytes, int]:
    """Columns as the content of a batch."""
    return frame.write_ipc(None, compat_level=pl.CompatLevel.oldest()).getvalue(), frame.height


def in_batches(table: TextTable, spool: Spool) -> TextFile:
    """A table that had to be read whole, so that it need not be parsed whole too."""
    frame = table.frame()
    batches = spool.batches(map(packed, frame.iter_slices(most_rows(frame.width))))
    return TextFile(stacked(table, []), batches, _unpacked)


def _unpacked(content: bytes) -> tuple[list[pl.Series], None]:
    return trimmed(pl.read_ipc(content)), None
