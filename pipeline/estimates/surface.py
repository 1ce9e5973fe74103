"""Whittaker-Henderson graduation on a grid of one or two axes, with a penalty and a smoothing along each.

It maximises the likelihood of `graduation.py`, with ln μ = offset + the value graduated, less
Σ over axes of smoothing / 2 × Σ (differences along that axis)².
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from pipeline.core.arrays import Floats
from pipeline.estimates.graduation import UNDERSMOOTHING, likelihood
from pipeline.estimates.penalty import Penalty, inverse_diagonal, solve

_DECADE = np.log(10)
_LIGHTEST = 0.1
# Of the penalty's largest eigenvalue to a cell's mean information. Beyond it, rounding would swamp the information.
_MOST_CONDITION = 1e11
# A smoothing whose log weight is this far below the best has none worth counting.
_NEGLIGIBLE = 8.0
_AS_LIKELY = 0.01
_SEARCHING, _CONVERGED = 1e-4, 1e-8


@dataclass(frozen=True)
class Surface:
    """A fit at given smoothings. Its arrays are flat, as the penalty lays them out."""

    penalty: Penalty
    smoothings: Floats
    values: Floats
    information: Floats
    """What each cell's experience tells of its own value."""

    @property
    def effective_parameters(self) -> float:
        return float(inverse_diagonal(self.penalty.root(self.information, self.smoothings)) @ self.information)

    @property
    def std_error(self) -> Floats:
        """Over repeated studies."""
        return np.sqrt(self.penalty.sampling_variances(self.information, self.smoothings))

    def sampling_factor(self, places: np.ndarray) -> Floats:
        """Times its transpose, this is the covariance of the values at these flat places over repeated studies."""
        chosen = np.zeros((self.values.size, places.size))
        chosen[places, np.arange(places.size)] = 1
        return solve(self.penalty.root(self.information, self.smoothings), chosen).T * np.sqrt(self.information)


def graduate_surface(
    deaths: Floats,
    exposure: Floats,
    orders: Sequence[int],
    smoothings: Sequence[float] | None = None,
    *,
    offset: Floats | None = None,
    binomial: bool = False,
) -> tuple[Surface, Surface] | None:
    """The graduation of a grid, and the undersmoothed one that its confidence intervals come from.

    Cells may have no exposure. There is none if the deaths are too few to fix what the penalty leaves free.
    """
    penalty, has_deaths = Penalty(deaths.shape, tuple(orders)), deaths > 0
    if not penalty.is_fixed_by(has_deaths):
        return None
    offsets = np.zeros(deaths.shape) if offset is None else offset
    smoother = _Smoother(penalty, penalty.flat(deaths), penalty.flat(exposure), penalty.flat(offsets), binomial)
    likeliest = smoother.likeliest()
    fit = smoother.fit(likeliest if smoothings is None else np.minimum(np.log(smoothings), smoother.heaviest))
    # First differences flatten the edges however light they are.
    straight = replace(penalty, orders=tuple(max(order, 2) for order in orders))
    if straight != penalty and straight.is_fixed_by(has_deaths):
        smoother = replace(smoother, penalty=straight)
        likeliest = smoother.likeliest()
    return (fit, smoother.fit(smoother.undersmoothing(likeliest)) or fit) if fit else None


@dataclass
class _Smoother:
    """Smoothings are given by their logarithms. Each fit starts from the last."""

    penalty: Penalty
    deaths: Floats
    exposure: Floats
    offset: Floats
    binomial: bool

    def __post_init__(self) -> None:
        level = np.log(self.deaths.sum() / (self.exposure @ np.exp(self.offset)))
        self._start = np.full(self.deaths.size, level)
        self._losses: dict[tuple[float, ...], float] = {}
        heaviest = _MOST_CONDITION * self.deaths.mean() / 4.0 ** np.array(self.penalty.orders)
        self.heaviest: Floats = _DECADE * np.round(np.log10(heaviest))

    def likeliest(self) -> Floats:
        """The smoothings that maximise the marginal likelihood: by decades along each axis in turn, then finely."""
        best: Floats = self.heaviest - 6 * _DECADE
        axes = self.penalty.axes
        for axis in axes:
            points, losses = self._scan(best, axis, _DECADE)
            best = points[np.argmin(losses)]
        if not axes:
            return best

        def with_free(free: Floats) -> Floats:
            point = best.copy()
            point[axes] = np.clip(free, np.log(_LIGHTEST), self.heaviest[axes])
            return point

        simplex = best[axes] - np.vstack([np.zeros(len(axes)), np.eye(len(axes))])
        options: Any = {"initial_simplex": simplex, "xatol": 0.05, "fatol": _AS_LIKELY / 2, "maxfev": 100}
        found = scipy.optimize.minimize(  # type: ignore[call-overload]
            lambda free: self._loss(with_free(free)), best[axes], method="Nelder-Mead", options=options
        )
        best = with_free(found.x)
        for axis in axes:
            # The graduation is as good as a polynomial there, and the search stopped wherever rounding led it.
            heavy = np.where(np.arange(best.size) == axis, self.heaviest, best)
            best = heavy if self._loss(heavy) < found.fun + _AS_LIKELY else best
        return best

    def undersmoothing(self, likeliest: Floats) -> Floats:
        """A fraction of each posterior mean, as for one axis of ages, with the other smoothing at its likeliest."""
        light = likeliest.copy()
        for axis in self.penalty.axes:
            points, losses = self._scan(likeliest, axis, _DECADE / 2, prior=0.5)
            light[axis] = scipy.special.softmax(-losses) @ points[:, axis]
        return np.asarray(np.maximum(light - np.log(UNDERSMOOTHING), np.log(_LIGHTEST)))

    def _scan(self, start: Floats, axis: int, step: float, prior: float = 0.0) -> tuple[Floats, Floats]:
        """Points either side of the start along one axis, as far as they matter, and their losses."""
        points, losses = [start], [self._loss(start) + prior * start[axis]]
        for move in (step, -step):
            point = start.copy()
            while np.log(_LIGHTEST) - 1e-9 <= point[axis] + move <= self.heaviest[axis] + 1e-9:
                point = point + move * np.eye(start.size)[axis]
                points.append(point)
                losses.append(self._loss(point) + prior * point[axis])
                if losses[-1] > min(losses) + _NEGLIGIBLE:
                    break
        return np.array(points), np.array(losses)

    def _loss(self, point: Floats) -> float:
        """Minus the log marginal likelihood, by Laplace's approximation and less a constant."""
        if (key := tuple(point)) not in self._losses:
            found = self._maximise(np.exp(point), _SEARCHING)
            self._losses[key] = 1e300 if found is None else -found[1]
        return self._losses[key]

    def fit(self, point: Floats) -> Surface | None:
        found = self._maximise(np.exp(point), _CONVERGED)
        return found[0] if found else None

    def _maximise(self, smoothings: Floats, tolerance: float) -> tuple[Surface, float] | None:
        """The fit and its log marginal likelihood, by Newton's method; None if that does not converge."""

        def evaluate(values: Floats) -> tuple[float, Floats, Floats]:
            value, slope, information = likelihood(self.deaths, self.exposure, self.offset + values, self.binomial)
            half, pull = self.penalty.half_and_slope(values, smoothings)
            return value - half, slope - pull, information

        values, is_observed = self._start, self.exposure > 0
        value, slope, information = evaluate(values)
        for _ in range(100):
            try:
                root = self.penalty.root(information, smoothings)
            except np.linalg.LinAlgError:
                return None
            step = solve(root, slope)
            if np.abs(step[is_observed]).max() < tolerance:
                self._start = values + step
                volume = self.penalty.log_determinant(smoothings) / 2 - float(np.log(root[0]).sum())
                return Surface(self.penalty, smoothings, self._start, information), value + float(
                    slope @ step
                ) / 2 + volume
            floor = value - 1e-9 * self.deaths.sum()
            while not (reached := evaluate(values + step))[0] >= floor and np.abs(step).max() > 1e-12:
                step /= 2
            values, (value, slope, information) = values + step, reached
        return None
