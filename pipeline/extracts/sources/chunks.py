"""A file cut into pieces of whole rows, each of which can be turned into text columns on its own."""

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

PIECE_BYTES = 4 << 20
_BYTES_PER_CELL, _LEAST_WIDTH = 4, 10

Kept = bytes | Path
Split = Callable[[bytes], tuple[list[pl.Series], pl.Series]]
"""A piece's bytes to its columns of trimmed text, and whether each row is malformed."""


def most_rows(width: int) -> int:
    """How many rows a piece may have, since even a blank cell takes memory."""
    return max(1, PIECE_BYTES // (_BYTES_PER_CELL * max(width, _LEAST_WIDTH)))


def opened(kept: Kept) -> BinaryIO:
    """What a shelf has kept, to read."""
    return kept.open("rb") if isinstance(kept, Path) else io.BytesIO(kept)


@dataclass(frozen=True)
class Piece:
    """Some rows, blank ones included."""

    kept: Kept
    size: int
    first_row: int
    rows: int
    is_quoted: bool
    left_out: tuple[int, ...] = ()
    """The numbers of those that are no data, such as total lines."""

    def content(self) -> bytes:
        with opened(self.kept) as file:
            return file.read()


@dataclass(frozen=True)
class Shelf:
    """Where a file's bytes are kept once they are hashed: in a folder, or else in memory."""

    folder: Path | None = None
    room: float = math.inf
    """The bytes of memory that a file may take if it has to be held whole."""

    def keep(self, chunks: Iterable[bytes]) -> Kept:
        if self.folder is None:
            return b"".join(chunks)
        path = self.folder / uuid.uuid4().hex
        try:
            with path.open("wb") as file:
                file.writelines(chunks)
        except OSError as error:
            # As an OSError it would be taken for a fault in reading the input.
            raise LifestudyError(
                f"{self.folder}: cannot keep a working copy of the input ({error.strerror})."
            ) from error
        return path

    def pieces(self, contents: Iterable[tuple[bytes, int]]) -> tuple[Piece, ...]:
        """Keep each run of bytes, given with its number of rows."""
        pieces, first_row = [], 1
        for content, rows in contents:
            pieces.append(Piece(self.keep([content]), len(content), first_row, rows, b'"' in content))
            first_row += rows
        return tuple(pieces)

    def refuse_beyond_room(self, needed: float, name: str, kind: str) -> None:
        """Stop at a file that can only be read whole, and needs more bytes than there is room for."""
        if needed > self.room:
            raise InputError(
                f"{name}: {kind} is read whole, and this one is too large for memory_limit. Save it as CSV or "
                "Parquet, which are read in blocks, or raise the limit."
            )


@dataclass(frozen=True)
class TextFile:
    """One file, with all that depends on its whole layout already settled."""

    heading: TextTable
    """Its table, without rows."""
    pieces: tuple[Piece, ...]
    split: Split
    order: tuple[int, ...] = ()
    """The columns to take, if they are to be in another file's order."""

    def table_of(self, piece: Piece) -> TextTable:
        """A piece's rows, less those that are blank or left out."""
        columns, malformed = self.split(piece.content())
        rows = pl.int_range(piece.first_row, piece.first_row + piece.rows, eager=True)
        if malformed.len() != piece.rows:
            raise InternalCheckError(f"{self.heading.name}: rows were miscounted from row {piece.first_row}.")
        columns = [columns[place] for place in self.order] or columns
        table = replace(self.heading, columns=columns, rows=rows, malformed=malformed).without_blank_rows()
        return table.where(~table.rows.is_in(piece.left_out)) if piece.left_out else table

    def tables(self, *, backwards: bool = False) -> Iterator[TextTable]:
        """The table of each piece that has rows."""
        tables = map(self.table_of, reversed(self.pieces) if backwards else self.pieces)
        return (table for table in tables if table.rows.len())

    def table(self) -> TextTable:
        """Every row."""
        return stacked(self.heading, list(self.tables()))

    def without(self, rows: pl.Series) -> "TextFile":
        """The file less the rows of these numbers, which are in order."""
        pieces = []
        for piece in self.pieces:
            start, stop = rows.search_sorted(pl.Series([piece.first_row, piece.first_row + piece.rows]))
            pieces.append(replace(piece, left_out=(*piece.left_out, *rows[start:stop])))
        return replace(self, pieces=tuple(pieces))


def packed(frame: pl.DataFrame) -> tuple[bytes, int]:
    """Columns as the content of a piece."""
    return frame.write_ipc(None, compat_level=pl.CompatLevel.oldest()).getvalue(), frame.height


def in_pieces(table: TextTable, shelf: Shelf) -> TextFile:
    """A table that had to be read whole, so that it need not be parsed whole too."""
    frame = table.frame().with_columns(malformed=table.malformed) if table.columns else pl.DataFrame()
    pieces = shelf.pieces(map(packed, frame.iter_slices(most_rows(frame.width))))
    return TextFile(stacked(table, []), pieces, _unpacked)


def _unpacked(content: bytes) -> tuple[list[pl.Series], pl.Series]:
    frame = pl.read_ipc(content)
    return trimmed(frame.drop("malformed")), frame["malformed"]
