"""Life expectancy functions (Corro), each with the hazard and survival that it implies.

A function φ is an expectancy exactly when φ > 0, φ' >= -1 and the integral of 1/φ diverges.
Then h = (1 + φ') / φ and S(t) = φ(0) / φ(t) × exp(-∫1/φ).
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from pipeline.core.arrays import Floats
from pipeline.core.errors import InputError

_ROUNDING = 1e-12
# The tanh-sinh rule on (0, 1). Its nodes crowd towards both ends, where 1/φ may peak.
_STEPS = np.arange(-100, 101) / 32
_NODES = expit(np.pi * np.sinh(_STEPS))
_WEIGHTS = np.pi * np.cosh(_STEPS) * _NODES * _NODES[::-1] / 32


def _ages(t: ArrayLike) -> Floats:
    ages = np.asarray(t, dtype=np.float64)
    if not (np.isfinite(ages) & (ages >= 0)).all():
        raise InputError("Every time or amount must be a finite number of at least 0.")
    return ages


def _refuse(conditions: dict[str, bool | np.bool_]) -> None:
    for condition, holds in conditions.items():
        if not holds:
            raise InputError(f"This is no life expectancy function: it needs {condition}.")


class ExpectancyFunction(ABC):
    """The expected remainder of a claim that has reached t, in time or money. Methods take numbers or arrays."""

    @abstractmethod
    def _expectancy(self, t: Floats) -> Floats: ...

    @abstractmethod
    def _hazard(self, t: Floats) -> Floats: ...

    @property
    def _corners(self) -> Sequence[float]:
        """Where 1/φ has a corner or a peak."""
        return ()

    def __call__(self, t: ArrayLike) -> Floats:
        """The expectancy φ(t)."""
        return self._expectancy(_ages(t))[()]

    def hazard(self, t: ArrayLike) -> Floats:
        """The hazard just after t."""
        return self._hazard(_ages(t))[()]

    def survival(self, t: ArrayLike) -> Floats:
        """The probability of passing t."""
        return np.exp(-self._integrated_hazard(_ages(t)))[()]

    def limited(self, limit: float) -> "LimitedLoss":
        """The same losses, capped at a limit."""
        return LimitedLoss(self, limit)

    def _integrated_hazard(self, t: Floats) -> Floats:
        mean, last = float(self._expectancy(np.zeros(()))), t.max(initial=0)
        scales = mean * 8.0 ** np.arange(-4, np.log(max(last / mean, 1)) / np.log(8))
        edges = np.unique([0, *t.flat, *(edge for edge in (*self._corners, *scales) if 0 < edge < last)])
        widths = np.diff(edges)
        segments = widths * (1 / self._expectancy(edges[:-1, None] + widths[:, None] * _NODES) @ _WEIGHTS)
        reciprocal = np.append(0, np.cumsum(segments))[np.searchsorted(edges, t)]
        return np.asarray(np.maximum(reciprocal + np.log(self._expectancy(t) / mean), 0))


@dataclass(frozen=True)
class PiecewiseLinear(ExpectancyFunction):
    """Straight lines between `values` at `knots`, the first of which is 0, and `last_slope` beyond."""

    knots: Sequence[float]
    values: Sequence[float]
    last_slope: float = 0.0

    def __post_init__(self) -> None:
        shaped = len(self.knots) == len(self.values) > 0 and self.knots[0] == 0 and (np.diff(self.knots) > 0).all()
        _refuse({"one value for each knot, and knots that increase from 0": shaped})
        total = np.add(self.knots, self.values)
        _refuse(
            {
                "every value above 0": min(self.values) > 0,
                "every slope at least -1": (np.diff(total) >= -_ROUNDING * total[1:]).all(),
                "a last slope of at least 0": self.last_slope >= 0,
            }
        )

    @property
    def parameters(self) -> dict[str, float]:
        points = {"knot": self.knots, "value": self.values}
        named = {f"{name}_{n + 1}": float(points[name][n]) for n in range(len(self.knots)) for name in points}
        return named | {"last_slope": self.last_slope}

    @property
    def _corners(self) -> Sequence[float]:
        return self.knots

    def _expectancy(self, t: Floats) -> Floats:
        return np.asarray(np.interp(t, self.knots, self.values) + self.last_slope * np.maximum(t - self.knots[-1], 0))

    def _hazard(self, t: Floats) -> Floats:
        slopes = np.append(np.diff(self.values) / np.diff(self.knots), self.last_slope)
        return np.asarray(np.maximum(1 + slopes[np.searchsorted(self.knots, t, "right") - 1], 0) / self._expectancy(t))


def rational_turn(a: Floats | float, b: Floats | float, c: Floats | float, d: Floats | float) -> Floats:
    """k, the t below which the slope of (at² + bt + c) / (t + d) is under -1; 0 if it never is."""
    # √((ad² - bd + c) / (a + 1)) - d, arranged not to cancel when d is large.
    excess = np.maximum((c - b * d - d * d) / (a + 1), 0)
    return np.asarray(excess / (np.sqrt(excess + d * d) + d))


def extended_rational(
    t: Floats, a: Floats | float, b: Floats | float, c: Floats | float, d: Floats | float
) -> tuple[Floats, Floats]:
    """The value and hazard of (at² + bt + c) / (t + d), with a line of slope -1 in its place below k."""
    turn = rational_turn(a, b, c, d)
    s = np.maximum(t, turn)
    curve = a * s * (s / (s + d)) + (b * s + c) / (s + d)
    slope = (2 * a * s + b - curve) / (s + d)
    value = curve + (s - t)
    return value, np.where(t < turn, 0, np.maximum(1 + slope, 0) / value)


@dataclass(frozen=True)
class Rational(ExpectancyFunction):
    """(at² + bt + c) / (t + d): RF1 if a is 0, else RF2. If `extended`, its slope is held at -1 up to k."""

    a: float
    b: float
    c: float
    d: float
    extended: bool = False

    def __post_init__(self) -> None:
        _refuse({"a of at least 0": self.a >= 0, "c and d above 0": self.c > 0 and self.d > 0})
        least = self.c / self.d - self.d
        _refuse(
            {
                "a numerator above 0 for every t": self.b >= 0 or self.b > -2 * np.sqrt(self.a * self.c),
                "b of at least c/d - d, or extended=True": self.extended
                or self.b >= least - _ROUNDING * (self.c / self.d + self.d),
            }
        )

    @property
    def k(self) -> float:
        """Where the line of slope -1 ends; 0 if there is none."""
        return float(rational_turn(self.a, self.b, self.c, self.d))

    @property
    def parameters(self) -> dict[str, float]:
        return {"a": self.a, "b": self.b, "c": self.c, "d": self.d} | ({"k": self.k} if self.extended else {})

    @property
    def _corners(self) -> Sequence[float]:
        return (self.k, self.d, -self.b / (2 * self.a) if self.a else 0)

    def _expectancy(self, t: Floats) -> Floats:
        return np.asarray(extended_rational(t, self.a, self.b, self.c, self.d)[0])

    def _hazard(self, t: Floats) -> Floats:
        return extended_rational(t, self.a, self.b, self.c, self.d)[1]


@dataclass(frozen=True)
class LimitedLoss(ExpectancyFunction):
    """The losses of `unlimited`, capped at `limit`. Below it the hazard is the same, and the rest is a mass there."""

    unlimited: ExpectancyFunction
    limit: float

    def __post_init__(self) -> None:
        if not 0 < self.limit < np.inf:
            raise InputError("A limit must be a number above 0.")

    @property
    def mass_at_limit(self) -> float:
        """The probability that a loss reaches the limit."""
        return float(self.unlimited.survival(self.limit))

    def _expectancy(self, t: Floats) -> Floats:
        points = np.append(np.minimum(t, self.limit), self.limit)
        integral, whole = self.unlimited._integrated_hazard(points), self.unlimited._expectancy(points)
        capped = whole[:-1] - whole[-1] * np.exp(integral[:-1] - integral[-1])
        return np.asarray(np.clip(capped, 0, self.limit - points[:-1]).reshape(t.shape))

    def _hazard(self, t: Floats) -> Floats:
        return np.where(t < self.limit, self.unlimited._hazard(np.minimum(t, self.limit)), np.inf)

    def _integrated_hazard(self, t: Floats) -> Floats:
        return np.where(t < self.limit, self.unlimited._integrated_hazard(np.minimum(t, self.limit)), np.inf)
