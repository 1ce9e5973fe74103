"""An objective as a function of a chart's coefficients, with its gradient and Hessian."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pipeline.arrays import Floats, Integers
from pipeline.fitting.chart import Chart
from pipeline.fitting.counts import chunks
from pipeline.fitting.jets import variables
from pipeline.fitting.laws.law import Parameters
from pipeline.fitting.objective import Objective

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
    chart: Chart
    matrix: Floats

    def at(self, coefficients: Floats) -> Point:
        """The value and derivatives, which are not finite where the law is not defined."""
        with np.errstate(all="ignore"):
            parts = list(chunks(len(self.matrix), _CELLS_AT_ONCE))
            first = self.chart.working(coefficients, self.matrix[parts[0]], derivatives=True)
            whole = first if len(parts) == 1 else self.chart.working(coefficients, self.matrix)
            value, error, slopes, bends = self._by_cell(np.array([own.value for own in whole]))
            gradient, hessian = np.zeros(self.chart.size), np.zeros((self.chart.size,) * 2)
            for part in parts:
                working = self.chart.working(coefficients, self.matrix[part], derivatives=True) if part.start else first
                jacobian = _jacobian(working)
                gradient += np.einsum("ipc,ic->p", jacobian, slopes[:, part])
                bent = np.einsum("ijc,jqc->iqc", bends[..., part], jacobian)
                hessian += np.tensordot(jacobian, bent, ([0, 2], [0, 2]))
                for own, slope in zip(working, slopes[:, part], strict=True):
                    if own.hessian is not None:
                        hessian += own.hessian @ slope
            return Point(value, gradient, (hessian + hessian.T) / 2, error)

    def axes(self, coefficients: Floats) -> Floats:
        """Directions, as columns, that each move the cells' working parameters by 1 on average."""
        root = np.empty((0, self.chart.size))
        for part in chunks(len(self.matrix), _CELLS_AT_ONCE):
            jacobian = _jacobian(self.chart.working(coefficients, self.matrix[part], derivatives=True))
            rows = jacobian.transpose(0, 2, 1).reshape(-1, self.chart.size)
            root = np.asarray(np.linalg.qr(np.vstack([root, rows]), mode="r"))
        return np.asarray(np.linalg.inv(root) * np.sqrt(len(self.matrix)))

    def _by_cell(self, working: Floats) -> tuple[float, float, Floats, Floats]:
        law, (count, cells) = self.chart.law, working.shape

        def at(cell: Integers) -> Parameters:
            return law.from_working(variables(working[:, cell]), self.chart.scale)

        value = error = 0.0
        slopes, bends = np.zeros((count, cells)), np.zeros((count, count, cells))
        for terms in self.objective.terms(law, at):
            # Terms come in the order of their cells.
            firsts = np.flatnonzero(np.diff(terms.cell, prepend=-1))
            sums = terms.values.rearranged(partial(np.add.reduceat, indices=firsts, axis=-1))
            value += float(sums.value.sum())
            error += terms.error
            slopes[:, terms.cell[firsts]] += 0 if sums.gradient is None else sums.gradient
            bends[..., terms.cell[firsts]] += 0 if sums.hessian is None else sums.hessian
        return value, error, slopes, bends


def _jacobian(working: Parameters) -> Floats:
    return np.array([own.gradient for own in working])
