"""The likelihood surface: an objective as a function of the optimiser's coefficients, with its gradient and Hessian."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pipeline.core.arrays import Floats, Integers
from pipeline.fitting.data.counts import chunks
from pipeline.fitting.objectives.objective import Objective
from pipeline.fitting.optimiser.parameterisation import Parameterisation
from pipeline.laws.jets import variables
from pipeline.laws.law import Law, Parameters

_CELLS_AT_ONCE = 2048


@dataclass(frozen=True)
class Point:
    """The objective at some coefficients."""

    value: float
    gradient: Floats
    hessian: Floats
    error: float
    """How far the objective's approximations may have moved the value."""

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value + self.error + self.gradient.sum() + self.hessian.sum()))


@dataclass(frozen=True)
class Surface:
    """One law, one design and one objective."""

    objective: Objective
    parameterisation: Parameterisation
    matrix: Floats

    @property
    def law(self) -> Law:
        return self.parameterisation.law

    def at(self, coefficients: Floats) -> Point:
        """The value and derivatives, which are not finite where the law is not defined."""
        with np.errstate(all="ignore"):
            if (jacobian := self._constant_jacobian) is not None:
                value, error, slopes, curvatures = self._by_cell(coefficients @ jacobian)
                gradient, hessian = _chained(jacobian, slopes, curvatures)
                return Point(value, gradient, (hessian + hessian.T) / 2, error)
            slices = list(chunks(len(self.matrix), _CELLS_AT_ONCE))
            first = self._working(coefficients, slices[0])
            whole = first if len(slices) == 1 else self.parameterisation.working(coefficients, self.matrix)
            value, error, slopes, curvatures = self._by_cell(np.array([jet.value for jet in whole]))
            gradient, hessian = np.zeros(coefficients.size), np.zeros((coefficients.size,) * 2)
            for chunk in slices:
                working = self._working(coefficients, chunk) if chunk.start else first
                more_gradient, more_hessian = _chained(_jacobian(working), slopes[:, chunk], curvatures[..., chunk])
                gradient += more_gradient
                hessian += more_hessian
                for jet, slope in zip(working, slopes[:, chunk], strict=True):
                    if jet.hessian is not None:
                        hessian += jet.hessian @ slope
            return Point(value, gradient, (hessian + hessian.T) / 2, error)

    def _working(self, coefficients: Floats, cells: slice) -> Parameters:
        return self.parameterisation.working(coefficients, self.matrix[cells], derivatives=True)

    @cached_property
    def _constant_jacobian(self) -> Floats | None:
        is_constant = self.parameterisation.is_linear and len(self.matrix) <= _CELLS_AT_ONCE
        return _jacobian(self._working(np.zeros(self.parameterisation.size), slice(None))) if is_constant else None

    def axes(self, coefficients: Floats) -> Floats:
        """Directions, as columns, that each move the cells' working parameters by 1 on average."""
        return self._constant_axes if self.parameterisation.is_linear else self._axes_at(coefficients)

    @cached_property
    def _constant_axes(self) -> Floats:
        return self._axes_at(np.zeros(self.parameterisation.size))

    def _axes_at(self, coefficients: Floats) -> Floats:
        root = np.empty((0, coefficients.size))
        for chunk in chunks(len(self.matrix), _CELLS_AT_ONCE):
            rows = _jacobian(self._working(coefficients, chunk)).transpose(0, 2, 1).reshape(-1, coefficients.size)
            root = np.asarray(np.linalg.qr(np.vstack([root, rows]), mode="r"))
        return np.asarray(np.linalg.inv(root) * np.sqrt(len(self.matrix)))

    def _by_cell(self, working: Floats) -> tuple[float, float, Floats, Floats]:
        law, (count, cells) = self.law, working.shape

        def at(cell: Integers) -> Parameters:
            return law.from_working(variables(working[:, cell]), self.parameterisation.scale)

        value = error = 0.0
        slopes, curvatures = np.zeros((count, cells)), np.zeros((count, count, cells))
        for terms in self.objective.terms(law, at):
            # Terms come in the order of their cells.
            opens = np.ones(terms.cell.size, dtype=bool)
            np.not_equal(terms.cell[1:], terms.cell[:-1], out=opens[1:])
            firsts = opens.nonzero()[0]
            sums, cell = terms.values.rearranged(partial(np.add.reduceat, indices=firsts, axis=-1)), terms.cell[firsts]
            value += float(sums.value.sum())
            error += terms.error
            slopes[:, cell] += 0 if sums.gradient is None else sums.gradient
            curvatures[..., cell] += 0 if sums.hessian is None else sums.hessian
        return value, error, slopes, curvatures


def _chained(jacobian: Floats, slopes: Floats, curvatures: Floats) -> tuple[Floats, Floats]:
    """Derivatives in the cells' working parameters as those in the coefficients, if the parameterisation is linear."""
    weighted = np.einsum("ijc,jqc->icq", curvatures, jacobian)
    return np.einsum("ipc,ic->p", jacobian, slopes), (jacobian @ weighted).sum(axis=0)


def _jacobian(working: Parameters) -> Floats:
    return np.array([jet.gradient for jet in working])
