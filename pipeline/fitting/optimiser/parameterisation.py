"""From the coefficients that the optimiser moves to a law's parameters in each risk cell.

Risk factors add to the published parameters. The optimiser moves the baseline's working parameters and
each column's change to them, which describes the same model with a far better shaped likelihood.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pipeline.core.arrays import Booleans, Floats
from pipeline.laws.jets import Jet
from pipeline.laws.law import Law, Parameters, Scale


@dataclass(frozen=True)
class Parameterisation:
    """A law with risk factors. A design `matrix` has a row for each cell; its first column is all ones."""

    law: Law
    scale: Scale
    mask: Booleans
    """Which parameters (rows) each design column acts on. Coefficients follow its true entries in order."""
    basis: Floats
    """The optimiser's columns, as combinations of the design's: see `Design.basis`."""

    @property
    def size(self) -> int:
        return int(self.mask.sum())

    @cached_property
    def is_linear(self) -> bool:
        """Whether the working parameters are linear in the coefficients, as risk factors act only on the intercept."""
        return not self.mask[1:, 1:].any()

    @cached_property
    def _placement(self) -> Floats:
        """For each parameter, coefficient and column, 1 where the coefficient belongs."""
        placement = np.zeros((self.mask.shape[0], self.size, self.mask.shape[1]))
        parameter, column = np.nonzero(self.mask)
        placement[parameter, np.arange(self.size), column] = 1
        return placement

    def _by_column(self, coefficients: Floats, derivatives: bool) -> list[Jet]:
        return [Jet(coefficients @ place, place if derivatives else None) for place in self._placement]

    def effects(self, coefficients: Floats, *, derivatives: bool = False) -> list[Jet]:
        """For each parameter, the published coefficient of each column."""
        others = np.arange(self.mask.shape[1]) > 0
        working = [
            jet.rearranged(lambda array: array + array[..., :1] * others)
            for jet in self._by_column(coefficients, derivatives)
        ]
        return [
            (jet.rearranged(lambda array: array - array[..., :1] * others) * (acts * 1.0)).rearranged(
                lambda array: array @ self.basis.T
            )
            for jet, acts in zip(self.law.from_working(working, self.scale), self.mask, strict=True)
        ]

    def working(self, coefficients: Floats, matrix: Floats, *, derivatives: bool = False) -> Parameters:
        """The working parameters in each cell."""
        if self.is_linear:
            return [
                jet.rearranged(lambda array: array @ self.basis.T @ matrix.T)
                for jet in self._by_column(coefficients, derivatives)
            ]
        effects = self.effects(coefficients, derivatives=derivatives)
        return self.law.to_working([jet.rearranged(lambda array: array @ matrix.T) for jet in effects], self.scale)

    def values(self, coefficients: Floats, matrix: Floats) -> Floats:
        """The published parameters, one column a cell."""
        return np.array([jet.value for jet in self.law.from_working(self.working(coefficients, matrix), self.scale)])

    def nearest(self, parameters: Floats, matrix: Floats) -> Floats:
        """The coefficients that come closest to these published parameters, one column a cell."""
        effects = np.zeros(self.mask.shape)
        for row, (values, acts) in enumerate(zip(parameters, self.mask, strict=True)):
            effects[row, acts] = np.linalg.lstsq(matrix @ self.basis[:, acts], values)[0]
        effects[:, 1:] += effects[:, :1]
        working = np.array([jet.value for jet in self.law.to_working([Jet(row) for row in effects], self.scale)])
        working[:, 1:] -= working[:, :1]
        return np.asarray(working[self.mask])
