"""The optimiser: one ascent from one starting point by a trust-region Newton method, and its convergence test.

The status rests on the gradient and curvature where the ascent ends. At a maximum,
Newton's step shrinks to nothing. On the way to a boundary it stays long while the gain vanishes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property

import numpy as np

from pipeline.core.arrays import Booleans, Floats
from pipeline.fitting.optimiser.surface import Point, Surface
from pipeline.fitting.optimiser.trust_region import best_step

NEGLIGIBLE_GAIN = 1e-6
_CONVERGED_GAIN = 10 * NEGLIGIBLE_GAIN
_FLAT_CURVATURE = 1e-4
_LONG_STEP = 0.02
_UNBOUNDED = 0.3
# Beyond this, an approximate objective is not trusted to say which way is up.
_USABLE_ERROR = 0.1
_ITERATIONS = 120
_LONGEST_STEP = 1e4
_ZERO_SLOPE = 1e-11
_MOST_UNUSABLE_POINTS = 10
_PROBES = (2.0, 5.0, 10.0, 15.0)


class Status(StrEnum):
    """How a fit ended."""

    CONVERGED = "converged"
    BOUNDARY = "boundary"
    FAILED = "failed"


@dataclass(frozen=True)
class Optimum:
    """Where an ascent ended."""

    coefficients: Floats
    value: float
    status: Status
    covariance: Floats = field(default_factory=lambda: np.empty((0, 0)))
    """The inverse of the information, in the directions that are not flat."""
    flat: Floats = field(default_factory=lambda: np.empty((0, 0)))
    """As columns, the directions in which the objective no longer changes."""
    error: float = 0.0
    was_inaccurate: bool = False
    """Whether the objective's approximation gave out on the way."""


@dataclass(frozen=True)
class _Quadratic:
    """The objective's principal directions at a point, with its curvature and slope along each."""

    directions: Floats
    curvature: Floats
    slope: Floats

    @classmethod
    def of(cls, point: Point, axes: Floats) -> "_Quadratic":
        curvature, rotation = np.linalg.eigh(-axes.T @ point.hessian @ axes)
        directions = axes @ rotation
        return cls(directions, curvature, point.gradient @ directions)

    @cached_property
    def step(self) -> Floats:
        return np.asarray(np.abs(self.slope) / np.maximum(self.curvature, 1e-300))

    @property
    def gain(self) -> float:
        """What is still to be had, by steps of up to 1 in each direction."""
        return float(np.abs(self.slope) @ np.minimum(self.step, 1) + np.maximum(-self.curvature, 0).sum())

    @property
    def flat(self) -> Booleans:
        return (self.curvature < _FLAT_CURVATURE) | (self.step > _LONG_STEP)

    @property
    def covariance(self) -> Floats:
        identified = self.directions[:, ~self.flat]
        return identified / self.curvature[~self.flat] @ identified.T


@dataclass(frozen=True)
class Known:
    """What earlier ascents found. Most starts lead to one place, so an ascent stops once it is plainly going there."""

    optima: Sequence[Optimum] = ()
    boundary_value: float = -np.inf
    """The objective for the simpler law at this one's boundary."""

    def destination(self, coefficients: Floats, point: Point, quadratic: _Quadratic) -> Optimum | None:
        """The known optimum that the quadratic at this point predicts, in both place and value."""
        if not quadratic.curvature[0] > 0:
            return None
        step = quadratic.slope / quadratic.curvature
        gain = quadratic.slope @ step
        for optimum in self.optima:
            away, gap = optimum.coefficients - coefficients, optimum.value - point.value
            if optimum.status == Status.CONVERGED and abs(gain / 2 - gap) + point.error < 0.1 * gap:
                miss = away - quadratic.directions @ step
                if miss @ miss < 0.01 * min(float(away @ away), 1):
                    return optimum
        # Where the objective is its boundary value less c e^t, Newton's step in t is -1, and `gain` is what remains.
        gap, lengths = self.boundary_value - point.value, np.abs(step)
        if abs(gain - gap) + point.error < 0.02 * gap and (np.minimum(lengths, np.abs(lengths - 1)) < 0.05).all():
            return Optimum(coefficients, self.boundary_value, Status.BOUNDARY) if lengths.max() > 0.5 else None
        return None


class _Ascent:
    """Trust-region Newton steps on a surface, along well-scaled axes."""

    def __init__(self, surface: Surface, origin: Floats) -> None:
        self.surface, self.coefficients, self._axes = surface, origin, surface.axes(origin)
        self.was_inaccurate, self._unusable_points = False, 0
        self._last: tuple[Floats, Point | None] | None = None

    def run(self, known: Known) -> Point | Optimum | None:
        """Move `coefficients` uphill, and give the point there or a known optimum; None if the start is unusable."""
        if (point := self._usable(self.coefficients)) is None:
            return None
        quadratic, radius, idle_steps = _Quadratic.of(point, self._axes), 1.0, 0
        for _ in range(_ITERATIONS):
            if destination := known.destination(self.coefficients, point, quadratic):
                return destination
            if quadratic.slope @ quadratic.slope < _ZERO_SLOPE**2:
                break
            step, is_full = best_step(quadratic.slope, quadratic.curvature, radius)
            promised = step @ (quadratic.slope - quadratic.curvature * step / 2)
            if not point.value + promised > point.value:
                break
            coefficients = self.coefficients + quadratic.directions @ step
            trial = self._usable(coefficients)
            delivered = -np.inf if trial is None else (trial.value - point.value) / promised
            if delivered < 0.25:
                radius /= 4
            elif delivered > 0.75 and is_full:
                radius = min(2 * radius, _LONGEST_STEP)
            if trial is not None and delivered > 0.15:
                self.coefficients, point, quadratic = coefficients, trial, _Quadratic.of(trial, self._axes)
            if self._unusable_points > _MOST_UNUSABLE_POINTS and not self.surface.law.is_constrained:
                break
            if quadratic.gain < NEGLIGIBLE_GAIN:
                idle_steps += 1
                if idle_steps > 2 or quadratic.step.max() < 1e-5:
                    break
        return point

    def _usable(self, coefficients: Floats) -> Point | None:
        # A rejected step that lies within the smaller radius too is tried again.
        if self._last is None or not np.array_equal(coefficients, self._last[0]):
            point = self.surface.at(coefficients)
            is_finite = point.is_finite
            self.was_inaccurate |= is_finite and point.error > _USABLE_ERROR
            usable = is_finite and point.error <= _USABLE_ERROR and np.abs(point.hessian).max() < 1e60
            self._unusable_points += not usable
            self._last = coefficients, point if usable else None
        return self._last[1]


def maximise(surface: Surface, start: Floats, known: Known) -> Optimum:
    """Maximise the objective from one start, as far as there is anything to gain."""
    optimum = Optimum(start, -np.inf, Status.FAILED)
    with np.errstate(all="ignore"):
        for _ in range(3):
            try:
                optimum = _maximise_once(surface, start, known, optimum.value)
            except np.linalg.LinAlgError:
                break
            better = _probe(surface, optimum) if optimum.status == Status.BOUNDARY else None
            if better is None:
                break
            start, optimum = better, Optimum(better, optimum.value, Status.FAILED)
    return optimum


def _maximise_once(surface: Surface, start: Floats, known: Known, reached: float) -> Optimum:
    ascent = _Ascent(surface, start)
    point = ascent.run(known)
    if isinstance(point, Optimum):
        return point
    if point is None:
        return Optimum(start, reached, Status.FAILED, was_inaccurate=ascent.was_inaccurate)
    coefficients = ascent.coefficients
    axes = surface.axes(coefficients)
    quadratic = _Quadratic.of(point, axes)
    if quadratic.gain < _CONVERGED_GAIN and not quadratic.flat.any():
        # The value no longer shows a gain this small, but the gradient still gives the last digits.
        nearer = coefficients + quadratic.covariance @ point.gradient
        polished = surface.at(nearer)
        if polished.is_finite and polished.value > point.value - NEGLIGIBLE_GAIN:
            coefficients, point, quadratic = nearer, polished, _Quadratic.of(polished, axes)
    status = Status.BOUNDARY if quadratic.flat.any() else Status.CONVERGED
    # Far out, a slope too slight to see can still mean a likelihood that grows with each doubling, for ever.
    is_unbounded = status == Status.BOUNDARY and point.gradient @ coefficients > _UNBOUNDED
    if is_unbounded or not quadratic.gain < _CONVERGED_GAIN:
        status = Status.FAILED
    flat = quadratic.directions[:, quadratic.flat]
    return Optimum(coefficients, point.value, status, quadratic.covariance, flat, point.error, ascent.was_inaccurate)


def _probe(surface: Surface, optimum: Optimum) -> Floats | None:
    """A higher point along a flat direction, which would show that a plateau is not the boundary after all."""
    for direction in optimum.flat.T:
        for sign in (1, -1):
            for distance in _PROBES:
                coefficients = optimum.coefficients + sign * distance * direction
                point = surface.at(coefficients)
                if not point.is_finite or point.value < optimum.value - 1e-3:
                    break
                if point.value - point.error > optimum.value + 20 * NEGLIGIBLE_GAIN:
                    return np.asarray(coefficients)
    return None
