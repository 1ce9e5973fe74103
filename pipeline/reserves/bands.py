"""One group's claims to knots and expectancies, and the resampling of those claims."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.core.arrays import Floats, Integers


def even_cuts(values: Floats, fewest: int | None) -> Integers:
    """Where bands of about equal numbers start among sorted values. Equal values stay in one band.

    A step's hazard has a relative error near √(2k³/n), with k bands of n claims. The default holds that to 30%.
    """
    fewest = fewest or values.size // max(int((values.size / 25) ** (1 / 3)), 1)
    cuts = [0]
    while (bands := (values.size - cuts[-1]) // fewest) > 1:
        end = cuts[-1] + (values.size - cuts[-1]) // bands
        cut = int(np.searchsorted(values, values[end - 1], "right"))
        if values.size - cut < fewest:
            break
        cuts.append(cut)
    return np.array(cuts)


@dataclass(frozen=True)
class OpenClaims:
    """Each band gives the mean of its reserves, at the mean of its times or amounts paid."""

    start: Floats
    reserve: Floats
    cuts: Integers

    @classmethod
    def of(cls, start: Floats, reserve: Floats, edges: Sequence[float] | None, fewest: int | None) -> "OpenClaims":
        """From claims sorted by `start`. A band takes in its lower edge, and empty bands are dropped."""
        cuts = even_cuts(start, fewest) if edges is None else np.union1d([0], np.searchsorted(start, edges))
        cuts = cuts[cuts < start.size]
        # Bands whose means tie, as rounding can make them, are one band.
        means = np.add.reduceat(start, cuts) / np.diff(cuts, append=start.size)
        return cls(start, reserve, cuts[np.diff(means, prepend=-np.inf) > 1e-12 * means])

    @property
    def claims(self) -> Integers:
        return np.diff(self.cuts, append=self.start.size)

    def knots(self) -> tuple[Floats, Floats]:
        return self._means(self.start), self._means(self.reserve)

    def resampled(self, random: np.random.Generator) -> tuple[Floats, Floats]:
        # Within each band, so that none is left empty.
        first, size = np.repeat(self.cuts, self.claims), np.repeat(self.claims, self.claims)
        drawn = first + (random.random(size.size) * size).astype(np.int64)
        return self._means(self.start[drawn]), self._means(self.reserve[drawn])

    def _means(self, values: Floats) -> Floats:
        return np.asarray(np.add.reduceat(values, self.cuts) / self.claims)


@dataclass(frozen=True)
class ClosedClaims:
    """Each knot gives the mean excess of the claims above it."""

    size: Floats
    thresholds: Floats

    @classmethod
    def of(cls, size: Floats, knots: Sequence[float] | None, fewest: int | None) -> "ClosedClaims":
        """From sorted positive sizes. Knots with no claim above them are dropped."""
        chosen = np.append(0, size[even_cuts(size, fewest)[1:] - 1]) if knots is None else np.array(knots, dtype=float)
        return cls(size, chosen[chosen < size[-1]])

    @property
    def claims(self) -> Integers:
        return self.size.size - np.searchsorted(self.size, self.thresholds, "right")

    def knots(self) -> tuple[Floats, Floats]:
        return self.thresholds, self._mean_excess(np.ones(self.size.size))

    def resampled(self, random: np.random.Generator) -> tuple[Floats, Floats]:
        # Only counts that leave a claim above the last knot give every step a hazard.
        while True:
            times = np.bincount(random.integers(self.size.size, size=self.size.size), minlength=self.size.size)
            if times[-self.claims[-1] :].any():
                return self.thresholds, self._mean_excess(times.astype(np.float64))

    def _mean_excess(self, times: Floats) -> Floats:
        last = self.claims - 1
        return np.asarray(np.cumsum((times * self.size)[::-1])[last] / np.cumsum(times[::-1])[last] - self.thresholds)


Banded = OpenClaims | ClosedClaims
"""Claims whose bands are fixed. Each kind has the number of `claims` behind each knot, gives the `knots` and their
expectancies, and gives the same when `resampled` with replacement."""
