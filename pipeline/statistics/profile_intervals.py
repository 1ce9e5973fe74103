"""Profile-likelihood intervals for any function of a model's parameters, from one set of refits.

Each refit holds the parameters in which the likelihood is far from quadratic, and is normal in the rest. If it gives
a figure the value g with standard error s, and its deviance is d, then the figure can reach g ± s √(z² - d) before
the deviance reaches z². The interval is the union of those. With one refit it is the normal interval.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from pipeline.core.arrays import Booleans, Floats, Integers

Z_95 = float(ndtri(0.975))


@dataclass(frozen=True)
class Profile:
    """How well each refit fits, and the paths that join them. The first is the estimate, and by default the only one.

    Between neighbours on a path, a figure is taken as linear in the root of the deviance gained along that path.
    That is exact where the likelihood is quadratic.
    """

    deviance: Floats = field(default_factory=lambda: np.zeros(1))
    """Twice the log-likelihood that each loses."""
    previous: Integers = field(default_factory=lambda: np.zeros(1, dtype=np.int64))
    """The place of the refit before it on its path, or its own place."""
    base: Floats = field(default_factory=lambda: np.zeros(1))
    """The deviance where its path starts."""

    @classmethod
    def joined(cls, parts: Sequence[tuple["Profile", float]]) -> "Profile":
        """Several profiles as one, each with something added to its deviances."""
        starts = np.cumsum([0, *(part.deviance.size for part, _ in parts)])
        return cls(
            np.concatenate([part.deviance + added for part, added in parts]),
            np.concatenate([part.previous + start for (part, _), start in zip(parts, starts, strict=False)]),
            np.concatenate([part.base + added for part, added in parts]),
        )

    def within(self, z: float) -> tuple[Booleans, "Profile"]:
        """Which refits bear on bounds up to z, and their profile."""
        kept = np.minimum(self.deviance, self.deviance[self.previous]) <= z**2
        for place in reversed(range(kept.size)):
            kept[self.previous[place]] |= kept[place]
        return kept, Profile(self.deviance[kept], (np.cumsum(kept) - 1)[self.previous[kept]], self.base[kept])

    def upper(self, values: Floats, errors: Floats, z: Floats | float = Z_95) -> Floats:
        """The most that each figure can be. The first axis of its `values` and standard `errors` is the refit.

        A refit says nothing of a figure for which it has NaN.
        """
        shape = (-1,) + (1,) * (values.ndim - 1)
        deviance, base, before = self.deviance.reshape(shape), self.base.reshape(shape), self.previous
        with np.errstate(all="ignore"):
            at_refits = values + errors * np.sqrt(z**2 - deviance)
            if deviance.size == 1:
                return np.asarray(at_refits[0])
            room = np.sqrt(z**2 - base)
            start, end = (np.sqrt(np.maximum(lost - base, 0)) for lost in (deviance[before], deviance))
            slope = (values - values[before]) / (end - start)
            best = room * slope / np.hypot(slope, (errors + errors[before]) / 2)
            share = np.clip((best - start) / (end - start), 0, 1)
            root = start + share * (end - start)
            error = errors[before] + share * (errors - errors[before])
            # The allowance keeps a root that is `room` but for rounding.
            between = values[before] + slope * (root - start) + error * np.sqrt(room**2 - root**2 + 1e-12)
        return np.asarray(np.fmax.reduce(np.fmax(at_refits, between), axis=0))

    def interval(self, values: Floats, below: Floats, above: Floats) -> Floats:
        """The ends of the 95% interval, along a new first axis, from the standard errors on each side.

        They are NaN if the estimate has no standard error.
        """
        return np.where(np.isnan(below[0]), np.nan, [-self.upper(-values, below), self.upper(values, above)])


def added_in_quadrature(total: Floats, changes: Sequence[Floats]) -> Floats:
    """The interval of a total, from how far each of its independent parts can lower and raise it.

    This is the method of variance estimates recovery, which keeps each part's skewness.
    """
    down, up = np.sqrt(np.square(changes).sum(axis=0))
    return np.array([total - down, total + up])
