"""CSV for spreadsheets, in which text stays text."""

import re

import polars as pl

_FORMULA = r"^(\s*[=+\-@]|[\t\r])"


def spreadsheet_csv(frame: pl.DataFrame) -> str:
    """The frame as CSV, with an apostrophe before any text that a spreadsheet would run as a formula."""
    guarded = frame.with_columns(
        pl.col(pl.String, pl.Categorical, pl.Enum).cast(pl.String).str.replace(_FORMULA, "'${1}")
    )
    return guarded.rename(lambda name: re.sub(_FORMULA, r"'\1", name)).write_csv()
