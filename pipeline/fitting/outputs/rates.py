"""Fitted hazards and probabilities by risk cell and whole age, with their confidence intervals."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from scipy.special import ndtri

from pipeline.core.arrays import Floats
from pipeline.fitting.data.counts import chunks
from pipeline.fitting.model import Fitted
from pipeline.fitting.optimiser.fit import Fit, Solution
from pipeline.fitting.outputs.grid import RateGrid
from pipeline.laws.jets import Jet
from pipeline.laws.lifetime import log_hazard_from
from pipeline.laws.special import exp

Rates = Floats
"""The hazard, its variance, the year's integrated hazard and its variance, each by cell and age.

Independent causes add in all four. NaN means that there is no rate.
"""


def fitted_rates(fitted: Fitted, fit: Fit, solution: Solution, grid: RateGrid) -> Rates:
    """One law's rates, with variances by the delta method."""
    matrix = fitted.design.matrix_of(grid.cells)
    with np.errstate(all="ignore"):
        rates = np.hstack([_rates_of(solution, matrix[chunk], grid.ages) for chunk in chunks(len(matrix), 128)])
    rates[:, fitted.has_no_deaths(grid.cells) | ~fitted.design.estimable(fit.law, matrix)] = np.nan
    return rates


def _rates_of(solution: Solution, matrix: Floats, ages: Floats) -> Floats:
    cell, age = np.repeat(np.arange(len(matrix)), ages.size), np.tile(ages, len(matrix))
    p, jacobian = solution.linearised(matrix, cell)
    covariance = np.einsum("ipc,jpc->ijc", jacobian, solution.optimum.covariance @ jacobian)
    drift = np.einsum("ipc,pf->ifc", jacobian, solution.optimum.flat)

    def with_variance(jet: Jet) -> list[Floats]:
        gradient = np.broadcast_to(0.0 if jet.gradient is None else jet.gradient, (len(jacobian), age.size))
        variance = np.einsum("in,ijn,jn->n", gradient, covariance[..., cell], gradient)
        # A rate that is itself running to a boundary has no normal error.
        at_boundary = np.linalg.norm(np.einsum("in,ifn->fn", gradient, drift[..., cell]), axis=0) > 0.01 * jet.value
        return [jet.value, np.where(at_boundary, np.nan, np.maximum(variance, 0))]

    hazard = exp(log_hazard_from(solution.law, p, age))
    integral = solution.law.integrated_hazard(p, age, age + 1)
    return np.reshape([*with_variance(hazard), *with_variance(integral)], (4, len(matrix), ages.size))


def sum_of_causes(causes: Sequence[tuple[Fitted, Rates]], grid: RateGrid) -> Rates:
    """The all-cause rates. A cause adds nothing in a level where it had no deaths."""
    absent = [fitted.has_no_deaths(grid.cells)[:, None] for fitted, _ in causes]
    total = sum(np.where(no_deaths, 0, rates) for no_deaths, (_, rates) in zip(absent, causes, strict=True))
    return np.where(np.all(absent, axis=0), np.nan, total)


def rates_table(rates: Rates, grid: RateGrid) -> pl.DataFrame:
    """One row per cell and age that has a rate, with 95% confidence intervals that are symmetric in the logarithm."""
    # An infinite hazard is a rate at age 0. Later, it is beyond the last age that anyone reaches.
    cell, age = np.nonzero(~np.isnan(rates[0] + rates[2]) & (np.isfinite(rates[0]) | (grid.ages == 0)))
    hazard, hazard_variance, integral, integral_variance = rates[:, cell, age]
    with np.errstate(all="ignore"):
        hazard_spread = np.exp(ndtri(0.975) * np.sqrt(hazard_variance) / hazard)
        integral_spread = np.exp(ndtri(0.975) * np.sqrt(integral_variance) / integral)
        figures = {
            "hazard": hazard,
            "qx": -np.expm1(-integral),
            "hazard_lower": hazard / hazard_spread,
            "hazard_upper": hazard * hazard_spread,
            "qx_lower": -np.expm1(-integral / integral_spread),
            "qx_upper": -np.expm1(-integral * integral_spread),
        }
    columns = {name: np.where(np.isfinite(array), array, np.nan) for name, array in figures.items()}
    columns |= {"age": grid.ages[age].astype(np.int64), "extrapolated": grid.extrapolated[cell, age]}
    table = pl.DataFrame(columns, nan_to_null=True)
    return table.hstack(grid.labels[cell]) if grid.cells.width else table
