"""Actual deaths beside those that a GLM expects, in the cells that it was fitted to and in those held out."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import Floats
from pipeline.core.wording import band_name
from pipeline.expected.ratios import in_age_bands
from pipeline.glms.design import Design
from pipeline.glms.estimates import level_text, shown_values
from pipeline.glms.fitted import FittedGlm
from pipeline.glms.observations import Observations
from pipeline.statistics.confidence_intervals import binomial_interval
from pipeline.tables.base import has_figure

_AGE_BAND, _MOST_LEVELS = 5, 150


def compare(
    glm: FittedGlm,
    cells: pl.DataFrame,
    design: Design,
    observations: Observations,
    factors: Sequence[str],
    scale: float,
    *,
    is_held_out: bool,
) -> pl.DataFrame:
    """Rows of `glm_actual_expected`, for cells in which the GLM has a rate. `scale` multiplies variances.

    An interval is the exact one of a count that is as variable. Deaths held out are independent of the fit, so the
    variance of their expected number is added to their own.
    """
    moments, frames = observations.moments(design.times(np.array(glm.coefficients))), []
    plain = moments.mean * observations.ratio * scale
    for dimension, groups, labels in _dimensions(glm, cells, factors):
        deaths, actual, expected, variance, of_count = (
            np.bincount(groups, values, len(labels)).astype(np.float64)
            for values in (
                observations.deaths,
                observations.actual,
                moments.mean,
                moments.variance * observations.ratio * scale,
                plain,
            )
        )
        added = np.zeros(len(labels))
        if observations.reporting_error is not None:
            added += np.bincount(groups, moments.mean * observations.reporting_error, len(labels)) ** 2
        if is_held_out and glm.covariance is not None:
            slopes = design.sums_by(groups, len(labels), moments.slope)
            added += np.einsum("ij,ij->i", slopes @ np.array(glm.covariance), slopes)
        figures = {"level": labels, "deaths": deaths.round(6), "actual": actual, "expected": expected}
        with np.errstate(divide="ignore", invalid="ignore"):
            figures["ratio"] = np.where(expected > 0, actual / expected, np.nan)
            if glm.covariance is not None:
                figures |= _interval(actual, expected, variance + added, of_count + added)
        frames.append(pl.DataFrame(figures, nan_to_null=True).with_columns(dimension=pl.lit(dimension)))
    return pl.concat(frames).with_columns(sample=pl.lit("held_out" if is_held_out else "fitted"))


def _interval(actual: Floats, expected: Floats, variance: Floats, of_count: Floats) -> dict[str, Floats]:
    """`of_count` is the variance as a Poisson's. A binomial's is less, by the share of its trials that it expects."""
    per_unit = expected / of_count
    trials = expected * per_unit / np.maximum(1 - variance / of_count, 0)
    lower, upper = binomial_interval(actual * per_unit, trials)
    return {"lower": lower / (expected * per_unit), "upper": upper / (expected * per_unit)}


def _dimensions(
    glm: FittedGlm, cells: pl.DataFrame, factors: Sequence[str]
) -> Iterator[tuple[str, np.ndarray, list[str]]]:
    """Each dimension's name, each cell's level of it from 0, and the levels' names."""
    yield "all", np.zeros(cells.height, dtype=np.int64), ["all"]
    variables = glm.layout.variables
    for name in dict.fromkeys([*variables, *factors, "age", "year", "duration"]):
        is_category = name in variables and variables[name].kind == "category"
        if name == "age" and name in cells.columns and not is_category:
            yield name, *_age_bands(cells)
            continue
        if name not in variables and (name not in cells.columns or cells[name].has_nulls()):
            continue
        values = shown_values(variables[name], cells) if name in variables else cells[name]
        levels = values.unique().sort()
        if name in variables or 1 < levels.len() <= _MOST_LEVELS:
            groups = values.rank("dense").to_numpy().astype(np.int64) - 1
            yield name + " (factor)" * (name == "all"), groups, [level_text(level) for level in levels]


def _age_bands(cells: pl.DataFrame) -> tuple[np.ndarray, list[str]]:
    has_widths = has_figure(cells.schema, "age_width")
    ages = cells.select(col("age").floor().cast(pl.Int64), age_width="age_width" if has_widths else pl.lit(1, pl.Int64))
    keys = in_age_bands(ages, _AGE_BAND).select(col("age") * 1000 + col("age_width").fill_null(0)).to_series()
    distinct, groups = np.unique(keys.to_numpy(), return_inverse=True)
    return groups, [band_name(key // 1000, key % 1000 or None) for key in distinct.tolist()]
