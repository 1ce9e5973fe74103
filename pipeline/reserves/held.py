"""The expectancies that one group's reserves hold, and the noise in them, for each kind of reserves file."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from pipeline.core.arrays import Booleans, Floats, Integers
from pipeline.reserves.tails import Tail


@dataclass(frozen=True)
class Held:
    """A table's expectancies, which have no noise. Each is at an age or duration, and on a step of the gauntlet."""

    start: Floats
    expectancy: Floats
    step: Integers
    money: Floats | None = None
    """The reserve that each stands for."""

    @classmethod
    def of_table(cls, knots: Floats, expectancy: Floats, in_force: tuple[Floats, Floats] | None = None) -> "Held":
        """`in_force` are ages and yearly amounts. Each is valued on the table, and counts on its step."""
        money = None
        if in_force is not None:
            ages, amounts = in_force
            values = amounts * np.interp(ages, knots, expectancy)
            money = np.bincount(np.searchsorted(knots, ages, "right"), values, knots.size + 1)[1:].astype(np.float64)
        return cls(knots, expectancy, np.arange(knots.size), money)

    def within(self, start: float, end: float) -> Self:
        """Those in [start, end). A knot just before it moves up to it, as lives seldom enter at an exact age."""
        # Nothing says how the expectancy changes after the last knot, so that one may move less.
        is_near = start - self.start <= self.expectancy / np.where(self.start < self.start[-1], 50, 200)
        is_near[:-1] &= self.start[1:] > start
        ages = np.maximum(self.start, start)
        moved = replace(self, start=ages, expectancy=np.interp(ages, self.start, self.expectancy))
        return moved._where(is_near & (ages < end))

    def _where(self, kept: Booleans) -> Self:
        money = None if self.money is None else self.money[kept]
        return replace(
            self, start=self.start[kept], expectancy=self.expectancy[kept], step=self.step[kept], money=money
        )

    def tail(self, age: float, limit: float) -> Tail:
        """The expectancy held at an age: a smooth curve through the knots, and level outside them."""
        ages, values = self.start, self.expectancy
        if np.isfinite(limit):
            ages, values = np.append(ages, limit), np.append(values, 0)
        if not ages[0] < age < ages[-1]:
            return Tail(float(np.interp(age, ages, values)))
        return Tail(float(scipy.interpolate.pchip_interpolate(ages, values, age)))

    def noise(self, observed: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The variance of each step's total expectancy, then of their weighted sum; and their degrees of freedom.

        `observed` is the expectancy that experience gives beside each one held.
        """
        return np.zeros(weights.size + 1), np.full(weights.size + 1, np.inf)


@dataclass(frozen=True)
class HeldOnClaims(Held):
    """Open claims in order of duration, each with reserve / annual payment. Its band is its step."""

    def within(self, start: float, end: float) -> Self:
        return self._where((self.start >= start) & (self.start < end))

    def tail(self, age: float, limit: float) -> Tail:
        """From a straight line through the claims nearest that duration."""
        near = np.argsort(np.abs(self.start - age), kind="stable")[: max(30, int(self.start.size**0.7))]
        start, expectancy = self.start[near], self.expectancy[near]
        design = np.column_stack([np.ones(near.size), start - start.mean()])
        solver = np.linalg.pinv(design, rcond=1e-9)
        shares = np.array([1, np.clip(age, start.min(), start.max()) - start.mean()]) @ solver
        residuals = expectancy - design @ (solver @ expectancy)
        variance = np.sum((shares * residuals) ** 2) * near.size / max(near.size - 2, 1)
        return Tail(float(np.clip(shares @ expectancy, 0, limit - age)), variance=float(variance))

    def noise(self, observed: Floats, weights: Floats) -> tuple[Floats, Floats]:
        claims = self.start.size
        # One claim has no scatter to measure, so all of its difference from experience may be noise.
        fitted = observed * (self.expectancy.sum() / observed.sum() if claims > 1 else 1)
        by_step = np.bincount(self.step, (self.expectancy - fitted) ** 2, weights.size) * claims / max(claims - 1, 1)
        freedom = np.append(np.bincount(self.step, minlength=weights.size), claims) - 1.0
        return np.append(by_step, weights**2 @ by_step), np.maximum(freedom, 1)


@dataclass(frozen=True, kw_only=True)
class HeldOnClosedClaims(Held):
    """The mean excess, at each knot, of closed claims whose `lengths` are in order."""

    lengths: Floats

    def noise(self, observed: Floats, weights: Floats) -> tuple[Floats, Floats]:
        by_step, freedom = np.zeros(weights.size), np.ones(weights.size)
        influence = np.zeros(self.lengths.size)
        for step, first in zip(self.step, np.searchsorted(self.lengths, self.start, "right"), strict=True):
            above = self.lengths[first:]
            if above.size:
                errors = (above - above.mean() * (above.size > 1)) / np.sqrt(above.size * max(above.size - 1, 1))
                by_step[step], freedom[step] = errors @ errors, max(above.size - 1, 1)
                influence[first:] += weights[step] * errors
        return np.append(by_step, influence @ influence), np.append(freedom, freedom.max())
