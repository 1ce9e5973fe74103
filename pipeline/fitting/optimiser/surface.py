"""An objective as a function of a chart's coefficients, with its gradient and Hessian."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pipeline.core.arrays import Floats, Integers
from pipeline.fitting.data.counts import chunks
from pipeline.fitting.objectives.objective import Objective
from pipeline.fitting.optimiser.parameterisation import Chart
from pipeline.laws.jets import variables
from pipeline.laws.law import Parameters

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
            if self._constant_jacobian is not None:
                jacobian = self._constant_jacobian
                value, error, slopes, bends = self._by_cell(coefficients @ jacobian)
                gradient, hessian = _chained(jacobian, slopes, bends)
                return Point(value, gradient, (hessian + hessian.T) / 2, error)
            parts = list(chunks(len(self.matrix), _CELLS_AT_ONCE))
            first = self.chart.working(coefficients, self.matrix[parts[0]], derivatives=True)
            whole = first if len(parts) == 1 else self.chart.working(coefficients, self.matrix)
            value, error, slopes, bends = self._by_cell(np.array([own.value for own in whole]))
            gradient, hessian = np.zeros(self.chart.size), np.zeros((self.chart.size,) * 2)
            for part in parts:
                working = self.chart.working(coefficients, self.matrix[part], derivatives=True) if part.start else first
                more_gradient, more_hessian = _chained(_jacobian(working), slopes[:, part], bends[..., part])
                gradient += more_gradient
                hessian += more_hessian
                for own, slope in zip(working, slopes[:, part], strict=True):
                    if own.hessian is not None:
                        hessian += own.hessian @ slope
            return Point(value, gradient, (hessian + hessian.T) / 2, error)

    @cached_property
    def _constant_jacobian(self) -> Floats | None:
        if not self.chart.is_linear or len(self.matrix) > _CELLS_AT_ONCE:
            return None
        return _jacobian(self.chart.working(np.zeros(self.chart.size), self.matrix, derivatives=True))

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
            opens = np.ones(terms.cell.size, dtype=bool)
            np.not_equal(terms.cell[1:], terms.cell[:-1], out=opens[1:])
            firsts = opens.nonzero()[0]
            sums, cell = terms.values.rearranged(partial(np.add.reduceat, indices=firsts, axis=-1)), terms.cell[firsts]
            value += float(sums.value.sum())
            error += terms.error
            slopes[:, cell] += 0 if sums.gradient is None else sums.gradient
            bends[..., cell] += 0 if sums.hessian is None else sums.hessian
        return value, error, slopes, bends


def _chained(jacobian: Floats, slopes: Floats, bends: Floats) -> tuple[Floats, Floats]:
    """Derivatives in the cells' working parameters as those in the coefficients, but for the chart's own bend."""
    bent = np.einsum("ijc,jqc->icq", bends, jacobian)
    return np.einsum("ipc,ic->p", jacobian, slopes), (jacobian @ bent).sum(axis=0)


def _jacobian(working: Parameters) -> Floats:
    return np.array([own.gradient for own in working])
