"""Whole-life values of many sets of rates at once. The last axis of every array is age."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import exprel

from pipeline.core.arrays import Booleans, Floats

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
TIMINGS = ("annual", "continuous")


@dataclass(frozen=True, eq=False)
class Benefit:
    """What each year is worth at its start, to a life alive then; and the force of exit and interest in it."""

    yearly: Floats
    force: Floats

    @cached_property
    def value(self) -> Floats:
        """At each age. It is infinite where the last force is too low to end the payments."""
        return self._accumulated(self.yearly)

    def part(self, counted: Booleans) -> Floats:
        """The part of the value that falls in some years of age, and in all those after the last."""
        return self._accumulated(self.yearly * counted)

    def _accumulated(self, yearly: Floats) -> Floats:
        values = np.empty(self.force.shape)
        with np.errstate(all="ignore"):
            carried, last = np.exp(-self.force), self.force[..., -1]
            for_ever = np.where(last <= 0, np.inf, self.yearly[..., -1] / -np.expm1(-last))
            values[..., -1] = for_ever - (self.yearly[..., -1] - yearly[..., -1])
            # Nobody carries an infinite value past a q of 1.
            np.minimum(values[..., -1], np.finfo(float).max, out=values[..., -1])
            for year in range(self.force.shape[-1] - 2, -1, -1):
                values[..., year] = yearly[..., year] + carried[..., year] * values[..., year + 1]
        return np.where(values > 1e100, np.inf, values)


@dataclass(frozen=True, eq=False)
class Valuation:
    """Rates at consecutive ages. Unless the last is 1, its force holds in that year and for ever after."""

    q: Floats
    fractional: str
    paid: Floats | None = None
    """The share of each year's exits on which the assurance pays, if not on all."""

    @cached_property
    def force(self) -> Floats:
        with np.errstate(divide="ignore"):
            return np.asarray(-np.log1p(-self.q))

    def within_year(self, force: float) -> Floats:
        """The continuous annuity over each single year at a force of interest, for a life alive as it starts."""
        with np.errstate(all="ignore"):
            if self.fractional == "uniform":
                discounts = np.exp(-force * _NODES) * _WEIGHTS
                within = discounts.sum() - self.q * (discounts @ _NODES)
            elif self.fractional == "balducci":
                # Survival is p / (p + tq). The integral is smooth in the logarithm of that.
                total = self.force[..., None]
                times = _NODES * exprel(total * _NODES) / exprel(total)
                within = np.exp(-force * times) @ _WEIGHTS / exprel(self.force)
            else:
                within = exprel(-self.force - force)
            within[..., -1] = np.where(self.q[..., -1] == 1, within[..., -1], exprel(-self.force[..., -1] - force))
        return np.asarray(np.nan_to_num(within))

    def expectancies(self) -> dict[str, Benefit]:
        """`complete_expectancy` and `curtate_expectancy`."""
        yearly = {"complete_expectancy": self.within_year(0), "curtate_expectancy": 1 - self.q}
        return {name: Benefit(values, self.force) for name, values in yearly.items()}

    def benefits(self, interest: float, timing: str) -> dict[str, Benefit]:
        """The `annuity` and the `assurance`, for one of `TIMINGS`."""
        force = float(np.log1p(interest))
        if timing == "annual":
            alive, on_exit = np.ones(self.q.shape), self.q / (1 + interest)
        else:
            alive = self.within_year(force)
            on_exit = np.maximum(1 - force * alive - np.exp(-self.force - force), 0)
        paid = on_exit if self.paid is None else on_exit * self.paid
        return {"annuity": Benefit(alive, self.force + force), "assurance": Benefit(paid, self.force + force)}
