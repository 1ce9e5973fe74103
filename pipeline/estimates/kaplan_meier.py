"""Kaplan-Meier and Nelson-Aalen estimates by attained age, with late entry."""

import math
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np
import polars as pl

from pipeline.core.arrays import Floats, Integers
from pipeline.estimates.counts import Counts
from pipeline.exposure.sums import ratio_of

THIN_RISK_SET = 10
Z_95 = NormalDist().inv_cdf(0.975)


@dataclass(frozen=True)
class RiskSet:
    """The ages at entry and exit of spells (entry, exit], and the ages at death."""

    entries: Counts
    exits: Counts
    deaths: Counts
    weighted_entries: Counts | None = None
    weighted_exits: Counts | None = None
    """Where deaths are counted by policy: the same, with each spell weighted by its life's policies in force."""

    @classmethod
    def of(cls, entry: Floats, exit: Floats, died: np.ndarray, from_age: float | None = None) -> "RiskSet":
        """The risk set of these spells after `from_age`."""
        return cls(Counts.of(entry), Counts.of(exit), Counts.of(exit[died])).after(from_age)

    def after(self, age: float | None) -> "RiskSet":
        """The same, with those at risk just after an age entering then."""
        if age is None:
            return self
        entries = self.entries.between(age)
        if present := self.just_after(np.array([age]))[0]:
            entries = Counts(np.append(age, entries.ages), np.append(0, entries.running + present))
        return replace(self, entries=entries, exits=self.exits.between(age), deaths=self.deaths.between(age))

    @property
    def weighted(self) -> "RiskSet | None":
        """The spells with those weights, at all ages and without their deaths."""
        if self.weighted_entries is None or self.weighted_exits is None:
            return None
        return RiskSet(self.weighted_entries, self.weighted_exits, Counts())

    def variance_ratios(self, ages: Floats) -> Floats:
        """The variance of the deaths at each age, over that of as many independent ones."""
        return np.ones(ages.size) if self.weighted is None else ratio_of(self.weighted.at(ages), self.at(ages))

    def at(self, ages: Floats) -> Integers:
        """How many spells have entry < age <= exit."""
        return self.entries.below(ages) - self.exits.below(ages)

    def exposure_between(self, edges: Floats) -> Floats:
        """The time at risk between each pair of increasing edges."""
        edges = np.minimum(edges, self.exits.ages.max(initial=0))

        def time_before(counts: Counts) -> Floats:
            below = np.searchsorted(counts.ages, edges)
            summed = np.append(0, np.cumsum(counts.ages * counts.counts))
            return np.asarray(summed[below] + (counts.total - counts.running[below]) * edges)

        observed = self.entries.below(edges[1:]) > self.exits.up_to(edges[:-1])
        return np.where(observed, np.maximum(np.diff(time_before(self.exits) - time_before(self.entries)), 0), 0)

    def just_after(self, ages: Floats) -> Integers:
        """How many spells have entry <= age < exit."""
        return self.entries.up_to(ages) - self.exits.up_to(ages)


def kaplan_meier(risk_set: RiskSet) -> pl.DataFrame:
    """One row per age at death, with Greenwood's standard error and 95% log-log confidence interval."""
    ages, deaths = risk_set.deaths.ages, risk_set.deaths.counts
    at_risk = risk_set.at(ages)
    with np.errstate(divide="ignore", invalid="ignore"):
        log_survival = np.cumsum(np.log1p(-deaths / at_risk))
        log_error = np.sqrt(np.cumsum(deaths / at_risk / (at_risk - deaths) * risk_set.variance_ratios(ages)))
        spread = np.exp(Z_95 * log_error / -log_survival)
        return pl.DataFrame(
            {
                "age": ages,
                "at_risk": at_risk,
                "deaths": deaths,
                "survival": np.exp(log_survival),
                "std_error": np.exp(log_survival) * log_error,
                "lower": np.exp(log_survival * spread),
                "upper": np.exp(log_survival / spread),
                "cumulative_hazard": np.cumsum(deaths / at_risk),
            }
        ).fill_nan(None)


def thin_risk_set(risk_set: RiskSet, from_age: float | None) -> str | None:
    """Words for a risk set that is empty, or thin at a death, while well-observed ages are still to come.

    Every curve thins out at its oldest ages. That spoils no earlier value, and the confidence intervals show it.
    """
    if not risk_set.entries.total:
        return "no life is observed after from_age. Lower it."
    entries, exits, deaths = risk_set.entries.ages, risk_set.exits.ages, risk_set.deaths.ages
    sizes = risk_set.entries.running[1:] - risk_set.exits.up_to(entries)
    # Where deaths are by policy, it takes more policies to stand for that many lives.
    least = THIN_RISK_SET * (risk_set.variance_ratios(deaths).mean() if deaths.size else 1)
    ample = entries[sizes >= least]
    if not ample.size:
        return f"the risk set is thin, below {THIN_RISK_SET} lives, at every age, so no from_age makes it reliable."
    empty = exits[risk_set.entries.up_to(exits) == risk_set.exits.running[1:]]
    if from_age is not None and from_age < entries[0]:
        empty = np.insert(empty, 0, from_age)
    thin = deaths[risk_set.at(deaths) < least]
    empty, thin = empty[empty < max(ample[-1], deaths.max(initial=0))], thin[thin <= ample[-1]]
    if not empty.size and not thin.size:
        return None
    faults = []
    if empty.size:
        faults.append(f"the risk set is empty just after age {empty[0]:.2f}")
    if thin.size:
        faults.append(f"a death at age {thin[0]:.2f} has a thin risk set of {risk_set.at(thin[:1])[0]}")
    weak, fullest = np.concatenate([empty, thin]), entries[np.argmax(sizes)]
    # The advice keeps the best-observed ages in the curve, if the weak spots come before them.
    early = weak[weak <= fullest]
    later = ample[ample >= (early if early.size else weak).max()]
    if not later.size:
        return f"{' and '.join(faults)}, so later values are unreliable. Earlier ones are sound, and no from_age helps."
    recovered = later[0]
    whole = np.array([math.ceil(recovered)], dtype=np.float64)
    safe = whole[0] if risk_set.just_after(whole)[0] >= least else math.ceil(recovered * 1e4) / 1e4
    advice = (
        f"Set from_age = {safe:.10g} to avoid it."
        if early.size
        else f"Earlier values are sound; older lives need from_age = {safe:.10g}."
    )
    return f"{' and '.join(faults)}, so later values are unreliable. {advice}"
