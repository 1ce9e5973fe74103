"""The writing out of typed columns, such as a SAS file's, as text in one standard form."""

from datetime import date

import polars as pl

from pipeline.core.timeline import day_number
from pipeline.extracts.formats.zones import local_times
from pipeline.extracts.text import TextTable


def storage(column: pl.Series) -> pl.Series:
    """The values beneath an extension type."""
    return column.ext.storage() if isinstance(column.dtype, pl.BaseExtension) else column


def is_text(column: pl.Series) -> bool:
    """False for bytes that are not UTF-8. The whole column is then written in hexadecimal."""
    try:
        return column.dtype != pl.Binary or column.cast(pl.String).dtype == pl.String
    except pl.exceptions.PolarsError:
        return False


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
    places = (is_stored & text.str.contains(r"^-?\d+\.\d+$")).fill_null(False).arg_true()
    written = [f"{number.replace('.', '')}e-{len(number.partition('.')[2])}" for number in text[places]]
    return text.clone().scatter(places, pl.Series(written, dtype=pl.String))


def as_text(column: pl.Series) -> pl.Series:
    """Dates as ISO, and numbers with a decimal point."""
    column = storage(column)
    if not is_text(column):
        return column.bin.encode("hex")
    if column.dtype in (pl.Datetime, pl.Date):
        days = (local_times(column) if column.dtype == pl.Datetime else column).cast(pl.Date).cast(pl.Int32)
        real = days.clip(day_number(date.min), day_number(date.max))
        return real.cast(pl.Date).cast(pl.String).set((real != days).fill_null(False), "no date")
    if column.dtype.is_float():
        # Whole-number ids and codes become floats in a column that has blanks.
        return column.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    if column.dtype.is_decimal():
        # Oracle's and Spark's exports give ten decimals to ids, codes and dates as digits.
        return column.cast(pl.String).str.replace(r"\.0*$", "")
    if column.dtype == pl.Duration:
        return column.dt.to_string()
    return column.cast(pl.String)
