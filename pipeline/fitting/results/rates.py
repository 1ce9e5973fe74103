"""Fitted hazards and probabilities by risk cell and whole age, with their confidence limits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.special import ndtri

from pipeline.core.arrays import Booleans
from pipeline.core.arrays import Floats
from pipeline.fitting.data.counts import chunks
from pipeline.fitting.data.experience import locate_rows
from pipeline.fitting.data.experience import number_rows
from pipeline.fitting.data.experience import only
from pipeline.fitting.optimiser.fit import Fit
from pipeline.fitting.optimiser.fit import Solution
from pipeline.laws.jets import Jet
from pipeline.laws.jets import variables
from pipeline.laws.lifetime import log_hazard_from
from pipeline.laws.special import exp
from pipeline.fitting.model import Fitted
from pipeline.fitting.data.model_data import ModelData

_MOST_COMBINATIONS = 20_000
_MOST_VALUES = 100


@dataclass(frozen=True)
class RateGrid:
    """The cells and ages at which a model's rates are published."""

    cells: pl.DataFrame
    ages: Floats
    extrapolated: Booleans
    axis: str


@dataclass(frozen=True)
class Rates:
    """Arrays by cell and age. Independent causes add in every one. NaN means that there is no rate."""

    hazard: Floats
    hazard_variance: Floats
    integral: Floats
    integral_variance: Floats


def rate_grid(
    data: ModelData,
    youngest: int | None = None,
    oldest: int | None = None,
    *,
    ages: Sequence[int] | None = None,
    years: Sequence[int] | None = None,
) -> RateGrid:
    """Every combination of the model's levels, or only those observed if that is far too many."""
    model, tally = data.model, data.for_fitting
    first, last = int(tally.changes.age.min()), int(np.ceil(tally.changes.age.max())) - 1
    if model.axis == "age":
        first, last = first if youngest is None else youngest, last if oldest is None else oldest
    first, last = ages or model.rate_ages or (first, last)
    whole_ages = np.arange(first, last + 1, dtype=np.float64)
    shown_at = model.rates_at | ({"year": [float(year) for year in years]} if years else {})

    categories = [name for name, variable in data.variables.items() if variable.levels]
    numbers = [name for name, variable in data.variables.items() if variable.levels is None]
    place, observed = number_rows(only(tally.cells, categories))
    columns = [pl.DataFrame({name: data.variables[name].levels}) for name in categories]
    if np.prod([column.height for column in columns], dtype=float) > _MOST_COMBINATIONS:
        columns = [observed]
    columns += [pl.DataFrame({n: shown_at.get(n) or _usual_values(tally.cells[n])}) for n in numbers]
    cells = columns[0] if columns else pl.DataFrame(height=1)
    for column in columns[1:]:
        cells = cells.join(column, how="cross", maintain_order="left_right")

    # The extra last entry serves cells that were never observed.
    low, high = np.full(observed.height + 1, np.inf), np.full(observed.height + 1, -np.inf)
    np.minimum.at(low, place[tally.changes.cell], tally.changes.age)
    np.maximum.at(high, place[tally.changes.cell], tally.changes.age)
    row = locate_rows(cells, observed)[:, None]
    extrapolated = (whole_ages + 1 <= low[row]) | (whole_ages >= high[row])
    for name in numbers:
        seen, shown = tally.cells[name].to_numpy(), cells[name].to_numpy()[:, None]
        extrapolated |= (shown < seen.min()) | (shown > seen.max())
    return RateGrid(cells, whole_ages, extrapolated, model.axis)


def _usual_values(values: pl.Series) -> Floats:
    distinct = values.unique().sort().to_numpy()
    if distinct.size <= _MOST_VALUES or values.name == "year":
        return distinct
    return np.asarray(np.quantile(distinct, [0.25, 0.5, 0.75], method="nearest"))


def fitted_rates(fitted: Fitted, fit: Fit, solution: Solution, grid: RateGrid) -> Rates:
    """One law's rates, with variances by the delta method."""
    matrix = fitted.design.matrix_of(grid.cells)
    with np.errstate(all="ignore"):
        parts = [_rates_of(solution, matrix[part], grid.ages) for part in chunks(len(matrix), 128)]
    arrays = np.concatenate(parts, axis=1)
    arrays[:, fitted.is_deathless(grid.cells) | ~fitted.design.estimable(fit.law, matrix)] = np.nan
    return Rates(*arrays)


def _rates_of(solution: Solution, matrix: Floats, ages: Floats) -> Floats:
    chart, summit = solution.chart, solution.summit
    working = chart.working(summit.coefficients, matrix, derivatives=True)
    jacobian = np.array([own.gradient for own in working])
    covariance = np.einsum("ipc,pq,jqc->ijc", jacobian, summit.covariance, jacobian, optimize=True)
    drift = np.einsum("ipc,pf->ifc", jacobian, summit.flat)
    cell, age = np.repeat(np.arange(len(matrix)), ages.size), np.tile(ages, len(matrix))
    p = chart.law.from_working(variables([own.value[cell] for own in working]), chart.scale)

    def with_variance(jet: Jet) -> list[Floats]:
        gradient = np.broadcast_to(0.0 if jet.gradient is None else jet.gradient, (len(working), age.size))
        variance = np.einsum("in,ijn,jn->n", gradient, covariance[..., cell], gradient)
        # A rate that is itself running to a limit has no normal error.
        adrift = np.linalg.norm(np.einsum("in,ifn->fn", gradient, drift[..., cell]), axis=0) > 0.01 * jet.value
        return [jet.value, np.where(adrift, np.nan, np.maximum(variance, 0))]

    hazard = exp(log_hazard_from(chart.law, p, age))
    integral = chart.law.integrated_hazard(p, age, age + 1)
    return np.reshape([*with_variance(hazard), *with_variance(integral)], (4, len(matrix), ages.size))


def sum_of_causes(causes: Sequence[tuple[Fitted, Rates]], grid: RateGrid) -> Rates:
    """The all-cause rates. A cause adds nothing in a level where it had no deaths."""
    total = np.zeros((4, *grid.extrapolated.shape))
    for fitted, rates in causes:
        arrays = np.array([rates.hazard, rates.hazard_variance, rates.integral, rates.integral_variance])
        arrays[:, fitted.is_deathless(grid.cells)] = 0
        total += arrays
    total[:, np.all([fitted.is_deathless(grid.cells) for fitted, _ in causes], axis=0)] = np.nan
    return Rates(*total)


def rates_table(rates: Rates, grid: RateGrid) -> pl.DataFrame:
    """One row per cell and age that has a rate. Limits are 95%, and symmetric in the logarithm."""
    with np.errstate(all="ignore"):
        hazard_spread = np.exp(ndtri(0.975) * np.sqrt(rates.hazard_variance) / rates.hazard)
        integral_spread = np.exp(ndtri(0.975) * np.sqrt(rates.integral_variance) / rates.integral)
        figures = {
            "hazard": rates.hazard,
            "qx": -np.expm1(-rates.integral),
            "hazard_lower": rates.hazard / hazard_spread,
            "hazard_upper": rates.hazard * hazard_spread,
            "qx_lower": -np.expm1(-rates.integral / integral_spread),
            "qx_upper": -np.expm1(-rates.integral * integral_spread),
        }
    # An infinite hazard is a rate at age 0. Later, it is beyond the last age that anyone reaches.
    cell, age = np.nonzero(~np.isnan(rates.integral + rates.hazard) & (np.isfinite(rates.hazard) | (grid.ages == 0)))
    columns = {name: np.where(np.isfinite(array), array, np.nan)[cell, age] for name, array in figures.items()}
    table = pl.DataFrame({"age": grid.ages[age].astype(np.int64), **columns}).fill_nan(None)
    table = table.with_columns(extrapolated=grid.extrapolated[cell, age], axis=pl.lit(grid.axis))
    return table.with_columns(cell_labels(grid.cells)[cell]) if grid.cells.width else table


def cell_labels(cells: pl.DataFrame) -> pl.DataFrame:
    """Cells as the results show them: the year as a whole number, and every other variable as text."""
    return cells.with_columns(
        column.cast(pl.Int64) if column.name == "year" else column.cast(pl.String).str.strip_suffix(".0")
        for column in cells
        if column.dtype.is_numeric()
    )
