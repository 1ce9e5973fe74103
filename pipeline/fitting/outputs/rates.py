"""Fitted hazards and probabilities by risk cell and whole age, with their confidence intervals."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
from scipy.special import ndtri

from pipeline.core.arrays import Booleans, Floats
from pipeline.fitting.data.counts import chunks
from pipeline.fitting.data.experience import locate_rows, number_rows, only
from pipeline.fitting.data.model_data import ModelData
from pipeline.fitting.model import Fitted
from pipeline.fitting.optimiser.fit import Fit, Solution
from pipeline.laws.jets import Jet
from pipeline.laws.lifetime import log_hazard_from
from pipeline.laws.special import exp

_MOST_COMBINATIONS = 20_000
_MOST_VALUES = 100


@dataclass(frozen=True)
class RateGrid:
    """The cells and ages at which a model's rates are published."""

    cells: pl.DataFrame
    ages: Floats
    extrapolated: Booleans

    @cached_property
    def labels(self) -> pl.DataFrame:
        """The cells as the results show them: the year as a whole number, and every other variable as text."""
        return self.cells.with_columns(
            column.cast(pl.Int64) if column.name == "year" else column.cast(pl.String).str.strip_suffix(".0")
            for column in self.cells
            if column.dtype.is_numeric()
        )


Rates = Floats
"""The hazard, its variance, the year's integrated hazard and its variance, each by cell and age.

Independent causes add in all four. NaN means that there is no rate.
"""


def rate_grid(
    data: ModelData,
    youngest: int | None = None,
    oldest: int | None = None,
    *,
    ages: Sequence[int] | None = None,
    years: Sequence[int] | None = None,
) -> RateGrid:
    """Every combination of the model's levels, or only those observed if that is far too many."""
    model, counts = data.model, data.for_fitting
    first, last = int(counts.changes.age.min()), int(np.ceil(counts.changes.age.max())) - 1
    if model.axis == "age":
        first, last = first if youngest is None else youngest, last if oldest is None else oldest
    first, last = ages or model.rate_ages or (first, last)
    whole_ages = np.arange(first, last + 1, dtype=np.float64)
    shown_at = model.rates_at | ({"year": [float(year) for year in years]} if years else {})

    categories = [name for name, variable in data.variables.items() if variable.levels]
    numbers = [name for name, variable in data.variables.items() if variable.levels is None]
    place, observed = number_rows(only(counts.cells, categories))
    columns = [pl.DataFrame({name: data.variables[name].levels}) for name in categories]
    if np.prod([column.height for column in columns], dtype=float) > _MOST_COMBINATIONS:
        columns = [observed]
    columns += [pl.DataFrame({n: shown_at.get(n) or _usual_values(counts.cells[n])}) for n in numbers]
    cells = columns[0] if columns else pl.DataFrame(height=1)
    for column in columns[1:]:
        cells = cells.join(column, how="cross", maintain_order="left_right")

    # The extra last entry serves cells that were never observed.
    low, high = np.full(observed.height + 1, np.inf), np.full(observed.height + 1, -np.inf)
    np.minimum.at(low, place[counts.changes.cell], counts.changes.age)
    np.maximum.at(high, place[counts.changes.cell], counts.changes.age)
    row = locate_rows(cells, observed)[:, None]
    extrapolated = (whole_ages + 1 <= low[row]) | (whole_ages >= high[row])
    for name in numbers:
        seen, shown = counts.cells[name].to_numpy(), cells[name].to_numpy()[:, None]
        extrapolated |= (shown < seen.min()) | (shown > seen.max())
    return RateGrid(cells, whole_ages, extrapolated)


def _usual_values(values: pl.Series) -> Floats:
    distinct = values.unique().sort().to_numpy()
    if distinct.size <= _MOST_VALUES or values.name == "year":
        return distinct
    return np.asarray(np.quantile(distinct, [0.25, 0.5, 0.75], method="nearest"))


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
