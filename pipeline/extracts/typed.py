"""SAS files, and the writing out of typed columns as text in one standard form."""

import io
from datetime import date

import polars as pl

from pipeline.errors import InputError, missing_package
from pipeline.extracts.day_counts import counted_dates
from pipeline.extracts.text import TextTable
from pipeline.settings.sources import Source
from pipeline.timeline import day_number

SAS_TRANSPORT = b"HEADER RECORD*******LIB"
SAS_DATA_SET = bytes(12) + b"\xc2\xea\x81\x60"
_TRANSPORT_RECORD = 80


def storage(column: pl.Series) -> pl.Series:
    """The values beneath an extension type."""
    return column.ext.storage() if isinstance(column.dtype, pl.BaseExtension) else column


def is_text(column: pl.Series) -> bool:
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


def without_point(text: pl.Series, is_stored: pl.Series) -> pl.Series:
    """Among text with decimal commas, a stored 833.333 is written 833333e-3, which has only one reading."""
    own = (is_stored & text.str.contains(r"^-?\d+\.\d+$")).fill_null(False).arg_true()
    written = [f"{number.replace('.', '')}e-{len(number.partition('.')[2])}" for number in text[own]]
    return text.clone().scatter(own, pl.Series(written, dtype=pl.String))


def as_text(column: pl.Series) -> pl.Series:
    """Dates as ISO, and numbers with a decimal point."""
    column = storage(column)
    if not is_text(column):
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
