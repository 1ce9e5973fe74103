"""Fitted hazards and probabilities by risk cell and whole age, with their confidence intervals."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from pipeline.core.arrays import Floats
from pipeline.fitting.model import Fitted
from pipeline.fitting.optimiser.fit import Fit
from pipeline.fitting.outputs.grid import RateGrid
from pipeline.fitting.outputs.sensitivity import log_hazard, log_year_hazard, rate_intervals
from pipeline.statistics.profile_intervals import added_in_quadrature

Rates = Floats
"""The hazard and the year's integrated hazard; for each, its estimate and the two ends of its 95% confidence interval;
and each of those by cell and age. NaN means that there is none.
"""


def fitted_rates(fitted: Fitted, fit: Fit, grid: RateGrid, *, is_chosen: bool = False) -> Rates:
    """One law's rates. If the data chose it from among the others, their intervals allow for that."""
    matrix = fitted.design.matrix_of(grid.cells)
    refits = fitted.refits(None if is_chosen else fit.law.name)
    rates = rate_intervals(refits, matrix, grid.starts, [log_hazard, log_year_hazard])
    rates[:, :, fitted.has_no_deaths(grid.cells) | ~fitted.design.estimable(fit.law, matrix)] = np.nan
    return rates


def sum_of_causes(causes: Sequence[tuple[Fitted, Rates]], grid: RateGrid) -> Rates:
    """The all-cause rates. A cause adds nothing in a level where it had no deaths."""
    absent = [fitted.has_no_deaths(grid.cells)[:, None] for fitted, _ in causes]
    parts = [np.where(no_deaths, 0, rates.swapaxes(0, 1)) for no_deaths, (_, rates) in zip(absent, causes, strict=True)]
    total = np.sum([part[0] for part in parts], axis=0)
    with np.errstate(all="ignore"):
        ends = added_in_quadrature(total, [part[1:] - part[0] for part in parts])
    return np.where(np.all(absent, axis=0), np.nan, np.stack([total, *np.maximum(ends, 0)], axis=1))


def rates_table(rates: Rates, grid: RateGrid) -> pl.DataFrame:
    """One row per cell and age that has a rate."""
    # An infinite hazard is a rate at age 0. Later, it is beyond the last age that anyone reaches.
    cell, age = np.nonzero(~np.isnan(rates[0, 0] + rates[1, 0]) & (np.isfinite(rates[0, 0]) | (grid.ages == 0)))
    hazard, integral = rates[..., cell, age]
    figures = dict(zip(("hazard", "hazard_lower", "hazard_upper"), hazard, strict=True))
    figures |= dict(zip(("qx", "qx_lower", "qx_upper"), -np.expm1(-integral), strict=True))
    columns = {name: np.where(np.isfinite(array), array, np.nan) for name, array in figures.items()}
    columns |= {"age": grid.ages[age].astype(np.int64), "extrapolated": grid.extrapolated[cell, age]}
    table = pl.DataFrame(columns, nan_to_null=True)
    return table.hstack(grid.labels[cell]) if grid.cells.width else table
