"""The likelihood maximised with a Makeham, Beard or shape parameter held at a chosen value.

Each of those runs to a boundary at infinity, and the likelihood flattens on the way. So each is moved as a fraction,
the logistic function of its working value, in which the boundary is an end of (0, 1) and the slope there is not zero.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from pipeline.core.arrays import Booleans, Floats
from pipeline.fitting.optimiser.surface import Surface
from pipeline.laws.law import Law

# The multiple of the working value that its fraction is taken of, and the working values that stand for its ends.
# Near the lognormal law, the generalised gamma is regular in 1 / √k. At the other end it has all but a last age.
_FRACTIONS = {"Makeham": (1.0, -12.0, 5.0), "Beard": (1.0, -12.0, 5.0), "Shape": (0.5, -2.5, 9.0)}
# In log-likelihood. Newton's last step, which is taken unseen, leaves far less than this.
_SMALL_GAIN = 0.02
_USABLE_ERROR = 0.05
_EVALUATIONS = 14
_FLAT_CURVATURE = 1e-4
LONGEST_FRACTION_STEP = 0.25
_LONGEST_STEP = 3.0


def parameters_with_boundaries(law: Law) -> list[str]:
    """The law's parameters in which the normal approximation is not to be trusted."""
    return [name for name in law.parameters if name in _FRACTIONS and name not in law.age_parameters]


@dataclass(frozen=True)
class Position:
    """Coordinates, with the objective there, its gradient and its information."""

    at: Floats
    value: float
    gradient: Floats
    information: Floats

    def inverse(self, free: Booleans) -> Floats:
        """The covariance of the free coordinates, given the others, in the directions that are not flat."""
        curvature, directions = np.linalg.eigh(self.information[np.ix_(free, free)])
        kept, inverse = curvature > _FLAT_CURVATURE, np.zeros_like(self.information)
        inverse[np.ix_(free, free)] = directions[:, kept] / curvature[kept] @ directions[:, kept].T
        return inverse


class BoundedSurface:
    """A surface in coordinates that are its coefficients, but for a fraction in each level of those parameters."""

    def __init__(self, surface: Surface) -> None:
        self._surface, self._is_refined = surface, False
        row, column = np.nonzero(surface.parameterisation.mask)
        names = np.array(surface.law.parameters)[row]
        self.is_fraction: Booleans = np.isin(names, parameters_with_boundaries(surface.law))
        self._multiple, *ends = np.array([_FRACTIONS[name] for name in names[self.is_fraction]]).T
        self.low, self.high = np.full(row.size, -np.inf), np.full(row.size, np.inf)
        self.low[self.is_fraction], self.high[self.is_fraction] = expit(self._multiple * ends)
        # A level's coefficient is its change from the baseline, and its coordinate is its own value.
        levels = np.flatnonzero(self.is_fraction & (column > 0))
        self._from_levels = np.eye(row.size)
        self._from_levels[levels, np.searchsorted(row, row[levels])] = -1

    def coordinates(self, coefficients: Floats) -> Floats:
        at = np.linalg.solve(self._from_levels, coefficients)
        at[self.is_fraction] = expit(self._multiple * at[self.is_fraction])
        return np.clip(at, self.low, self.high)

    def coefficients(self, at: Floats) -> tuple[Floats, Floats]:
        """The coefficients at some coordinates, and their Jacobian."""
        levels, slopes, fraction = at.copy(), np.ones(at.size), at[self.is_fraction]
        levels[self.is_fraction] = logit(fraction) / self._multiple
        slopes[self.is_fraction] = 1 / (self._multiple * fraction * (1 - fraction))
        return self._from_levels @ levels, self._from_levels * slopes

    def is_at_ends(self, coefficients: Floats) -> Booleans:
        """Whether each coefficient stands for minus infinity, and whether for plus infinity."""
        at = self.coordinates(coefficients)
        ends = np.array([at <= self.low * (1 + 1e-6), at >= self.high * (1 - 1e-9)])
        return np.asarray(ends | (ends[::-1] @ (self._from_levels < 0).T))

    def is_inside(self, at: Floats) -> Booleans:
        return (at > self.low) & (at < self.high)

    def maximise(self, start: Floats, held: Booleans) -> Position | None:
        """The maximum over the coordinates that are not held, by Newton's method; None if it is not soon found."""
        best, trial = None, np.clip(start, self.low, self.high)
        for _ in range(_EVALUATIONS):
            found = self._position(trial)
            if found is None or (best and found.value < best.value):
                if best is None:
                    return None
                trial = best.at + (trial - best.at) / 3
                continue
            best = found
            trial = np.clip(best.at + self._step(best, held), self.low, self.high)
            step = trial - best.at
            if best.gradient @ step < 2 * _SMALL_GAIN:
                change = best.information @ step
                return Position(
                    trial,
                    best.value + float(step @ (best.gradient - change / 2)),
                    best.gradient - change,
                    best.information,
                )
        return None

    def _step(self, position: Position, held: Booleans) -> Floats:
        """Newton's step, turned uphill where the surface is not concave, and stopped at the fractions' ends."""
        at, gradient, information = position.at, position.gradient, position.information
        free = ~held & ~((at <= self.low) & (gradient <= 0)) & ~((at >= self.high) & (gradient >= 0))
        while True:
            curvature, directions = np.linalg.eigh(information[np.ix_(free, free)])
            step = np.zeros(at.size)
            step[free] = directions @ (gradient[free] @ directions / np.maximum(np.abs(curvature), _FLAT_CURVATURE))
            blocked = ((at <= self.low) & (step < 0)) | ((at >= self.high) & (step > 0))
            if not blocked.any():
                break
            free &= ~blocked
        longest = np.where(self.is_fraction, LONGEST_FRACTION_STEP, _LONGEST_STEP)
        # A little past an end, so that clipping lands on it exactly.
        room = np.minimum(np.where(step < 0, at - self.low, self.high - at) * (1 + 1e-9), longest)
        return step * min(1.0, float((room / np.abs(step))[step != 0].min(initial=1)))

    def _position(self, at: Floats) -> Position | None:
        coefficients, jacobian = self.coefficients(at)
        point = self._surface.at(coefficients)
        if point.error > _USABLE_ERROR and not self._is_refined and (finer := self._surface.objective.refined()):
            self._surface, self._is_refined = replace(self._surface, objective=finer), True
            point = self._surface.at(coefficients)
        if not point.is_finite or point.error > _USABLE_ERROR:
            return None
        gradient, bend, fraction = point.gradient @ jacobian, np.zeros(at.size), at[self.is_fraction]
        bend[self.is_fraction] = (2 * fraction - 1) / (fraction * (1 - fraction))
        return Position(at, point.value, gradient, -(jacobian.T @ point.hessian @ jacobian + np.diag(gradient * bend)))
