"""One ascent from one starting point, and the verdict on where it ends.

The verdict rests on the gradient and curvature there, not on what the optimiser says of itself. At a
maximum, Newton's step shrinks to nothing. On the way to a limit it stays long while the gain vanishes.
"""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from pipeline.core.arrays import Booleans, Floats
from pipeline.fitting.optimiser.surface import Point, Surface
from pipeline.fitting.optimiser.trust_region import best_step

NEGLIGIBLE_GAIN = 1e-6
_SETTLED = 10 * NEGLIGIBLE_GAIN
_FLAT_CURVATURE = 1e-4
_LONG_STEP = 0.02
_UNBOUNDED = 0.3
# Beyond this, an approximate objective is not trusted to say which way is up.
_USABLE_ERROR = 0.1
_ITERATIONS = 120
_LONGEST_STEP = 1e4
_LEVEL = 1e-11
_WALLS = 10
_PROBES = (2.0, 5.0, 10.0, 15.0)


class Status(StrEnum):
    """How a fit ended."""

    CONVERGED = "converged"
    BOUNDARY = "boundary"
    FAILED = "failed"


@dataclass(frozen=True)
class Summit:
    """Where an ascent ended."""

    coefficients: Floats
    value: float
    status: Status
    covariance: Floats
    """The inverse of the information, in the directions that are not flat."""
    flat: Floats
    """As columns, the directions in which the objective no longer changes."""
    error: float = 0.0
    strained: bool = False
    """Whether the objective's approximation gave out on the way."""


@dataclass(frozen=True)
class _Shape:
    """The objective's principal directions at a point, with its curvature and slope along each."""

    directions: Floats
    curvature: Floats
    slope: Floats

    @classmethod
    def of(cls, point: Point, axes: Floats) -> "_Shape":
        curvature, rotation = np.linalg.eigh(-axes.T @ point.hessian @ axes)
        directions = axes @ rotation
        return cls(directions, curvature, point.gradient @ directions)

    @property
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
        firm = self.directions[:, ~self.flat]
        return firm / self.curvature[~self.flat] @ firm.T


class _Ascent:
    """Trust-region Newton steps on a surface, along well-scaled axes."""

    def __init__(self, surface: Surface, origin: Floats) -> None:
        self.surface, self.coefficients, self._axes = surface, origin, surface.axes(origin)
        self.strained, self._walls = False, 0
        self._last: tuple[Floats, Point | None] | None = None

    def run(self) -> Point | None:
        """Move `coefficients` uphill, and give the point there; None if the start is unusable."""
        if (point := self._usable(self.coefficients)) is None:
            return None
        shape, radius, settled_for = _Shape.of(point, self._axes), 1.0, 0
        for _ in range(_ITERATIONS):
            if shape.slope @ shape.slope < _LEVEL**2:
                break
            step, is_full = best_step(shape.slope, shape.curvature, radius)
            promised = step @ (shape.slope - shape.curvature * step / 2)
            if not point.value + promised > point.value:
                break
            coefficients = self.coefficients + shape.directions @ step
            trial = self._usable(coefficients)
            delivered = -np.inf if trial is None else (trial.value - point.value) / promised
            if delivered < 0.25:
                radius /= 4
            elif delivered > 0.75 and is_full:
                radius = min(2 * radius, _LONGEST_STEP)
            if trial is not None and delivered > 0.15:
                self.coefficients, point, shape = coefficients, trial, _Shape.of(trial, self._axes)
            if self._walls > _WALLS and not self.surface.chart.law.has_wall:
                break
            if shape.gain < NEGLIGIBLE_GAIN:
                settled_for += 1
                if settled_for > 2 or shape.step.max() < 1e-5:
                    break
        return point

    def _usable(self, coefficients: Floats) -> Point | None:
        # A rejected step that lies within the smaller radius too is tried again.
        if self._last is None or not np.array_equal(coefficients, self._last[0]):
            point = self.surface.at(coefficients)
            is_finite = point.is_finite
            self.strained |= is_finite and point.error > _USABLE_ERROR
            usable = is_finite and point.error <= _USABLE_ERROR and np.abs(point.hessian).max() < 1e60
            self._walls += not usable
            self._last = coefficients, point if usable else None
        return self._last[1]


def climb(surface: Surface, start: Floats) -> Summit:
    """Go uphill by a trust-region Newton method, as far as there is anything to gain."""
    nothing = np.zeros((start.size, 0))
    summit = Summit(start, -np.inf, Status.FAILED, nothing, nothing)
    with np.errstate(all="ignore"):
        for _ in range(3):
            try:
                summit = _climb_once(surface, start, summit)
            except np.linalg.LinAlgError:
                break
            better = _probe(surface, summit) if summit.status == Status.BOUNDARY else None
            if better is None:
                break
            start, summit = better, Summit(better, summit.value, Status.FAILED, nothing, nothing)
    return summit


def _climb_once(surface: Surface, start: Floats, otherwise: Summit) -> Summit:
    ascent = _Ascent(surface, start)
    point = ascent.run()
    if point is None:
        return Summit(start, otherwise.value, Status.FAILED, otherwise.flat, otherwise.flat, 0, ascent.strained)
    coefficients = ascent.coefficients
    axes = surface.axes(coefficients)
    shape = _Shape.of(point, axes)
    if shape.gain < _SETTLED and not shape.flat.any():
        # The value no longer shows a gain this small, but the gradient still gives the last digits.
        nearer = coefficients + shape.covariance @ point.gradient
        polished = surface.at(nearer)
        if polished.is_finite and polished.value > point.value - NEGLIGIBLE_GAIN:
            coefficients, point, shape = nearer, polished, _Shape.of(polished, axes)
    status = Status.BOUNDARY if shape.flat.any() else Status.CONVERGED
    # Far out, a slope too slight to see can still mean a likelihood that grows with each doubling, for ever.
    if not shape.gain < _SETTLED or (status == Status.BOUNDARY and point.gradient @ coefficients > _UNBOUNDED):
        status = Status.FAILED
    flat = shape.directions[:, shape.flat]
    return Summit(coefficients, point.value, status, shape.covariance, flat, point.error, ascent.strained)


def _probe(surface: Surface, summit: Summit) -> Floats | None:
    """Higher ground along a flat direction, which would show a plateau to be no limit after all."""
    for direction in summit.flat.T:
        for sign in (1, -1):
            for distance in _PROBES:
                coefficients = summit.coefficients + sign * distance * direction
                point = surface.at(coefficients)
                if not point.is_finite or point.value < summit.value - 1e-3:
                    break
                if point.value - point.error > summit.value + 20 * NEGLIGIBLE_GAIN:
                    return np.asarray(coefficients)
    return None
