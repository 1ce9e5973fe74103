"""Parquet and SAS files, whose typed columns are written out as text in one standard form."""

import io
from collections.abc import Collection, Iterator
from datetime import date
from functools import partial

import polars as pl

from pipeline.errors import InputError, missing_package
from pipeline.extracts import pieces
from pipeline.extracts.day_counts import counted_dates
from pipeline.extracts.pieces import Kept, Shelf, TextFile, most_rows, opened, packed
from pipeline.extracts.text import TextTable, trimmed
from pipeline.settings.base import fold_header
from pipeline.settings.sources import Source
from pipeline.timeline import day_number

PARQUET = b"PAR1"
SAS_TRANSPORT = b"HEADER RECORD*******LIB"
SAS_DATA_SET = bytes(12) + b"\xc2\xea\x81\x60"
_TRANSPORT_RECORD = 80
_PAGE_BYTES = 1 << 16


def read_parquet(kept: Kept, name: str, wanted: Collection[str], shelf: Shelf) -> TextFile:
    """A Parquet file, a few pages at a time. Columns of lists or records are left out."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    not_text: set[str] = set()

    def contents(file: pq.ParquetFile, plain: pl.DataFrame) -> Iterator[tuple[bytes, int]]:
        size = sum(file.metadata.row_group(number).total_byte_size for number in range(file.num_row_groups))
        most = min(most_rows(plain.width), 1 + pieces.PIECE_BYTES * file.metadata.num_rows // max(size, 1))
        for batch in file.iter_batches(most, columns=plain.columns, use_threads=False) if plain.width else ():
            frame = pl.DataFrame(batch).select(plain.columns)
            not_text.update(column.name for column in frame if not _is_text(_storage(column)))
            yield packed(frame)

    try:
        with opened(kept) as stream:
            # In nanoseconds, the old kind of timestamp would wrap round after the year 2262.
            file = pq.ParquetFile(stream, buffer_size=_PAGE_BYTES, pre_buffer=False, coerce_int96_timestamp_unit="us")
            empty = pl.DataFrame(file.schema_arrow.empty_table())
            for column in empty:
                if column.dtype.is_nested() and fold_header(column.name) in wanted:
                    raise InputError(
                        f"{name}: the column {column.name} holds lists or records. Export it as plain values."
                    )
            plain = pl.DataFrame([column for column in empty if not column.dtype.is_nested()])
            kept_pieces = shelf.pieces(contents(file, plain))
    except (pa.ArrowException, pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError, ValueError):
        raise InputError(f"{name}: the Parquet file is cut short or damaged. Export it again.") from None
    return TextFile(text_table(name, plain.get_columns(), 0), kept_pieces, partial(_split, not_text=not_text))


def _split(content: bytes, not_text: Collection[str]) -> tuple[list[pl.Series], pl.Series]:
    frame = pl.read_ipc(content)
    texts = [
        (_storage(column).bin.encode("hex") if column.name in not_text else as_text(column)).alias(str(place))
        for place, column in enumerate(frame)
    ]
    return trimmed(pl.DataFrame(texts)), pl.repeat(False, frame.height, eager=True)


def _storage(column: pl.Series) -> pl.Series:
    return column.ext.storage() if isinstance(column.dtype, pl.BaseExtension) else column


def _is_text(column: pl.Series) -> bool:
    """False for bytes that are not UTF-8. The whole column is then written in hexadecimal."""
    try:
        return column.dtype != pl.Binary or column.cast(pl.String).dtype == pl.String
    except pl.exceptions.PolarsError:
        return False


def read_sas(content: bytes, source: Source) -> TextTable:
    """A SAS data set or transport file."""
    try:
        import pyreadstat
    except ImportError:
        raise missing_package(f"The SAS file {source.path}", "pyreadstat") from None
    is_transport = content.startswith(SAS_TRANSPORT)
    if is_transport and content.count(b"HEADER RECORD*******MEMB") > 1:
        raise InputError(f"{source.path}: the transport file holds several data sets. Export one to a file.")
    damaged = InputError(
        f"{source.path}: the SAS file is cut short or damaged, or needs an `encoding`. Set it, or export again."
    )
    if is_transport and len(content) % _TRANSPORT_RECORD:
        raise damaged
    read = pyreadstat.read_xport if is_transport else pyreadstat.read_sas7bdat
    try:
        frame, about = read(io.BytesIO(content), encoding=source.encoding, output_format="polars")
        # These formats show a time as a date, and its seconds would be taken for days.
        if times := [name for name, form in about.original_variable_types.items() if (form or "").startswith("DT")]:
            seconds, _ = read(
                io.BytesIO(content), usecols=times, output_format="polars", disable_datetime_conversion=True
            )
            frame = frame.with_columns(
                counted_dates((own / 86_400).cast(pl.String), "sas").alias(own.name) for own in seconds
            )
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError):
        raise damaged from None
    return text_table(source.path, frame.get_columns(), frame.height)


def text_table(name: str, columns: list[pl.Series], height: int) -> TextTable:
    """Typed columns as text, with a note of which were dates or numbers."""
    return TextTable(
        name=name,
        headers=[column.name for column in columns],
        columns=[as_text(column) for column in columns],
        rows=pl.int_range(1, height + 1, eager=True),
        malformed=pl.repeat(False, height, eager=True),
        stored_dates=frozenset(index for index, column in enumerate(columns) if column.dtype.is_temporal()),
        stored_numbers=frozenset(index for index, column in enumerate(columns) if column.dtype.is_numeric()),
    )


def as_text(column: pl.Series) -> pl.Series:
    """Dates as ISO, and numbers with a decimal point."""
    column = _storage(column)
    if not _is_text(column):
        return column.bin.encode("hex")
    if column.dtype in (pl.Datetime, pl.Date):
        days = column.cast(pl.Date).cast(pl.Int32)
        real = days.clip(day_number(date.min), day_number(date.max))
        return real.cast(pl.Date).cast(pl.String).set((real != days).fill_null(False), "no date")
    if column.dtype.is_float():
        # Whole-number ids and codes become floats in a column that has blanks.
        return column.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    if column.dtype == pl.Duration:
        return column.dt.to_string()
    return column.cast(pl.String)
