"""Actual over expected for groups of cells, with confidence intervals and credibility."""

import numpy as np
import polars as pl
from scipy.special import ndtri

from pipeline.exposure.sums import summed, variance_ratios
from pipeline.settings.expected import ActualExpected
from pipeline.statistics.confidence_intervals import poisson_interval


def summarise(cells: pl.DataFrame, keys: list[str], settings: ActualExpected) -> pl.DataFrame:
    """One row per combination of the keys.

    By amounts, actual deaths are scaled to the count of equal deaths that would be as variable, Σ expected amount
    over Σ expected amount squared for each unit. With equal amounts that is the count itself. A count by policy is
    scaled in the same way, for the policies of a life die together.
    """
    sums = summed(cells, keys)
    full_credibility = (ndtri((1 + settings.confidence) / 2) / settings.tolerance) ** 2
    for suffix in ("", "_amount") if "deaths_amount" in sums.columns else ("",):
        actual, expected, initial, exposure = (
            sums[name + suffix].cast(pl.Float64).to_numpy()
            for name in ("deaths", "expected_deaths", "expected_deaths_initial", "central_exposure")
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            expected = np.where(expected > 0, expected, np.nan)
            per_unit = (
                expected / sums["expected_deaths_amount_squared"].to_numpy()
                if suffix
                else 1 / variance_ratios(sums, "expected_deaths")
            )
            lower, upper = poisson_interval(actual * per_unit, settings.confidence)
            credibility = np.minimum(np.sqrt(actual * per_unit / full_credibility), 1)
            blended = credibility * actual / expected + 1 - credibility
            figures = {
                "ratio": actual / expected,
                "ratio_initial": actual / np.where(np.isnan(expected), np.nan, initial),
                "lower": lower / (expected * per_unit),
                "upper": upper / (expected * per_unit),
                "credibility": credibility,
                "blended_ratio": blended,
                "blended_rate": blended * expected / exposure,
            }
        sums = sums.with_columns(pl.Series(name + suffix, values).fill_nan(None) for name, values in figures.items())
    return sums
