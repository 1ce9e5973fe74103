"""Printing a table in the format that the user chose."""

import sys
from collections.abc import Sequence
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from flows.terminal.output import say, say_table
from pipeline.core.errors import InputError

if TYPE_CHECKING:
    import polars as pl


class Format(StrEnum):
    """How to print a table."""

    TABLE = "table"
    CSV = "csv"
    SPREADSHEET = "spreadsheet"


FormatOption = Annotated[
    Format, typer.Option("--format", help="csv is exact; spreadsheet is CSV in which no text can act as a formula.")
]
ROWS_SHOWN = 200


def print_frame(frame: "pl.DataFrame", form: Format) -> None:
    """Print every row as CSV, or the first rows as aligned columns."""
    import polars as pl

    from pipeline.store.spreadsheet import spreadsheet_csv

    if form == Format.TABLE:
        rows = frame.head(ROWS_SHOWN).cast({pl.Date: pl.String, pl.Datetime: pl.String}).rows()
        print_head(frame.columns, rows, frame.height)
        return
    try:
        text = frame.write_csv() if form == Format.CSV else spreadsheet_csv(frame)
    except pl.exceptions.PolarsError:
        raise InputError("CSV cannot hold a list, struct or interval. Cast that column to VARCHAR.") from None
    sys.stdout.buffer.write(text.encode())
    sys.stdout.buffer.flush()


def print_head(headers: Sequence[str], rows: Sequence[Sequence[object]], total: int) -> None:
    """Print the first of `total` rows as aligned columns."""
    say_table(headers, rows)
    if total > len(rows):
        say(f"The first {len(rows)} of {total:,} rows. --format csv prints them all.")
