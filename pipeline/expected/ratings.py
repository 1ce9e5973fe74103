"""Substandard lives: a rating multiplies q, and a flat extra is then added."""

import polars as pl
from polars import col

from pipeline.exposure.sums import RATING_KEYS, summed


def rated(q: pl.Expr, cells: pl.DataFrame) -> pl.Expr:
    """The rate for each cell's own rating and flat extra, if it has any. A rate of 1 closes a table, and stays 1."""
    rating, extra = (
        col(key) / parts if key in cells.columns else pl.lit(standard)
        for (key, parts), standard in zip(RATING_KEYS.items(), (1.0, 0.0), strict=True)
    )
    return pl.when(q < 1).then((q * rating + extra).clip(0, 1)).otherwise(q)


def pooled_over_ratings(cells: pl.DataFrame) -> pl.DataFrame:
    """One row for a cell, whatever its lives' ratings. Its `expected_qx` is their mean, by initial exposure."""
    if not any(key in cells.columns for key in RATING_KEYS):
        return cells
    figures = {name for name, kind in cells.schema.items() if kind.is_float()}
    pooled = summed(cells, [name for name in cells.columns if name not in (*figures, *RATING_KEYS)])
    if "expected_deaths_initial" not in figures:
        return pooled
    return pooled.with_columns(expected_qx=col("expected_deaths_initial") / col("initial_exposure"))
