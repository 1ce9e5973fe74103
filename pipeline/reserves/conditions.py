"""A numerical test of whether a function is a life expectancy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pipeline.core.arrays import Floats
from pipeline.core.errors import InputError

_POINTS = 40_001
_SMALLEST, _FARTHEST = -25.0, 340.0
_NEAREST_TO_LIMIT = 24.0


@dataclass(frozen=True)
class ExpectancyCheck:
    """The result, which is true if the function is an expectancy."""

    condition: str | None
    """The first that fails: "positive", "slope" or "divergence"."""
    message: str
    at: float | None = None

    def __bool__(self) -> bool:
        return self.condition is None


def check_expectancy(function: Callable[[Any], Any], limit: float = np.inf) -> ExpectancyCheck:
    """Test on a fine grid that φ > 0, that φ' >= -1, and that the integral of 1/φ diverges on [0, limit).

    The grid runs from 1e-11 to 1e147 times φ(0), or to within 4e-11 of the limit, so a fault that is narrower
    than its spacing, or lies beyond it, is not seen. A function that overflows is judged on the range before.
    """
    if not limit > 0:
        raise InputError("A limit must be above 0.")
    unit = float(_values(function, np.zeros(1))[0])
    if not 0 < unit < np.inf:
        return ExpectancyCheck("positive", f"It must be above 0, and is {unit:g} at 0.", 0.0)
    # Along u, the distance to infinity or to the limit changes by equal factors.
    if np.isinf(limit):
        u = np.append(np.linspace(_SMALLEST, 10, _POINTS), np.linspace(10, _FARTHEST, _POINTS // 10)[1:])
        t = stretch = unit * np.exp(u)
    else:
        u = np.linspace(_SMALLEST, _NEAREST_TO_LIMIT, _POINTS)
        t, stretch = limit / (1 + np.exp(-u)), limit / (2 + 2 * np.cosh(u))
    values = _values(function, t)
    vanished = (values == 0) & (np.roll(values, 1) < 1e-100 * unit)
    overflowed = (np.roll(values, 1) > 1e100 * unit) | (u > 14)
    usable = np.cumsum(~np.isfinite(values) | vanished) == 0
    if (wrong := usable & (values <= 0)).any() or (not usable.all() and not (vanished | overflowed)[~usable][0]):
        at = t[wrong if wrong.any() else ~usable][0]
        return ExpectancyCheck("positive", f"It must be a number above 0, and is not at {at:.6g}.", float(at))
    u, t, stretch, values = u[usable], t[usable], stretch[usable], values[usable]
    total = np.append(unit, t + values)
    if (steep := total[1:] < np.maximum.accumulate(total)[:-1] * (1 - 1e-9)).any():
        at = t[steep][0]
        return ExpectancyCheck("slope", f"Its slope must be at least -1, and is not near {at:.6g}.", float(at))
    with np.errstate(over="ignore"):
        density = np.minimum(stretch / values, 1e300)
    integral = np.append(0, np.cumsum(np.diff(u) * np.minimum(density[1:] + density[:-1], 1e200) / 2))
    # A divergent integral adds at least as much each time u doubles. A convergent one adds less and less.
    last = [np.interp(u[-1] * share, u, density) * u[-1] * share for share in (0.5, 1)]
    if last[1] < 0.9 * last[0] and integral[-1] < 700:
        return ExpectancyCheck(
            "divergence", f"The integral of its reciprocal must diverge, and levels off near {integral[-1]:.4g}."
        )
    return ExpectancyCheck(None, "It is a life expectancy function.")


def _values(function: Callable[[Any], Any], t: Floats) -> Floats:
    def one(point: float) -> float:
        try:
            return float(function(point))
        except (OverflowError, ZeroDivisionError, ValueError):
            return np.nan

    with np.errstate(all="ignore"):
        try:
            return np.broadcast_to(np.asarray(function(t), dtype=np.float64), t.shape)
        except (TypeError, ValueError):
            # It takes one number at a time.
            return np.array([one(point) for point in t.tolist()])
