"""Arrays that carry their first and second derivatives: forward automatic differentiation.

A law is written once, on jets, and so gives its value, gradient and Hessian in one pass. The libraries
that do this either compile each law on first use or loop in Python over the Hessian's entries.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pipeline.core.arrays import Booleans, Floats, Integers


class Jet:
    """Values, with a gradient of shape (k, *shape) and a Hessian of shape (k, k, *shape).

    A derivative that is zero throughout is None, so plain numbers cost nothing extra.
    """

    __slots__ = ("gradient", "hessian", "value")
    __array_ufunc__ = None

    def __init__(self, value: ArrayLike, gradient: Floats | None = None, hessian: Floats | None = None):
        self.value: Floats = np.asarray(value, dtype=np.float64)
        self.gradient = gradient
        self.hessian = hessian

    def __add__(self, other: "Jet | Floats | float") -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.gradient, self.hessian)
        return Jet(self.value + other.value, _sum(self.gradient, other.gradient), _sum(self.hessian, other.hessian))

    def __mul__(self, other: "Jet | Floats | float") -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.value * other, _times(self.gradient, other), _times(self.hessian, other))
        gradient = _sum(_times(self.gradient, other.value), _times(other.gradient, self.value))
        hessian = _sum(_times(self.hessian, other.value), _times(other.hessian, self.value))
        if self.gradient is not None and other.gradient is not None:
            cross = self.gradient[:, None] * other.gradient
            hessian = _sum(hessian, cross + cross.swapaxes(0, 1))
        return Jet(self.value * other.value, gradient, hessian)

    def __truediv__(self, other: "Jet | Floats | float") -> "Jet":
        if not isinstance(other, Jet):
            return self * (1 / other)
        inverse = 1 / other.value
        return self * other.through(inverse, lambda: (-(inverse**2), 2 * inverse**3))

    def __neg__(self) -> "Jet":
        return self * -1.0

    def __sub__(self, other: "Jet | Floats | float") -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.value - other, self.gradient, self.hessian)
        return Jet(self.value - other.value, _less(self.gradient, other.gradient), _less(self.hessian, other.hessian))

    def __rsub__(self, other: Floats | float) -> "Jet":
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__

    def through(self, value: Floats, derivatives: Callable[[], tuple[Floats, Floats]]) -> "Jet":
        """The chain rule, for a function with this value and these first and second derivatives."""
        if self.gradient is None:
            return Jet(value)
        first, second = derivatives()
        bend = (self.gradient * second)[:, None] * self.gradient
        return Jet(value, self.gradient * first, _sum(_times(self.hessian, first), bend))

    def rearranged(self, change: Callable[[Floats], Floats], shape: tuple[int, ...] | None = None) -> "Jet":
        """The result of a linear change to the trailing axes, after broadcasting them to `shape`."""
        shape = self.value.shape if shape is None else shape

        def apply(array: Floats, leading: int) -> Floats:
            whole = array.shape[:leading] + shape
            return change(array if array.shape == whole else np.broadcast_to(array, whole))

        return Jet(
            apply(self.value, 0),
            None if self.gradient is None else apply(self.gradient, 1),
            None if self.hessian is None else apply(self.hessian, 2),
        )

    def take(self, index: Integers | Booleans, shape: tuple[int, ...] | None = None) -> "Jet":
        """The elements that an index or a mask picks."""
        return self.rearranged(lambda array: array[..., index], shape)


def variables(values: Sequence[Floats] | Floats) -> list[Jet]:
    """Independent variables, one for each array given."""
    units = np.eye(len(values))
    return [Jet(value, unit.reshape(-1, *(1,) * np.ndim(value))) for value, unit in zip(values, units, strict=True)]


def where(condition: Booleans, chosen: Callable[[], Jet], otherwise: Callable[[], Jet]) -> Jet:
    """One of two jets, element by element. A branch that no element takes is not computed."""
    if condition.all():
        return chosen()
    if not condition.any():
        return otherwise()
    one, other = chosen(), otherwise()

    def pick(first: Floats | None, second: Floats | None) -> Floats | None:
        if first is None and second is None:
            return None
        return np.where(condition, 0.0 if first is None else first, 0.0 if second is None else second)

    value = np.where(condition, one.value, other.value)
    return Jet(value, pick(one.gradient, other.gradient), pick(one.hessian, other.hessian))


def _sum(first: Floats | None, second: Floats | None) -> Floats | None:
    return second if first is None else first if second is None else first + second


def _less(first: Floats | None, second: Floats | None) -> Floats | None:
    return first if second is None else -second if first is None else first - second


def _times(array: Floats | None, factor: Any) -> Floats | None:
    return None if array is None else array * factor
