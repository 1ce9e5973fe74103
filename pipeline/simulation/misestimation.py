"""The liabilities that a model's likelihood allows, as a distribution.

Its point for each probability is the profile-likelihood bound at that level of confidence. Where the likelihood is
quadratic, that is the distribution which parameters drawn from their covariance would give.
"""

from dataclasses import replace

import numpy as np
from scipy.special import exprel, ndtri

from pipeline.core.arrays import Floats
from pipeline.core.errors import InputError
from pipeline.fitting.optimiser.fit import Solution
from pipeline.fitting.optimiser.refits import Refits
from pipeline.simulation.projection import Projection

# In standard errors: how far the refits go, which is to the 0.1% points; and how far the other parameters are moved.
_REACH, _CHORD = 3.1, 2.5
# Within one standard error the bounds are interpolated, as two laws that fit equally well would leave a gap.
_DEVIATES = np.linspace(1, 6, 101)


def yearly_values(projection: Projection, hazards: Floats, force: float) -> Floats:
    """The liability by group and step, with a constant force within each step."""
    widths = np.diff(projection.times)
    decay = hazards + force * widths
    annuities = np.exp(decay - np.cumsum(decay, axis=1)) * widths * exprel(-decay)
    return np.asarray(np.bincount(projection.group, projection.amounts)[:, None] * annuities)


def drawn_ratios(
    projection: Projection, law: str | None, force: float, simulations: int, random: np.random.Generator
) -> Floats:
    """Liabilities over the best estimate. Causes are drawn independently, each with one draw in each 1 / n."""
    logs = np.zeros(simulations)
    for cause, (fitted, _) in enumerate(projection.solutions):
        deviates, bounds = _bounds(_Cause(projection, cause, force), fitted.refits(law, _REACH))
        shares = (random.permutation(simulations) + random.random(simulations)) / simulations
        logs += np.interp(ndtri(shares), deviates, bounds)
    return np.exp(logs)


class _Cause:
    """The logarithm of the liability under other solutions for one cause."""

    def __init__(self, projection: Projection, cause: int, force: float) -> None:
        self._projection, self._cause, self._force = projection, cause, force
        self._is_own = np.arange(len(projection.solutions)) == cause
        self._others = projection.step_hazards(causes=~self._is_own)

    def _values(self, solution: Solution) -> Floats:
        try:
            hazards = self._projection.step_hazards([solution] * self._is_own.size, self._is_own)
        except InputError:
            # A refit with no valid hazard at some future age bounds nothing.
            return self._others * np.nan
        return yearly_values(self._projection, hazards + self._others, self._force)

    def measure(self, solution: Solution) -> tuple[float, float, float]:
        """Its value, and its standard errors below and above, from moving the parameters where it changes most."""
        values, optimum = self._values(solution), solution.optimum
        centre = float(np.log(values.sum()))
        if not optimum.covariance.any():
            return centre, 0, 0
        # A step's hazard takes from every later payment, and from half of its own.
        at_stake = np.cumsum(values[:, ::-1], axis=1)[:, ::-1] - values / 2
        slopes = -self._projection.gradient(self._cause, solution, at_stake)
        steepest = optimum.covariance @ slopes
        spread = np.sqrt(max(float(slopes @ steepest), 1e-300))
        step = _CHORD * steepest / spread
        moved = (replace(optimum, coefficients=optimum.coefficients + sign * step) for sign in (-1, 1))
        low, high = (np.log(self._values(replace(solution, optimum=each)).sum()) for each in moved)
        below, above = (
            chord / _CHORD if chord > 0 else spread / values.sum() for chord in (centre - low, high - centre)
        )
        return centre, below, above


def _bounds(cause: _Cause, refits: Refits) -> tuple[Floats, Floats]:
    """Normal deviates, and at each the logarithm of the liability's bound over its estimate."""
    with np.errstate(all="ignore"):
        values, below, above = np.array([cause.measure(solution) for solution in refits.solutions]).T[..., None]
    values, share = values - values[0], (1 + np.minimum(_DEVIATES / _CHORD, 1)) / 2
    lower, upper = (
        np.fmax.accumulate(refits.profile.upper(sign * values, share * near + (1 - share) * far, _DEVIATES))
        for sign, near, far in ((-1, below, above), (1, above, below))
    )
    return np.concatenate([-_DEVIATES[::-1], [0], _DEVIATES]), np.concatenate([-lower[::-1], [0], upper])
