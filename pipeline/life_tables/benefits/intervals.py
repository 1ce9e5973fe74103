"""Confidence intervals of a benefit on one life, from the sets of rates that give the whole-life values theirs."""

import numpy as np

from pipeline.core.arrays import Floats
from pipeline.fitting.schemas import BY_REFIT
from pipeline.life_tables.benefits.values import Terms, on_one_life
from pipeline.life_tables.intervals import Intervals
from pipeline.life_tables.valuation import Valuation


class BenefitIntervals(Intervals):
    """The same cell's intervals for other benefits."""

    def of_benefit(self, kind: str, terms: Terms) -> Floats | None:
        """The lower and upper ends at each age, if the source has intervals."""
        if BY_REFIT not in self.rates.columns and not self.move_together:
            return None
        if kind == "endowment_assurance" and self._valuation.paid is None and not terms.deferred:
            annuity = self._falling("annuity", terms)
            return np.sort(1 - terms.discount * annuity, axis=0)
        if kind in ("annuity", "pure_endowment"):
            return self._falling(kind, terms)
        values = on_one_life(self._valuation, kind, terms)
        ends = np.sort(self._ends(values, np.log, np.exp, falls_with_rates=False), axis=0)
        return np.minimum(ends, 1 if terms.interest >= 0 else np.inf)

    def _falling(self, kind: str, terms: Terms) -> Floats:
        """For a value that heavier rates lower. Its relative shortfall from the value certain is close to lognormal."""
        values = on_one_life(self._valuation, kind, terms)
        least = 1 / on_one_life(Valuation(np.zeros(1), "constant_force"), kind, terms)[0]
        ends = self._ends(values, lambda a: -np.log(1 / a - least), lambda p: 1 / (np.exp(-p) + least))
        # The first payment of an annuity is certain, and so is nothing after a rate of 1.
        return np.where((values == values[0]).all(axis=0), values[0], ends)
