"""The step hazard that reproduces given expectancies (Corro's gauntlet).

On a step of width w, the hazard h is the root of ρ(this) = (1 - e^(-hw)) / h + e^(-hw) ρ(next).
"""

from collections.abc import Callable

import numpy as np
from scipy.special import factorial

from pipeline.core.arrays import Floats
from pipeline.core.errors import InternalCheckError

_CHUNK = 16384
"""So many steps stay in the processor's cache."""
_SERIES_BELOW = 0.25
# A lower bound below 0.25 means a root below 0.6, where 15 terms of (1 - (1 - e^-u) / u) / u are exact.
_ORDERS = np.arange(15, 0, -1)
_TIME_LOST_SERIES = (-1.0) ** (_ORDERS + 1) / factorial(_ORDERS + 1)


def step_hazards(width: Floats, this: Floats, following: Floats, rise: Floats) -> Floats:
    """The hazard of each step, all solved together. `rise` is w + ρ(next) - ρ(this); 0 gives no hazard.

    The right side is convex and falling in h, so Newton's method rises to the root from any lower bound.
    """
    hazards = np.zeros_like(width)
    # In u = hw and units of w, the right side is at least (1 + ρ(next)) e^-u, and at least 1 / (1 + u).
    lowest = np.maximum(np.log1p(rise / this), width / this - 1)
    # For small u both sides are nearly w + ρ(next), so their shortfalls from it are compared instead.
    small = lowest < _SERIES_BELOW
    for chosen, newton_step, target in ((small, _step_by_shortfall, rise), (~small, _step_directly, this)):
        steps = np.flatnonzero(chosen & (rise > 0))
        for first in range(0, steps.size, _CHUNK):
            chunk = steps[first : first + _CHUNK]
            widths = width[chunk]
            hazards[chunk] = (
                _solve(newton_step, lowest[chunk], target[chunk] / widths, following[chunk] / widths) / widths
            )
    return hazards


def _solve(
    newton_step: Callable[[Floats, Floats, Floats], Floats], u: Floats, target: Floats, following: Floats
) -> Floats:
    roots, active = np.empty_like(u), np.arange(u.size)
    for _ in range(100):
        step = newton_step(u, target, following)
        roots[active] = u = u + step
        # Convergence is quadratic: after a step this small, the error is below rounding.
        going = np.flatnonzero(np.abs(step) > 1e-10 * u)
        if not going.size:
            return roots
        if 2 * going.size < u.size:
            active, u, target, following = active[going], u[going], target[going], following[going]
    raise InternalCheckError("The step hazards did not converge.")


def _step_by_shortfall(u: Floats, rise: Floats, following: Floats) -> Floats:
    lost = np.full_like(u, _TIME_LOST_SERIES[0])
    for coefficient in _TIME_LOST_SERIES[1:]:
        lost *= u
        lost += coefficient
    lived = 1 - u * lost
    dying = u * lived
    return (rise - u * lost - following * dying) / (lived - lost + following * (1 - dying))


def _step_directly(u: Floats, this: Floats, following: Floats) -> Floats:
    # Beyond this, e^-u is a subnormal number, which is slow and changes nothing.
    survival = np.exp(-np.minimum(u, 600))
    lived, later = (1 - survival) / u, following * survival
    return np.asarray((lived + later - this) / ((lived - survival) / u + later))


def step_expectancy(width: Floats, hazard: Floats, following: Floats) -> Floats:
    """The expectancy at the start of a step, from its hazard and the expectancy at its end."""
    u = np.maximum(hazard * width, 1e-300)
    return np.asarray(width * (-np.expm1(-u) / u) + np.exp(-np.minimum(u, 600)) * following)
