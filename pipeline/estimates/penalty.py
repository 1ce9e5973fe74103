"""The Whittaker-Henderson penalty on a grid of one or two axes, and the banded algebra that it allows.

Values are flat, with the longest axis outermost, so that the band is as narrow as it can be.
"""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import scipy

from pipeline.core.arrays import Booleans, Floats

_LEAST_BLOCK = 32
_STEP = 0.01


@dataclass(frozen=True)
class Penalty:
    """Along each axis, the sum of the squared differences of its order. An axis too short to have any has none."""

    shape: tuple[int, ...]
    orders: tuple[int, ...]

    @cached_property
    def axes(self) -> list[int]:
        """Those that are penalised."""
        return [axis for axis, size in enumerate(self.shape) if size > self.orders[axis]]

    @property
    def _is_turned(self) -> bool:
        return self.shape[0] < self.shape[-1]

    def flat(self, grid: np.ndarray) -> np.ndarray:
        return (grid.T if self._is_turned else grid).ravel()

    def grid(self, flat: np.ndarray) -> np.ndarray:
        return flat.reshape(self.shape[::-1]).T if self._is_turned else flat.reshape(self.shape)

    @cached_property
    def _differences(self) -> list[Floats]:
        return [np.diff(np.eye(size), order, axis=0) for size, order in zip(self.shape, self.orders, strict=True)]

    @cached_property
    def _bands(self) -> list[dict[int, Floats]]:
        """For each axis, the diagonals of its matrix, by how far below the main one they lie."""
        bands: list[dict[int, Floats]] = [{} for _ in self.shape]
        places = self.grid(np.arange(np.prod(self.shape)))
        for axis in self.axes:
            matrix, stride = self._differences[axis].T @ self._differences[axis], int(places.take(1, axis).min())
            for lag in range(self.orders[axis] + 1):
                diagonal = np.append(np.diag(matrix, lag), np.zeros(lag))
                bands[axis][lag * stride] = self.flat(diagonal[np.indices(self.shape)[axis]])
        return bands

    @cached_property
    def _eigenvalues(self) -> list[Floats]:
        """By axis, and ending in its zeros."""
        values = [
            np.linalg.svd(rows, compute_uv=False) ** 2 if rows.size else np.zeros(0) for rows in self._differences
        ]
        return [np.append(found, np.zeros(size - len(found))) for found, size in zip(values, self.shape, strict=True)]

    def is_fixed_by(self, cells: Booleans) -> bool:
        """Whether these cells of the grid determine the polynomials that the penalty leaves free."""
        sizes = zip(self.shape, self.orders, strict=True)
        powers = (np.polynomial.legendre.legvander(np.linspace(-1, 1, n), min(n, order) - 1) for n, order in sizes)
        free = reduce(np.kron, powers)[cells.ravel()]
        return bool(len(free) >= free.shape[1] and np.linalg.matrix_rank(free) == free.shape[1])

    def half_and_slope(self, values: Floats, smoothings: Floats) -> tuple[float, Floats]:
        """Half the weighted penalty, and its slope. Differencing first keeps a heavy penalty accurate."""
        grid, half, slope = self.grid(values), 0.0, np.zeros(self.shape)
        for axis in self.axes:
            differences = np.diff(grid, self.orders[axis], axis)
            half += smoothings[axis] * float((differences**2).sum()) / 2
            slope += smoothings[axis] * (self._differences[axis].T @ differences.swapaxes(0, axis)).swapaxes(0, axis)
        return half, self.flat(slope)

    def log_determinant(self, smoothings: Floats) -> float:
        """Of the weighted penalty's matrix, leaving out its zero eigenvalues."""
        values = reduce(np.add.outer, map(np.multiply, smoothings, self._eigenvalues))
        return float(np.log(values[values > 0]).sum())

    def root(self, information: Floats, smoothings: Floats) -> Floats:
        """The lower Cholesky factor of the weighted penalty plus that diagonal, in LAPACK's banded form."""
        width = max((lag for band in self._bands for lag in band), default=0)
        matrix = np.zeros((width + 1, information.size), order="F")
        matrix[0] = information
        for smoothing, band in zip(smoothings, self._bands, strict=True):
            for lag, diagonal in band.items():
                matrix[lag] += smoothing * diagonal
        return np.asarray(scipy.linalg.cholesky_banded(matrix, overwrite_ab=True, lower=True, check_finite=False))

    def sampling_variances(self, information: Floats, smoothings: Floats) -> Floats:
        """The diagonal of V W V, where V inverts the penalty plus the information W. That is V's slope as W shrinks."""
        less, more = (inverse_diagonal(self.root(information * (1 + s), smoothings)) for s in (-_STEP, _STEP))
        return np.asarray(np.maximum(less - more, 0) * (1 - _STEP**2) / (2 * _STEP))


def solve(root: Floats, right: Floats) -> Floats:
    """With the matrix whose banded Cholesky factor this is."""
    return np.asarray(scipy.linalg.cho_solve_banded((root, True), right, check_finite=False))


def inverse_diagonal(root: Floats) -> Floats:
    """The diagonal of that matrix's inverse, by Takahashi's recurrence on blocks at least as wide as the band."""
    (depth, size), block = root.shape, max(len(root), _LEAST_BLOCK)
    diagonal, later = np.empty(size), np.zeros((0, 0))
    for start in reversed(range(0, size, block)):
        taken = min(block, size - start)
        columns, places = np.zeros((2 * block, taken)), np.arange(taken)
        columns[np.arange(depth)[:, None] + places, places] = root[:, start : start + taken]
        inverse = scipy.linalg.solve_triangular(columns[:taken], np.eye(taken), lower=True, check_finite=False)
        carried = columns[taken : taken + len(later)] @ inverse
        later = inverse.T @ inverse + carried.T @ later @ carried
        diagonal[start : start + taken] = np.diag(later)
    return diagonal
