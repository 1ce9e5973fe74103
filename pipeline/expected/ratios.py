"""Actual over expected for groups of cells, with confidence intervals and credibility."""

import numpy as np
import polars as pl
from polars import col
from scipy.special import ndtri

from pipeline.core.arrays import Floats
from pipeline.exposure.sums import summed, variance_ratios
from pipeline.settings.expected import ActualExpected
from pipeline.statistics.confidence_intervals import binomial_interval
from pipeline.tables.base import has_figure

# A factor's name cannot start with "^". `summed` adds these up, as they have "deaths" in their names.
_EXPECTED_BY_Q, _ACTUAL_BY_Q = "^expected_deaths_by_q", "^deaths_by_q"


def on_initial_exposure(cells: pl.DataFrame) -> pl.DataFrame:
    """Rows of `actual_expected` for a decrement other than death, which `summarise` then takes as binomial."""
    q = col("expected_qx")
    figures = {
        "expected_deaths": col("expected_deaths_initial"),
        _EXPECTED_BY_Q: col("expected_deaths_initial") * q,
        _ACTUAL_BY_Q: col("deaths") * q,
    }
    if "deaths_amount" in cells.columns:
        figures["expected_deaths_amount"] = col("expected_deaths_initial_amount")
    if "initial_exposure_amount_squared" in cells.columns:
        figures["expected_deaths_amount_squared"] = col("initial_exposure_amount_squared") * q
        figures[f"{_EXPECTED_BY_Q}_amount"] = col("initial_exposure_amount_squared") * q * q
    return cells.with_columns(**figures)


def summarise(cells: pl.DataFrame, keys: list[str], settings: ActualExpected) -> pl.DataFrame:
    """One row per combination of the keys.

    By amounts, actual deaths are scaled to the count of equal deaths that would be as variable, Σ expected amount
    over Σ expected amount squared for each unit. With equal amounts that is the count itself. A count by policy is
    scaled in the same way, for the policies of a life die together.
    """
    sums = summed(cells, keys)
    is_binomial = _EXPECTED_BY_Q in sums.columns
    exposed = "initial_exposure" if is_binomial else "central_exposure"
    full_credibility = (ndtri((1 + settings.confidence) / 2) / settings.tolerance) ** 2
    for suffix in ("", "_amount") if "deaths_amount" in sums.columns else ("",):
        actual, expected, initial, exposure = (
            sums[name + suffix].cast(pl.Float64).to_numpy()
            for name in ("deaths", "expected_deaths", "expected_deaths_initial", exposed)
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            expected = np.where(expected > 0, expected, np.nan)
            per_unit = expected / _squares(sums) if suffix else 1 / variance_ratios(sums, "expected_deaths")
            per_unit = per_unit / (1 + actual * per_unit * _reporting_variance(sums))
            events, by_q = actual * per_unit, _EXPECTED_BY_Q + suffix
            # So many equal trials would give the same mean and variance, at any multiple of the basis's rates.
            trials = expected**2 / (sums[by_q].to_numpy() if by_q in sums.columns else 0.0)
            lower, upper = binomial_interval(events, trials / _agreement(sums), settings.confidence)
            staying = np.where(events <= trials * (1 + 1e-9), np.maximum(1 - events / trials, 1 / (trials + 1)), 1)
            credibility = np.minimum(np.sqrt(events / staying / full_credibility), 1)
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
    return sums.with_columns(estimator=pl.lit("actuarial" if is_binomial else "constant_force"))


def _reporting_variance(sums: pl.DataFrame) -> Floats | float:
    """What the estimate of late reporting adds to the ratio's relative variance. By amounts it is taken as the same."""
    if not has_figure(sums.schema, "expected_deaths_reporting_error"):
        return 0.0
    return (sums["expected_deaths_reporting_error"] / sums["expected_deaths"]).pow(2).fill_nan(0).to_numpy()


def _squares(sums: pl.DataFrame) -> Floats:
    """Expected deaths by amount squared. Cells may lack them, and then have no interval or credibility by amounts."""
    name = "expected_deaths_amount_squared"
    squares = sums[name].to_numpy() if name in sums.columns else np.zeros(sums.height)
    return np.where(squares > 0, squares, np.nan)


def in_age_bands(cells: pl.DataFrame, width: int) -> pl.DataFrame:
    """The cells with the first age of their band. A cell that is itself a band, and lies in no one of those, stays."""
    first = col("age") // width * width
    if not has_figure(cells.schema, "age_width"):
        return cells.with_columns(age=first)
    fits = col("age") + col("age_width") <= first + width
    return cells.with_columns(
        age=pl.when(fits).then(first).otherwise("age"), age_width=pl.when(fits).then(width).otherwise("age_width")
    )


def _agreement(sums: pl.DataFrame) -> Floats | float:
    """How much of the binomial's reduction in variance to allow, from 0 to 1.

    The reduction is Σ exposure × (true q)². Whatever the true rates, that is on average at least
    2m Σ exits × q - m² Σ exposure × q², with the basis's q and the ratio m. So a shock that the basis puts in the wrong
    year does not narrow the interval.
    """
    if _ACTUAL_BY_Q not in sums.columns:
        return 1.0
    actual, expected = (
        sums[by_q].to_numpy() / sums[total].to_numpy()
        for by_q, total in ((_ACTUAL_BY_Q, "deaths"), (_EXPECTED_BY_Q, "expected_deaths"))
    )
    return np.asarray(np.clip(np.nan_to_num(2 * actual / expected - 1, nan=1), 0, 1))
