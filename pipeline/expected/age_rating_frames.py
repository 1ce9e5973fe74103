"""Age ratings of one table, for cells given as a frame."""

from dataclasses import replace
from typing import Any
from warnings import warn

import numpy as np
import polars as pl
from polars import col

from pipeline.core.errors import DataCheckError, InputError
from pipeline.core.wording import count
from pipeline.expected.basis import Basis
from pipeline.expected.schemas import KEYS
from pipeline.expected.standard import StandardTable
from pipeline.settings.expected import EVERYONE, ActualExpected, Expected
from pipeline.settings.loading import make_section


def _basis_of(table: StandardTable, **settings: Any) -> Basis:
    if table.is_scale:
        raise InputError(f"{table.name} is an improvement scale. An age rating applies to a table of rates.")
    return Basis(make_section(Expected, name=table.name or "table", tables="-", **settings), {EVERYONE: table}, {})


def with_age_rating(table: StandardTable, years: float) -> StandardTable:
    """The table with each rate that of a life so many years older. Ages moved off it take its nearest rate."""
    rows = table.rates.with_columns(col("duration").fill_null(table.select_period + 1))
    q, is_held = _basis_of(table, age_rating=float(years)).table_rates(EVERYONE, rows)
    held = [f"{count(int(is_held.sum()), 'rate')} of {table.name}, moved off it by the age rating, took its nearest."]
    rates = table.rates.with_columns(rate=pl.Series(q).fill_nan(None).fill_null(table.rates["rate"]))
    return replace(table, rates=rates, warnings=(*table.warnings, *held * bool(is_held.any())))


def match_age_rating(cells: pl.DataFrame, table: StandardTable, *, confidence: float = 0.95) -> pl.DataFrame:
    """One row of `age_ratings`, for cells with the columns of a study's `exposure`. It needs only `age`, `deaths` and
    `central_exposure`, and any other keys that the table has."""
    from pipeline.expected.age_ratings import matching_ratings  # It brings in the steps of a whole study.

    weights = [
        w for w in ("", "_amount", "_amount_squared", "_life_policies") if not w or f"deaths{w}" in cells.columns
    ]
    figures = [f"{name}{weight}" for weight in weights for name in ("deaths", "central_exposure")]
    keys = ["age", *["year"] * table.is_by_year, *["issue_age", "duration"] * bool(table.select_period)]
    if lacking := [
        name for name in (*keys, *figures) if name not in cells.columns or not cells[name].dtype.is_numeric()
    ]:
        raise InputError(f"The cells need numeric columns named {', '.join(lacking)}.")
    numbers = cells.select(*figures, *{"age", "duration"} & {*keys}).to_numpy().astype(np.float64)
    if not (np.isfinite(numbers) & (numbers >= 0)).all() or (cells["age"] % 1 != 0).any():
        raise DataCheckError(
            "The cells need whole ages, and deaths and exposure that are neither missing nor negative."
        )
    cells = cells.select(
        col(figures).cast(pl.Float64),
        *((col(key) if key in keys else pl.lit(None)).cast(pl.Int64).alias(key) for key in KEYS),
        *(col(f"central_exposure{weight}").alias(f"initial_exposure{weight}") for weight in weights),
        *{"age_width"} & {*cells.columns},
        sex=pl.lit(EVERYONE),
    )
    found, warnings = matching_ratings(cells, _basis_of(table), make_section(ActualExpected, confidence=confidence))
    if found.is_empty():
        raise DataCheckError(f"{table.name} has no rates for any of the cells.")
    if (outside := cells["deaths"].sum() - found["deaths"][0]) > 1e-9:
        warnings.append(f"{count(outside, 'death')} outside {table.name} played no part in the rating.")
    for warning in warnings:
        warn(warning, stacklevel=2)
    return found.head(1).drop("basis", "level")
