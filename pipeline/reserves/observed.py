"""The expectancies that experience gives: the area under its Kaplan-Meier curve, discounted, and then a tail."""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from pipeline.core.arrays import Floats, Integers
from pipeline.estimates.counts import Counts
from pipeline.estimates.kaplan_meier import THIN_RISK_SET, RiskSet
from pipeline.reserves.tails import Tail, extreme_tails, later_fits

TAILS = 4
LAST_DAY = 1 / 364
_FEWEST_TO_EXTRAPOLATE = 20
# Neighbouring closures have nearly the same influence, so variances take them in about this many runs.
_RUNS = 250


def observed_range(risk_set: RiskSet, limit: float) -> tuple[float, float] | None:
    """The unbroken range (start, end] with most closures in which the risk set is never thin.

    Thin is under 10, or under the square root of its largest size: a few claims must not set the curve for many.
    """
    ages = np.minimum(np.union1d(risk_set.entries.ages, risk_set.exits.ages), limit)
    sizes = np.where(ages < limit, risk_set.just_after(ages), 0).astype(np.float64)
    if risk_set.weighted is not None:
        # Policies that close together count as one life.
        sizes = sizes**2 / np.maximum(risk_set.weighted.just_after(ages), 1)
    is_ample = sizes >= max(THIN_RISK_SET, np.sqrt(sizes.max(initial=0)))
    starts, ends = ages[np.flatnonzero(np.diff(is_ample, prepend=False))].reshape(-1, 2).T
    if not starts.size:
        return None
    best = np.lexsort((ends - starts, risk_set.deaths.up_to(ends) - risk_set.deaths.up_to(starts)))[-1]
    return float(starts[best]), float(ends[best])


class Sums(NamedTuple):
    """For each of some sets of claims, what their expectancies from experience add up to, and how that could vary."""

    within: Floats
    """The years until the range observed ends."""
    reaching: Floats
    """The claims that reach its end, discounted. Each then has the tail's expectancy."""
    exposed: Floats
    """For each run of closures, the sum of 1 / discounted survival over the claims that start before it."""

    def weighted(self, weights: Floats) -> "Sums":
        """Other sets, each a row of weights on these."""
        return Sums(weights @ self.within, weights @ self.reaching, weights @ self.exposed)


class Observed:
    """A group's discounted survival over the range (start, end]. `alone` are closures that end no other claim."""

    def __init__(self, risk_set: RiskSet, alone: Counts, start: float, end: float, force: float, limit: float) -> None:
        self.start, self.end, self._risk_set, self._force, self._limit = start, end, risk_set, force, limit
        counted = risk_set.deaths.between(start, np.nextafter(end, np.inf))
        self.closures = counted.total
        # The points without closures give the influence that one would have there.
        ages = np.union1d(counted.ages, np.linspace(start, end, 41)[1:])
        closures, at_risk = counted.at(ages), risk_set.at(ages)
        self._nodes = np.append(start, ages)
        survival = np.cumprod(np.append(1, np.maximum(1 - closures / at_risk, 1e-12)))
        self._survival = survival * np.exp(-force * (self._nodes - start))
        areas = self._survival[:-1] * self._annuity(np.diff(self._nodes))
        self._area_after = np.append(np.cumsum(areas[::-1])[::-1], 0)

        shared = 1 - alone.at(ages) / np.maximum(closures, 1)
        ratios = 1 + shared * (risk_set.variance_ratios(ages) - 1)
        dispersed = closures * ratios
        self._dispersion = float(dispersed.sum() / self.closures if self.closures else ratios.mean())
        """The variance of the closures, over that of as many independent ones."""
        by_time = np.searchsorted(ages, np.linspace(start, end, _RUNS, endpoint=False))
        firsts = np.union1d(np.linspace(0, ages.size, _RUNS, endpoint=False).astype(np.int64), by_time)
        middles = (firsts + np.append(firsts[1:], ages.size)) // 2
        self._run_ages, self._run_area = ages[middles], self._area_after[middles + 1]
        self._run_closures = np.add.reduceat(dispersed, firsts)
        self._run_widths = np.diff(self._nodes[firsts], append=end)
        # Greenwood's variance of log survival, for each closure.
        self._run_jump = 1 / np.sqrt(at_risk * np.maximum(at_risk - closures, 1.0))[middles]

    def _annuity(self, years: Floats) -> Floats:
        return np.asarray(years * exprel(-self._force * years))

    def tails(self, reserved: Tail) -> list[Tail]:
        """The best estimate of the tail, the shortest and longest that experience allows, and the reserves' own."""
        if self.end >= self._limit - LAST_DAY:
            return [Tail(0.0)] * TAILS
        if self.closures / self._dispersion < _FEWEST_TO_EXTRAPOLATE:
            return [reserved, Tail(0.0), reserved, reserved]
        fits = later_fits(self._risk_set, self.start, self.end, self._dispersion)
        short, long = extreme_tails(fits, self._run_ages, self._force, self._limit)
        # Between those two experience cannot choose, so the estimate is the tail there that is nearest the reserves'.
        best = sorted([short, reserved, long], key=lambda tail: tail.expectancy)[1]
        return [best, short, long, reserved]

    def expectancies(self, ages: Floats) -> tuple[Floats, Floats]:
        """At ages in [start, end): the expectancy within the range, and the discounted chance of reaching its end."""
        node, survival = self._place(ages)
        within = self._annuity(self._nodes[node + 1] - ages) + self._area_after[node + 1] / survival
        return within, self._survival[-1] / survival

    def _place(self, ages: Floats) -> tuple[Integers, Floats]:
        node = np.searchsorted(self._nodes, ages, "right") - 1
        return node, self._survival[node] * np.exp(-self._force * (ages - self._nodes[node]))

    def sums(self, ages: Floats, member_of: Integers, sets: int) -> Sums:
        """For claims at these ages, each a member of one set."""
        within, reaching = (
            np.bincount(member_of, values, sets).astype(np.float64) for values in self.expectancies(ages)
        )
        runs = self._run_ages.size
        first = member_of * (runs + 1) + np.searchsorted(self._run_ages, ages, "right")
        exposed = np.bincount(first, 1 / self._place(ages)[1], sets * (runs + 1)).reshape(sets, -1)
        return Sums(within, reaching, np.cumsum(exposed[:, :-1], axis=1))

    def total(self, sums: Sums, tail: Tail) -> tuple[Floats, Floats, Floats]:
        """Each set's total expectancy, its variance by the delta method, and the mean influence of one closure."""
        lost = sums.exposed * (self._run_area + self._survival[-1] * tail.expectancy) * self._run_jump
        influence = sums.reaching[:, None] * tail.influence - lost
        variance = influence**2 @ self._run_closures + sums.reaching**2 * tail.variance
        one_closure = lost @ self._run_widths / np.maximum((sums.exposed > 0) @ self._run_widths, 1e-300)
        return sums.within + sums.reaching * tail.expectancy, variance, one_closure * self._dispersion
