"""CSV and workbooks for spreadsheets, in which text stays text."""

import io
import math
import re
from typing import Any

import polars as pl

from pipeline.core.errors import InputError

_FORMULA = r"^(\s*[=+\-@]|[\t\r])"


def guarded(text: str) -> str:
    """With an apostrophe before it, if a spreadsheet would run it as a formula."""
    return re.sub(_FORMULA, r"'\1", text)


def spreadsheet_csv(frame: pl.DataFrame) -> str:
    """The frame as CSV, with its text `guarded`."""
    texts = pl.col(pl.String, pl.Categorical, pl.Enum).cast(pl.String)
    return frame.with_columns(texts.str.replace(_FORMULA, "'${1}")).rename(guarded).write_csv()


def write_cell(sheet: Any, row: int, column: int, value: Any, style: Any) -> None:
    """Write to an XlsxWriter sheet. Text is never a formula, a link or a number."""
    if isinstance(value, bool):
        sheet.write_boolean(row, column, value)
    elif isinstance(value, int | float) and math.isfinite(value):
        sheet.write_number(row, column, value, style)
    elif isinstance(value, str) and value.startswith("<r>") and value.endswith("</r>"):
        # XlsxWriter would take this for its own rich-text markup, and write it unescaped.
        sheet.write_rich_string(row, column, value[:1], value[1:2], value[2:], style)
    elif value is not None and value != "":
        sheet.write_string(row, column, str(value), style)


def spreadsheet_workbook(frame: pl.DataFrame, description: str) -> bytes:
    """The frame as the one sheet of an .xlsx file. Its numbers are rounded only for display."""
    import xlsxwriter  # type: ignore[import-untyped]

    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"constant_memory": True}) as book:
        book.set_properties({"comments": re.sub(r"[\x00-\x1f]", " ", description)})
        sheet, header = book.add_worksheet("Rates"), book.add_format({"bold": True, "align": "right"})
        if frame.height >= sheet.xls_rowmax:
            raise InputError(
                f"{frame.height:,} rows are more than a sheet holds. Export some with --where, or as .csv."
            )
        formats = ("0.000000" if kind.is_float() else "0" if kind.is_integer() else "@" for kind in frame.dtypes)
        styles = [book.add_format({"num_format": form}) for form in formats]
        sheet.set_column(0, frame.width - 1, 13)
        sheet.freeze_panes(1, 0)
        for row, values in enumerate([frame.columns, *frame.iter_rows()]):
            for column, value in enumerate(values):
                write_cell(sheet, row, column, value, styles[column] if row else header)
    return content.getvalue()
