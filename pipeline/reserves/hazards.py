"""Expectancies at the knots of any number of groups: their consistency, repair and step hazards."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy
from scipy.special import exprel

from pipeline.core.arrays import Booleans, Floats, Integers
from pipeline.core.errors import InternalCheckError
from pipeline.core.wording import count
from pipeline.reserves.gauntlet import step_expectancy, step_hazards

_MOST_BREACHES_SHOWN = 10
_EPSILON = np.finfo(np.float64).eps
LEVEL_TOLERANCE = 1e-12
"""A step has no hazard when its slack is within this share of knot + expectancy."""


@dataclass(frozen=True)
class Expectancies:
    """Knots in increasing order within each group, with the groups one after another."""

    group: Integers
    start: Floats
    expectancy: Floats
    weight: Floats
    force: float = 0.0
    """The force of interest at which the expectancies are discounted."""
    limit: float = np.inf
    """Where every claim still open ends."""

    @cached_property
    def is_last(self) -> Booleans:
        return np.append(self.group[1:] != self.group[:-1], True)

    @cached_property
    def end(self) -> Floats:
        return np.where(self.is_last, self.limit, np.roll(self.start, -1))

    @cached_property
    def following(self) -> Floats:
        return np.where(self.is_last, 0, np.roll(self.expectancy, -1))

    @cached_property
    def slack(self) -> Floats:
        """How far each expectancy is below what a zero hazard on its step would give.

        Without interest this is the rise in knot + expectancy. It is negative where no hazard fits.
        """
        width, fall = self.end - self.start, self.following - self.expectancy
        with np.errstate(invalid="ignore"):
            if self.force:
                discount = -np.expm1(-self.force * width)
                slack = discount / self.force - discount * self.following + fall
            else:
                slack = width + fall
        total = self.start + self.expectancy
        # Where the knot dwarfs its expectancy, a small rise still matters to the round trip, and is kept.
        unseen = np.minimum(LEVEL_TOLERANCE * total, 4 * (LEVEL_TOLERANCE * self.expectancy + _EPSILON * total))
        return np.where((slack >= -LEVEL_TOLERANCE * total) & (slack <= unseen), 0.0, slack)

    @property
    def breaches(self) -> Booleans:
        """The steps that no hazard fits. A last step without end must have some hazard, or nothing closes."""
        return np.asarray((self.slack < 0) | ((self.slack == 0) & np.isinf(self.end)))

    def repaired(self) -> "Expectancies":
        """The smallest weighted least-squares change that leaves no negative slack."""
        expectancy = self.expectancy.copy()
        for group in np.unique(self.group[self.slack < 0]):
            rows = slice(*np.searchsorted(self.group, [group, group + 1]))
            expectancy[rows] = self._repair(self.start[rows], expectancy[rows], self.weight[rows])
        return replace(self, expectancy=expectancy)

    def _repair(self, start: Floats, expectancy: Floats, weight: Floats) -> Floats:
        force, time = self.force, np.append(start, self.limit) - start[0]
        growth = np.exp(force * time[:-1])
        # What must never fall is e^(-δt)(ρ - 1/δ), plus any constant. Adding 1/δ gives t + ρ as δ goes to 0.
        with np.errstate(invalid="ignore", divide="ignore"):
            offset = -np.exp(-force * time) / force if force * time[-2] > 1 else time * exprel(-force * time)
        if np.isinf(self.limit) and force * time[-2] <= 1:
            offset[-1] = 1 / force if force else np.inf
        total = offset[:-1] + expectancy / growth
        pooled = np.minimum(scipy.optimize.isotonic_regression(total, weights=weight * growth**2).x, offset[-1])
        return np.where(pooled == total, expectancy, (pooled - offset[:-1]) * growth)

    @cached_property
    def hazard(self) -> Floats:
        """The hazard on each step, net of interest, after checking that it gives back the expectancies."""
        total = np.where(self.slack > 0, 1 / self.expectancy, self.force)
        bounded = np.isfinite(self.end)
        width, this, following = (self.end - self.start)[bounded], self.expectancy[bounded], self.following[bounded]
        rise = np.where(self.slack[bounded] > 0, width + (following - this), 0)
        total[bounded] = np.maximum(step_hazards(width, this, following, rise), self.force)
        again = step_expectancy(width, total[bounded], following)
        if not (np.abs(again - this) <= 2 * LEVEL_TOLERANCE * (self.start[bounded] + this)).all():
            raise InternalCheckError("The step hazards do not give back the expectancies.")
        return np.maximum(total - self.force, 0)

    def groups(self) -> list[slice]:
        """Each group's place in the arrays."""
        stops = np.flatnonzero(self.is_last) + 1
        return [slice(*pair) for pair in zip(np.append(0, stops[:-1]), stops, strict=True)]


def integrated_at(start: Floats, hazard: Floats, ages: Floats) -> Floats:
    """One group's step hazard integrated from its first knot. The first and last steps extend outwards."""
    reached = np.append(0, np.cumsum(hazard[:-1] * np.diff(start)))
    step = np.maximum(np.searchsorted(start, ages, "right") - 1, 0)
    return np.asarray(reached[step] + hazard[step] * (ages - start[step]))


def expectancies_of(start: Floats, hazard: Floats, limit: float = np.inf) -> Floats:
    """The expectancy at each knot of one group's step hazard."""
    values = np.empty(start.size)
    width = np.diff(start, append=limit)
    following = np.zeros(())
    for step in range(start.size - 1, -1, -1):
        endless = np.isinf(width[step])
        values[step] = following = (
            1 / hazard[step] if endless else step_expectancy(width[step], hazard[step], following)
        )
    return values


def describe_breaches(given: Expectancies, source: str, words: Callable[[int], str]) -> str:
    """Each step that no hazard fits, with its group, its knots and the size of the breach."""
    steps = np.flatnonzero(given.breaches)
    lines = [f"{source}: no hazard can give these expectancies, on {count(steps.size, 'step')}."]
    for step in steps[:_MOST_BREACHES_SHOWN]:
        start, end, group = given.start[step], given.end[step], words(int(given.group[step]))
        if np.isinf(end):
            lines.append(
                f"  Up to the last knot, {start:.10g}{group}: the expectancies are not all below that of a "
                f"perpetuity, {1 / given.force:.10g}, and no repair can make them so. Check force_of_interest."
            )
        else:
            lines.append(
                f"  From knot {start:.10g} to {end:.10g}{group}: the expectancy goes from "
                f"{given.expectancy[step]:.10g} to {given.following[step]:.10g}, falling "
                f"{-given.slack[step]:.6g} too far."
            )
    if (given.slack[steps] < 0).any():
        lines.append("Correct them, widen any bands, or set repair = true to make the smallest change that works.")
    return "\n".join(lines)
