"""Books of claims and of lives with known expectancies, and their comparison by the functions that a study uses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import integrate, stats

from pipeline.estimates.counts import Counts
from pipeline.estimates.kaplan_meier import RiskSet
from pipeline.reserves.adequacy import compare_group
from pipeline.reserves.bands import OpenClaims
from pipeline.reserves.held import Held, HeldOnClaims

YEARS = 15


@dataclass(frozen=True)
class Truth:
    """A distribution of the lengths of claims, and how their reserves are valued."""

    lengths: object
    force: float = 0.0
    limit: float = np.inf

    @cached_property
    def _table(self):
        grid = min(self.limit, 3000) * np.linspace(0, 1, 40_001) ** 3
        survival = self.lengths.sf(grid) * np.exp(-self.force * grid)
        after = -integrate.cumulative_trapezoid(survival[::-1], grid[::-1], initial=0)[::-1]
        return grid, after / np.maximum(survival, 1e-300)

    def expectancy(self, durations):
        return np.interp(durations, *self._table)

    def book(self, random, size, noise=0.0, factor=1.0):
        """Claims that began evenly over 15 years."""
        elapsed = np.sort(random.uniform(0, YEARS, size))
        length = np.minimum(self.lengths.rvs(size, random_state=random), self.limit)
        errors = random.gamma(noise**-2, noise**2, size) if noise else 1.0
        payment = random.lognormal(9.5, 0.5, size)
        return Claims(
            self, np.minimum(length, elapsed), length <= elapsed, factor * errors * self.expectancy(elapsed), payment
        )


# The hazard is exp(-1.3) × t^(0.65 - 1).
WEIBULL = stats.weibull_min(0.65, scale=(0.65 / np.exp(-1.3)) ** (1 / 0.65))


@dataclass(frozen=True)
class Claims:
    truth: Truth
    duration: np.ndarray
    closed: np.ndarray
    expectancy: np.ndarray
    payment: np.ndarray

    @cached_property
    def risk_set(self):
        return RiskSet.of(np.zeros(self.closed.size), self.duration, self.closed)

    def bands(self, edges=None):
        return OpenClaims.of(self.duration[~self.closed], self.expectancy[~self.closed], edges, None)

    def compared(self, factor=1.0):
        bands = self.bands()
        band, held = np.repeat(np.arange(bands.cuts.size), bands.claims), factor * bands.reserve
        claims = HeldOnClaims(bands.start, held, band, held * self.payment[~self.closed])
        return compare_group(claims, self.risk_set, Counts(), self.truth.force, self.truth.limit)


def perks_integral(age):
    return np.log1p(np.exp(-11.9689 + 0.11464 * age)) / 0.11464


def perks_expectancy(ages):
    years = np.linspace(0, 80, 1601)[:, None]
    return integrate.simpson(np.exp(perks_integral(ages) - perks_integral(ages + years)), x=years[:, 0], axis=0)


def perks_lives(random, size, youngest, oldest):
    """Entry and exit ages, and who died, of lives watched for five years between two ages."""
    entry = random.uniform(youngest, oldest - 5, size)
    death = (np.log(np.expm1(0.11464 * (perks_integral(entry) + random.exponential(size=size)))) + 11.9689) / 0.11464
    return entry, np.minimum(death, entry + 5), death < entry + 5


def compared_table(knots, expectancies, risk_set):
    return compare_group(Held.of_table(knots, expectancies), risk_set, Counts(), 0.0, np.inf)
