"""A law refitted along the parameters that have boundaries, as far as the data allow them to go.

One set of refits gives the profile-likelihood interval of every rate and value: see `statistics.profile_intervals`.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pipeline.core.arrays import Booleans, Floats
from pipeline.fitting.optimiser.fit import Fit, Solution
from pipeline.fitting.optimiser.held import (
    LONGEST_FRACTION_STEP,
    BoundedSurface,
    Position,
    parameters_with_boundaries,
)
from pipeline.fitting.optimiser.maximise import Optimum, Status
from pipeline.fitting.optimiser.surface import Surface
from pipeline.statistics.profile_intervals import Z_95, Profile

# With a standard error under this in its logarithm, a parameter is too far from its boundary for that to matter.
_WELL_DETERMINED = 0.15
_MOST_STEPS = 10
_TRIES = 4
# A path aims a little past the deviance that it must reach, so as to need no further step.
_OVERSHOOT = 1.08


@dataclass(frozen=True)
class Refits:
    """Solutions, each with the covariance of the parameters that it does not hold. The first is the estimate."""

    solutions: Sequence[Solution]
    profile: Profile

    @classmethod
    def joined(cls, parts: Sequence[tuple["Refits", float]], z: float) -> "Refits":
        """Those of several fits that bear on bounds up to z, once something is added to each fit's deviances."""
        kept, profile = Profile.joined([(part.profile, added) for part, added in parts]).within(z)
        solutions = [solution for part, _ in parts for solution in part.solutions]
        return cls([solutions[place] for place in np.flatnonzero(kept)], profile)


@dataclass(frozen=True)
class Dispersion:
    """How much more variable the deaths are than independent ones: in total, and as a change to a covariance."""

    ratio: float
    scaled: Callable[[Fit], Fit]


def refit(fit: Fit, z: float = Z_95, dispersion: Dispersion | None = None) -> Refits:
    """The refits of a fit that has a solution, for bounds up to z standard errors."""
    assert fit.solution
    found = Refits([fit.solution], Profile())
    if fit.surface is None or fit.start is None or not parameters_with_boundaries(fit.law):
        return found
    ratio = dispersion.ratio if dispersion else 1.0
    with np.errstate(all="ignore"):
        walk = _Walk(fit.surface, fit.start, fit.value, ratio, z)
    if walk.solutions:
        solutions = _scaled(walk.solutions, fit, dispersion) if dispersion else walk.solutions
        estimate = fit.solution
        # The paths replace the normal approximation in this law's parameters, unless one of them stopped short.
        if walk.is_whole and estimate.law is fit.law:
            estimate = _with_covariance(estimate, 0 * estimate.optimum.covariance)
        found = Refits.joined([(Refits([estimate], Profile()), 0), (Refits(solutions, walk.profile), 0)], z)
    # A grid's paths cross its edges, and the simpler laws' run along them. Where the hazard degenerates, no path may
    # lead back to those laws at all.
    is_regular = walk.is_whole and fit.solution.optimum.status == Status.CONVERGED
    edges = [each for each in fit.simpler if not is_regular or (walk.is_grid and fit.nested[each.law.name])]
    gaps = [(simpler, max(2 * (fit.value - simpler.value) / ratio, 0)) for simpler in edges]
    parts = [
        (refit(dispersion.scaled(simpler) if dispersion else simpler, z, dispersion), gap)
        for simpler, gap in gaps
        if gap < z**2
    ]
    return Refits.joined([(found, 0), *parts], z)


class _Walk:
    """Paths outwards from the maximum, one for each parameter. With two, the second's start from all of the first's."""

    def __init__(self, surface: Surface, start: Floats, highest: float, ratio: float, z: float) -> None:
        self._surface, self._parameterisation = BoundedSurface(surface), surface.parameterisation
        self._highest, self._ratio, self._z = highest, ratio, z
        self.solutions: list[Solution] = []
        self._rows: list[tuple[float, int, float]] = []
        none = np.zeros(start.size, dtype=bool)
        top = self._surface.maximise(self._surface.coordinates(start), none)
        self.is_whole = top is not None and self._deviance(top) < 1
        self.is_grid = False
        if top is None or not (uncertain := self._uncertain(top)).any():
            return
        units = np.eye(start.size, dtype=bool)[uncertain]
        if len(units) == 2:
            self.is_grid, first = True, self._add(top, uncertain)
            for place, position in [(first, top), *self._path(first, top, units[0], units[0], uncertain, extra=1)]:
                list(self._path(place, position, units[1], uncertain, uncertain))
        else:
            # Risk factors on these parameters give too many for a grid, so each moves with the others left free.
            for unit in units:
                list(self._path(self._add(top, unit), top, unit, unit, unit))

    @property
    def profile(self) -> Profile:
        return Profile(*map(np.array, zip(*self._rows, strict=True)))

    def _deviance(self, position: Position) -> float:
        return max(2 * (self._highest - position.value) / self._ratio, 0)

    def _uncertain(self, top: Position) -> Booleans:
        inside = self._surface.is_inside(top.at)
        errors = np.sqrt(np.diag(top.inverse(inside)) * self._ratio)
        is_known = (errors > 0) & (errors < _WELL_DETERMINED * top.at * (1 - top.at))
        return self._surface.is_fraction & ~is_known

    def _add(self, position: Position, given: Booleans, previous: int | None = None, base: float | None = None) -> int:
        coefficients, jacobian = self._surface.coefficients(position.at)
        covariance = jacobian @ position.inverse(~given & self._surface.is_inside(position.at)) @ jacobian.T
        optimum = Optimum(coefficients, position.value, Status.CONVERGED, covariance, np.empty((given.size, 0)))
        place, deviance = len(self.solutions), self._deviance(position)
        self.solutions.append(Solution(self._parameterisation, optimum))
        self._rows.append((deviance, place if previous is None else previous, deviance if base is None else base))
        return place

    def _path(
        self, first: int, start: Position, moved: Booleans, held: Booleans, given: Booleans, extra: int = 0
    ) -> Iterator[tuple[int, Position]]:
        """Refits on both sides of `start`, with the covariance of the coordinates that are not `given`."""
        base = self._deviance(start)
        if base >= self._z**2:
            return
        room = np.sqrt(self._z**2 - base)
        steps = int(np.ceil(room)) + extra
        shares = np.arange(1, steps + 1) / steps
        # Nothing is interpolated between the paths that branch from this one, so they lie at even angles.
        targets = room * _OVERSHOOT * (np.sin(shares * np.pi / 2) if extra else shares)
        for sign, end in ((-1, self._surface.low), (1, self._surface.high)):
            place, position = first, start
            for step in range(_MOST_STEPS + 1):
                if self._deviance(position) >= self._z**2 or (position.at == end)[moved].all():
                    break
                root = np.sqrt(max(self._deviance(position) - base, 0))
                target = min(targets[targets > root + 0.15 * room], default=targets[-1])
                most = base + (target + 0.6 * targets[0]) ** 2
                following = self._next(position, np.where(moved, float(sign), 0.0), held, target**2 - root**2, most)
                if following is None or step == _MOST_STEPS:
                    self.is_whole = False
                    break
                place, position = self._add(following, given, place, base), following
                yield place, position

    def _next(self, position: Position, way: Floats, held: Booleans, loss: float, most: float) -> Position | None:
        """A refit further along, whose deviance is higher by about `loss`, and is at most `most`."""
        surface = self._surface
        direction = way - position.inverse(~held & surface.is_inside(position.at)) @ position.information @ way
        slope, curvature = (
            -float(position.gradient @ direction),
            max(float(direction @ position.information @ direction), 0),
        )
        length = loss * self._ratio / max(slope + math.sqrt(slope**2 + curvature * loss * self._ratio), 1e-300)
        to_end = np.where(way < 0, position.at - surface.low, surface.high - position.at)[way != 0][0]
        length = min(length, LONGEST_FRACTION_STEP, to_end * (1 + 1e-9))
        for _ in range(_TRIES):
            found = surface.maximise(position.at + length * direction, held)
            if found and self._deviance(found) <= most:
                return found
            length /= 2.5
        return None


def _with_covariance(solution: Solution, covariance: Floats) -> Solution:
    return replace(solution, optimum=replace(solution.optimum, covariance=covariance))


def _scaled(solutions: Sequence[Solution], fit: Fit, dispersion: Dispersion) -> list[Solution]:
    """Each covariance widened as the first is, which spares a pass over the deaths for each."""

    def power(covariance: Floats, exponent: float) -> Floats:
        variances, directions = np.linalg.eigh(covariance)
        kept = variances > 1e-13 * variances[-1]
        return np.asarray(directions[:, kept] * variances[kept] ** exponent @ directions[:, kept].T)

    plain, widened = solutions[0].optimum.covariance, dispersion.scaled(replace(fit, solution=solutions[0])).solution
    assert widened
    whitening = power(plain, -0.5)
    excess = whitening @ (widened.optimum.covariance - dispersion.ratio * plain) @ whitening
    ratios = dispersion.ratio * np.eye(len(plain)) + excess
    roots = (power(solution.optimum.covariance, 0.5) for solution in solutions)
    return [_with_covariance(solution, root @ ratios @ root) for solution, root in zip(solutions, roots, strict=True)]
