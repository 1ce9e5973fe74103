"""Builds a reconciliation table from the counts left after each step."""

from collections.abc import Sequence

import polars as pl


def reconciliation_table(steps: Sequence[Sequence[object]]) -> pl.DataFrame:
    """From (step, records, deaths, description), the table that also says what each step removed."""
    schema = {"step": pl.String, "records": pl.Int64, "deaths": pl.Int64, "description": pl.String}
    counts = pl.col("records", "deaths")
    removed = (counts.shift(1).fill_null(strategy="backward") - counts).name.suffix("_removed")
    return pl.DataFrame(steps, schema=schema, orient="row").with_columns(removed)
