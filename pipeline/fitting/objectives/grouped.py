"""Objectives for rates by year or band of age: the Poisson likelihood, and the two losses of Fahmy (2012)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from pipeline.core.arrays import Booleans, Floats, Integers
from pipeline.fitting.data.cells import Bands
from pipeline.fitting.objectives.objective import Objective, ParametersAt, Terms, scale_of
from pipeline.laws.bands import central_rate
from pipeline.laws.jets import Jet, where
from pipeline.laws.law import Law, Scale
from pipeline.laws.special import exp, exprel, log

# The optimiser judges gains as log-likelihoods. These bring the losses to about that size.
_ABSOLUTE_SIZE = 1e3
_SQUARED_SIZE = 1e7


class Loss(StrEnum):
    """How a law is matched to grouped rates."""

    POISSON = "poisson"
    WEIGHTED_ABSOLUTE = "weighted_absolute"
    LEAST_SQUARES = "least_squares"


@dataclass(frozen=True)
class GroupedObjective:
    """One row per cell and band of ages [age, age + width), in the order of the cells."""

    loss: Loss
    cell: Integers
    age: Floats
    width: Integers
    deaths: Floats
    exposure: Floats
    crude_q: Floats
    """This and the next three serve only the losses."""
    weight: Floats
    """D in the weighted absolute loss."""
    first_age: Floats
    survival: Floats
    """The table's probability of reaching `age` from `first_age`."""
    rounding: float = 0.0
    """How far the corner of |x| is rounded off."""

    @classmethod
    def likelihood(cls, bands: Bands, kept: Booleans) -> "GroupedObjective":
        """The Poisson likelihood of the cells that a mask keeps, numbered afresh."""
        rows, unused = kept[bands.cell], np.empty(0)
        cell, figures = (np.cumsum(kept) - 1)[bands.cell[rows]], (bands.deaths[rows], bands.exposure[rows])
        return cls(Loss.POISSON, cell, bands.start[rows], bands.width[rows], *figures, unused, unused, unused, unused)

    @property
    def youngest(self) -> float:
        return float((self.first_age if self.loss == Loss.LEAST_SQUARES else self.age).min())

    @property
    def scale(self) -> Scale:
        middle, oldest = self.age + self.width / 2, (self.age + self.width).max()
        return scale_of(middle, self.deaths, self.exposure.sum(), self.age.min(), oldest)

    def refined(self) -> Objective | None:
        return None

    def smoothed(self, law: Law) -> Sequence[Objective]:
        powers = range(1, 9) if self.loss == Loss.WEIGHTED_ABSOLUTE else ()
        return [replace(self, rounding=10.0**-power) for power in powers]

    def published(self, value: float) -> float:
        """The log-likelihood, or the loss as defined, from this objective's value."""
        if self.loss == Loss.WEIGHTED_ABSOLUTE:
            return float(-value * self._root_weight.sum() / _ABSOLUTE_SIZE)
        return value if self.loss == Loss.POISSON else -value / _SQUARED_SIZE

    @property
    def _root_weight(self) -> Floats:
        return np.where(self.crude_q > 0, np.sqrt(self.weight), 0)

    def terms(self, law: Law, at: ParametersAt) -> Iterator[Terms]:
        p = at(self.cell)
        integral = central_rate(lambda n: law.integrated_hazard(p, self.age + n, self.age + n + 1), self.width)
        if self.loss == Loss.POISSON:
            values = where(self.deaths > 0, lambda: log(integral) * self.deaths, lambda: Jet(0.0))
            yield Terms(self.cell, values - integral * self.exposure)
            return
        q = integral * exprel(-integral)
        if self.loss == Loss.WEIGHTED_ABSOLUTE:
            miss = 1 - q / np.where(self.crude_q > 0, self.crude_q, 1)
            size = np.hypot(miss.value, self.rounding)
            absolute = miss.through(size, lambda: (miss.value / size, self.rounding**2 / size**3))
            values = absolute * (self._root_weight * -_ABSOLUTE_SIZE / self._root_weight.sum())
        else:
            earlier = where(
                self.age > self.first_age, lambda: law.integrated_hazard(p, self.first_age, self.age), lambda: Jet(0.0)
            )
            miss = exp(-earlier) * q - self.survival * self.crude_q
            values = miss * miss * -_SQUARED_SIZE
        yield Terms(self.cell, values)
