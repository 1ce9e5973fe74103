"""The expectancy beyond the last age or duration that experience has seen, by extrapolating its later hazard."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
from scipy.special import exprel, log_ndtr, xlogy

from pipeline.core.arrays import Floats
from pipeline.estimates.kaplan_meier import RiskSet

_BINS = 40
_FEWEST_FITTED = 100
_HORIZON = 150.0
# The 5% and 1% points of χ² on one degree of freedom.
_ABOUT_AS_GOOD, _MOST_CURVATURE = 3.84, 6.63
_NUDGES = 1e-5 * np.eye(2)

LogHazard = Callable[[Floats, float, float], Floats]
"""Of time, in units of the end of the range observed, and two parameters. The hazard is in those units too."""


def _lognormal(t: Floats, a: float, b: float) -> Floats:
    z = np.exp(b) * np.log(t) + a
    return np.asarray(b - np.log(t * np.sqrt(2 * np.pi)) - z**2 / 2 - log_ndtr(-z))


_LAWS: dict[str, LogHazard] = {
    "gompertz": lambda t, a, b: a + b * (t - 1),
    "weibull": lambda t, a, b: a + b * np.log(t),
    "lognormal": _lognormal,
    "pareto": lambda t, a, b: a - np.log((t + np.exp(b)) / (1 + np.exp(b))),
}


class Tail(NamedTuple):
    """An expectancy at the end of the range observed."""

    expectancy: float
    influence: Floats | float = 0.0
    """How much one more closure, at each of some ages, would add to it."""
    variance: float = 0.0
    """What it has from anything other than closures."""


@dataclass(frozen=True)
class Fit:
    """A law fitted by Poisson likelihood to the closures and exposure between some edges."""

    law: str
    edges: Floats
    closures: Floats
    exposure: Floats

    @cached_property
    def _middles(self) -> Floats:
        return (self.edges[1:] + self.edges[:-1]) / 2

    def _hazard(self, ages: Floats, parameters: Floats) -> Floats:
        with np.errstate(all="ignore"):
            logarithm = _LAWS[self.law](ages / self.edges[-1], *parameters)
        return np.asarray(np.exp(np.fmin(np.fmax(logarithm, -50), 50)) / self.edges[-1])

    def _residuals(self, parameters: Floats) -> Floats:
        closures, expected = self.closures, self._hazard(self._middles, parameters) * self.exposure
        deviances = 2 * (xlogy(closures, closures / expected) - closures + expected)
        return np.asarray(np.copysign(np.sqrt(np.abs(deviances)), closures - expected))

    @cached_property
    def parameters(self) -> Floats:
        level = np.log(self.closures.sum() / self.exposure.sum() * self.edges[-1])
        start = [0, level] if self.law == "lognormal" else [level, 0]
        # Full output keeps quiet about a law that runs to a boundary. It then fits no better than the one there.
        return np.asarray(scipy.optimize.leastsq(self._residuals, start, full_output=True, factor=1, maxfev=120)[0])

    @cached_property
    def deviance(self) -> float:
        """Infinite for a falling Gompertz hazard, under which some claims would never close."""
        is_defective = self.law == "gompertz" and self.parameters[1] < 0
        return np.inf if is_defective else float(np.sum(self._residuals(self.parameters) ** 2))

    def _gradient(self, function: Callable[[Floats], Floats]) -> Floats:
        return np.array([function(self.parameters + h) - function(self.parameters - h) for h in _NUDGES]) / 2e-5

    def _scores(self, ages: Floats) -> Floats:
        return self._gradient(lambda parameters: np.log(self._hazard(ages, parameters)))

    @cached_property
    def _expected(self) -> Floats:
        return self._hazard(self._middles, self.parameters) * self.exposure

    @cached_property
    def _covariance(self) -> Floats:
        scores = self._scores(self._middles)
        return np.asarray(np.linalg.pinv(scores * self._expected @ scores.T, rcond=1e-9))

    @property
    def curvature(self) -> float:
        """The score statistic of a further term in the square of log time."""
        scores, square = self._scores(self._middles), np.log(self._middles / self.edges[-1]) ** 2
        bend = square - scores.T @ self._covariance @ (scores @ (self._expected * square))
        return float(((self.closures - self._expected) @ bend) ** 2 / max(self._expected @ bend**2, 1e-300))

    def tail(self, ages: Floats, force: float, limit: float) -> Tail:
        grid = self.edges[-1] + min(limit - self.edges[-1], _HORIZON) * np.linspace(0, 1, 201) ** 3
        widths, middles = np.diff(grid), (grid[1:] + grid[:-1]) / 2

        def expectancy(parameters: Floats) -> Floats:
            decay = (self._hazard(middles, parameters) + force) * widths
            return np.asarray(np.exp(-np.append(0, np.cumsum(decay[:-1]))) @ (widths * exprel(-decay)))

        influence = self._gradient(expectancy) @ self._covariance @ self._scores(np.maximum(ages, self._middles[0]))
        return Tail(float(expectancy(self.parameters)), influence * (ages > self.edges[0]))


def later_fits(risk_set: RiskSet, start: float, end: float, dispersion: float = 1.0) -> list[Fit]:
    """The best law for the later closures in (start, end], and then those that fit about as well.

    They are the later three quarters, or half as many and so on until the best law fits. `dispersion` is the variance
    of the closures over that of as many independent ones.
    """
    counted = risk_set.deaths.between(start, np.nextafter(end, np.inf))
    closures, fewest = 0.75 * counted.total, _FEWEST_FITTED * dispersion
    while True:
        left_out = np.searchsorted(counted.running, counted.total - max(closures, fewest), "right") - 1
        after = counted.ages[left_out - 1] if left_out > 0 else start
        # Narrower near 0, where a hazard changes fastest.
        edges = np.concatenate([[after], np.linspace(after**0.5, end**0.5, _BINS + 1)[1:-1] ** 2, [end]])
        observed = np.diff(risk_set.deaths.up_to(edges)).astype(np.float64), risk_set.exposure_between(edges)
        fits = sorted((Fit(law, edges, *observed) for law in _LAWS), key=lambda fit: fit.deviance)
        if closures <= fewest or fits[0].curvature < _MOST_CURVATURE * dispersion:
            return [fit for fit in fits if fit.deviance <= fits[0].deviance + _ABOUT_AS_GOOD * dispersion]
        closures /= 2


def extreme_tails(fits: list[Fit], ages: Floats, force: float, limit: float) -> tuple[Tail, Tail]:
    """The shortest and the longest of their tails."""
    tails = sorted((fit.tail(ages, force, limit) for fit in fits), key=lambda tail: tail.expectancy)
    return tails[0], tails[-1]
