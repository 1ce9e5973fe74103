"""Bands of ages as a graduation of single ages sees them: each band's rate is the central rate over it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
from scipy.special import exprel

from pipeline.core.arrays import Floats, Integers


@dataclass(frozen=True)
class AgeBands:
    """Bands that start at the places `first` among `ages` consecutive ages. They may overlap."""

    first: Integers
    width: Integers
    ages: int

    @cached_property
    def _inside(self) -> Floats:
        """By band and age."""
        age = np.arange(self.ages) - self.first[:, None]
        return np.asarray((age >= 0) & (age < self.width[:, None]), dtype=np.float64)

    def _lived(self, hazard: Floats) -> tuple[Floats, Floats]:
        """By band and age: the survivors of one life at the band's start, and the years that they live there."""
        within = self._inside * hazard
        alive = self._inside * np.exp(within - np.cumsum(within, axis=1))
        return alive, alive * exprel(-hazard)

    def rates(self, hazard: Floats) -> Floats:
        """Each band's central rate, from the force at each age."""
        _, lived = self._lived(hazard)
        return np.asarray(lived @ hazard / lived.sum(axis=1))

    def slopes(self, hazard: Floats) -> Floats:
        """The derivatives of the logarithms of those rates by those of the forces, by band and age."""
        (alive, lived), total = self._lived(hazard), self._inside @ hazard
        of_deaths = self._inside * hazard * (np.exp(-total) / -np.expm1(-total))[:, None]
        years = lived.sum(axis=1, keepdims=True)
        of_years = alive * np.exp(-hazard) - lived - self._inside * hazard * (years - np.cumsum(lived, axis=1))
        return np.asarray(of_deaths - of_years / years)

    def by_age(self, bands: pl.DataFrame, hazard: Floats, first_age: int) -> pl.DataFrame:
        """The bands' deaths and central exposure, shared among their ages as these forces would share them."""
        _, lived = self._lived(hazard)
        shares = {"deaths": lived * hazard, "central_exposure": lived}
        figures = {name: bands[name].to_numpy() @ (by / by.sum(axis=1, keepdims=True)) for name, by in shares.items()}
        return pl.DataFrame({"age": first_age + np.arange(self.ages), **figures})

    def at_first_ages(self, values: Floats) -> Floats:
        """Each band's value at its first age, and NaN elsewhere."""
        placed = np.full(self.ages, np.nan)
        placed[self.first] = values
        return placed
