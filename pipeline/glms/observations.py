"""What is fitted in each cell, and its distribution at a given linear predictor η."""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy.special import xlogy

from pipeline.core.arrays import Booleans, Floats
from pipeline.tables.base import has_figure

# Beyond this a force is 0 or certain for any purpose, and its exponential would overflow.
_FARTHEST = 200.0


class Moments(NamedTuple):
    """Those of each cell's count, were its deaths independent and of equal amounts."""

    mean: Floats
    variance: Floats
    slope: Floats
    """The derivative of the mean by η."""
    multiplier: Floats | float
    """The slope over the variance. The score is X' times this times (actual - mean)."""

    @property
    def information(self) -> Floats:
        return self.slope * self.multiplier


@dataclass(frozen=True)
class Observations:
    """Poisson with mean `base` × exp(η); or, with `trials`, binomial with q = 1 - exp(-`base` × exp(η))."""

    deaths: Floats
    """By count, whatever the weighting."""
    actual: Floats
    base: Floats
    trials: Floats | None = None
    variance_ratio: Floats | None = None
    """The true variance over that of `moments`, where amounts or a life's policies make them differ."""
    has_variance: bool = True
    """False for amounts without their squares."""
    reporting_error: Floats | None = None
    """With late reporting, the relative standard error of `base`. Those of all cells are taken to move together."""

    def __getitem__(self, cells: Booleans) -> "Observations":
        if cells.all():
            return self
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        kept: dict[str, Any] = {name: array[cells] for name, array in arrays.items() if isinstance(array, np.ndarray)}
        return replace(self, **kept)

    @property
    def expected(self) -> Floats:
        """On the basis itself."""
        return self.base if self.trials is None else -self.trials * np.expm1(-self.base)

    @property
    def ratio(self) -> Floats | float:
        return 1.0 if self.variance_ratio is None else self.variance_ratio

    def _force(self, predictor: Floats) -> Floats:
        return np.asarray(self.base * np.exp(np.clip(predictor, -_FARTHEST, _FARTHEST)))

    def moments(self, predictor: Floats) -> Moments:
        force = self._force(predictor)
        if self.trials is None:
            return Moments(force, force, force, 1.0)
        q, staying = -np.expm1(-force), self.trials * np.exp(-force)
        return Moments(self.trials * q, staying * q, staying * force, force / q)

    def curvature(self, predictor: Floats, moments: Moments) -> Floats:
        """The observed information. The binomial's is far from the expected where the model fits badly."""
        if self.trials is None:
            return moments.information
        change = moments.multiplier * (1 - moments.multiplier * np.exp(-self._force(predictor)))
        return np.asarray(moments.information - (self.actual - moments.mean) * change)

    def log_likelihood(self, predictor: Floats) -> float:
        """Less a constant."""
        force = self._force(predictor)
        if self.trials is None:
            return float(self.actual @ predictor - force.sum())
        return float(self.actual @ np.log(-np.expm1(-force)) - (self.trials - self.actual) @ force)

    def deviance(self, predictor: Floats) -> float:
        """Twice the log-likelihood's shortfall from that of a parameter for each cell."""
        actual, force = self.actual, self._force(predictor)
        if self.trials is None:
            return float(2 * (xlogy(actual, actual / force) - actual + force).sum())
        # An exit exposed for part of a year can leave a cell with more exits than trials.
        q = np.minimum(actual / self.trials, 1)
        best = xlogy(actual, q) + xlogy(np.maximum(self.trials - actual, 0), 1 - q)
        return 2 * (float(best.sum()) - self.log_likelihood(predictor))


def observations_of(cells: pl.DataFrame, *, by_amounts: bool, is_binomial: bool) -> Observations:
    """From cells with the columns of `actual_expected`. One with nothing expected has a `base` of 0."""

    def figure(name: str) -> Floats:
        return np.asarray(cells[name].cast(pl.Float64).fill_null(0).to_numpy())

    def over(top: Floats, bottom: Floats) -> Floats:
        return np.asarray(np.divide(top, bottom, out=np.zeros(cells.height), where=bottom > 0))

    weight, spread = ("_amount", "_amount_squared") if by_amounts else ("", "_life_policies")
    measure = "initial_exposure" if is_binomial else "expected_deaths"
    size, ratio = figure(measure + weight), None
    if has_figure(cells.schema, measure + spread) and not cells[measure + spread].has_nulls():
        ratio = over(figure(measure + spread), size)
    base = size
    if is_binomial:
        base = -np.log1p(-np.minimum(over(figure(f"expected_deaths_initial{weight}"), size), 1 - 1e-12))
    has_variance = not by_amounts or (ratio is not None and bool((ratio[base > 0] > 0).all()))
    is_late = has_figure(cells.schema, "expected_deaths_reporting_error")
    error = over(figure("expected_deaths_reporting_error"), figure("expected_deaths")) if is_late else None
    trials = size if is_binomial else None
    return Observations(figure("deaths"), figure(f"deaths{weight}"), base, trials, ratio, has_variance, error)
