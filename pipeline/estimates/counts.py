"""Counts at distinct ages, which add across partitions."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pipeline.core.arrays import Floats, Integers


@dataclass(frozen=True)
class Counts:
    """Distinct ages in order, and how often each occurs. Any other axis of time serves as well."""

    ages: Floats = field(default_factory=lambda: np.empty(0))
    running: Integers = field(default_factory=lambda: np.zeros(1, np.int64))
    """How many come before each age, and then how many there are."""

    @classmethod
    def of(cls, ages: Floats) -> "Counts":
        """Count ages given in any order."""
        ordered = np.sort(ages)
        bounds = _bounds(ordered)
        return cls(ordered[bounds[:-1]], bounds)

    @classmethod
    def added(cls, several: Sequence["Counts"]) -> "Counts":
        """The counts of all their ages together."""
        if len(several) == 1:
            return several[0]
        return cls.weighted(
            np.concatenate([each.ages for each in several]), np.concatenate([each.counts for each in several])
        )

    @classmethod
    def weighted(cls, ages: Floats, times: Integers) -> "Counts":
        """Count each age so many times."""
        order = np.argsort(ages, kind="stable")
        ages, running = ages[order], np.zeros(order.size + 1, np.int64)
        np.cumsum(times[order], out=running[1:])
        del order, times
        bounds = _bounds(ages)
        return cls(ages[bounds[:-1]], running[bounds])

    @property
    def counts(self) -> Integers:
        return np.diff(self.running)

    @property
    def total(self) -> int:
        return int(self.running[-1])

    def below(self, ages: Floats) -> Integers:
        """How many are under each of these ages."""
        return self.running[np.searchsorted(self.ages, ages)]

    def up_to(self, ages: Floats) -> Integers:
        """How many are at or under each."""
        return self.running[np.searchsorted(self.ages, ages, "right")]

    def at(self, ages: Floats) -> Integers:
        """How many are at exactly each."""
        return self.up_to(ages) - self.below(ages)

    def between(self, low: float, high: float = np.inf) -> "Counts":
        """Those in (low, high)."""
        start, stop = np.searchsorted(self.ages, low, "right"), np.searchsorted(self.ages, high)
        return Counts(self.ages[start:stop], self.running[start : stop + 1] - self.running[start])


def _bounds(ordered: Floats) -> Integers:
    """Where each run of equal values starts, and where the last ends."""
    is_bound = np.ones(ordered.size + 1, bool)
    is_bound[1:-1] = ordered[1:] != ordered[:-1]
    return np.flatnonzero(is_bound)
