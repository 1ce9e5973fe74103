"""The reserve methods on plain sequences of numbers, for use outside a study."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from pipeline.core.arrays import Floats
from pipeline.core.errors import DataCheckError, InputError
from pipeline.reserves import function_fits
from pipeline.reserves.field import FieldFit, fit_field
from pipeline.reserves.hazards import Expectancies, describe_breaches, integrated_at
from pipeline.reserves.tabulation import step_table
from pipeline.settings.loading import make_section
from pipeline.settings.reserves import ExpectancyField, Reserves


def _numbers(values: ArrayLike, name: str, size: int | None = None, *, positive: bool = False) -> Floats:
    array = np.asarray(values, dtype=np.float64)
    if array.ndim != 1 or not array.size or size not in (None, array.size):
        raise InputError(f"The {name} must be a list of {size or 'some'} numbers.")
    if (wrong := np.flatnonzero(~np.isfinite(array) | (array < 0) | (positive & (array == 0)))).size:
        raise DataCheckError(f"The {name} must be {'above' if positive else 'at least'} 0; see position {wrong[0]}.")
    return array


def _expectancies(
    knots: ArrayLike, expectancies: ArrayLike, weights: ArrayLike | None, force: float, limit: float | None
) -> Expectancies:
    make_section(Reserves, path="-", force_of_interest=force, limit=limit)
    start = _numbers(knots, "knots")
    if (wrong := np.flatnonzero(np.diff(start, append=limit or np.inf) <= 0)).size:
        raise DataCheckError(f"The knots must increase, and stay below any limit; see position {wrong[0]}.")
    values = _numbers(expectancies, "expectancies", start.size, positive=True)
    weight = np.ones(start.size) if weights is None else _numbers(weights, "weights", start.size, positive=True)
    return Expectancies(np.zeros(start.size, np.int64), start, values, weight, force, limit or np.inf)


def gauntlet(
    knots: ArrayLike,
    expectancies: ArrayLike,
    *,
    force_of_interest: float = 0.0,
    limit: float | None = None,
    repair: bool = False,
    weights: ArrayLike | None = None,
) -> pl.DataFrame:
    """The step hazard that has these expectancies at these knots. `weights` are for the repair."""
    given = _expectancies(knots, expectancies, weights, force_of_interest, limit)
    solved = given.repaired() if repair else given
    if solved.breaches.any():
        raise DataCheckError(describe_breaches(solved, "gauntlet", lambda group: ""))
    survival = np.exp(-integrated_at(solved.start, solved.hazard, solved.start))
    return step_table(solved).drop("group").with_columns(survival=survival, original_expectancy=given.expectancy)


def fit_expectancy(
    function: str,
    knots: ArrayLike,
    expectancies: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    limit: float | None = None,
    pieces: int = 3,
) -> function_fits.ExpectancyFit:
    """The nearest valid "piecewise_linear", "rf1", "rf2" or "extended_rf2" function, by least squares."""
    make_section(Reserves, path="-", pieces=pieces)
    given = _expectancies(knots, expectancies, weights, 0.0, limit)
    return function_fits.fit_expectancy(function, given.start, given.expectancy, given.weight, given.limit, pieces)


def expectancy_field(
    x: ArrayLike,
    y: ArrayLike,
    *,
    x_knots: Sequence[float] | None = None,
    y_knots: Sequence[float] | None = None,
    min_claims: int = 10,
) -> FieldFit:
    """The two-dimensional field of closed claims whose costs have these two components."""
    lattice = {n: None if k is None else [float(v) for v in k] for n, k in (("x_knots", x_knots), ("y_knots", y_knots))}
    settings = make_section(ExpectancyField, x="x", y="y", min_claims=min_claims, **lattice)
    first = _numbers(x, "values of x")
    field = fit_field(first, _numbers(y, "values of y", first.size), settings.x_knots, settings.y_knots, min_claims)
    if field is None:
        raise DataCheckError(f"Fewer than {min_claims} claims exceed the first knots of both x and y.")
    return field
