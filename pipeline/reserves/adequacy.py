"""The expectancy that reserves hold over the one that experience gives, for each step, each group and the book.

Experience ends before the claims do. What lies beyond is valued by each law that fits the later closures, and as the
reserves themselves value it. An interval spans all those tails, and a finding must hold under each. Under the last
alone, a reserve that is short at the end would make every earlier one look too long.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import polars as pl
from polars import col
from scipy.special import ndtri, stdtrit

from pipeline.core.arrays import Floats
from pipeline.estimates.counts import Counts
from pipeline.estimates.kaplan_meier import RiskSet
from pipeline.reserves.held import Held
from pipeline.reserves.observed import TAILS, Observed, observed_range

BOOK_LEVEL = 0.05
FAMILY_LEVEL = 0.01
"""The chance that any of a sound book's groups has a finding, and likewise any of its steps, is at most this."""


@dataclass(frozen=True)
class Totals:
    """Sums over sets of claims, one set to a column. Those from experience have a row for each tail, the best first."""

    claims: Floats
    held: Floats
    held_variance: Floats
    freedom: Floats
    within: Floats
    experience: Floats
    variance: Floats
    one_closure: Floats

    @classmethod
    def of_nothing(cls, sets: int) -> "Totals":
        return cls(*np.zeros((5, sets)), *np.zeros((3, TAILS, sets)))

    @classmethod
    def joined(cls, several: Sequence["Totals"]) -> "Totals":
        return cls(*(np.concatenate([getattr(each, f.name) for each in several], axis=-1) for f in fields(cls)))

    def part(self, sets: slice) -> "Totals":
        return Totals(*(getattr(self, field.name)[..., sets] for field in fields(self)))

    def added(self) -> "Totals":
        """One set, from independent ones."""
        summed = Totals(*(getattr(self, field.name).sum(axis=-1, keepdims=True) for field in fields(self)))
        return replace(summed, one_closure=self.one_closure.max(axis=-1, keepdims=True))

    def interval(self, level: float) -> tuple[Floats, Floats]:
        """For held / experience: normal on the log scale, with Student's t for the scatter of the reserves."""
        z, t = ndtri(level / 2), stdtrit(np.maximum(self.freedom, 1), level / 2)
        # With few closures their own number understates its variance. This gives none the Poisson limit, near z².
        variance = self.variance + (z * self.one_closure) ** 2
        with np.errstate(all="ignore"):
            width = np.sqrt(t**2 * self.held_variance / self.held**2 + z**2 * variance / self.experience**2)
            ratio, spread = self.held / self.experience, np.exp(np.minimum(width, 20))
        return (ratio / spread).min(axis=0), (ratio * spread).max(axis=0)

    def judged(self, level: float) -> pl.DataFrame:
        """One row for each set, with its 95% interval, and a finding that has this level. Null where it is empty."""
        (lower, upper), (least, most) = self.interval(0.05), self.interval(level)
        with np.errstate(all="ignore"):
            columns = {
                "expectancy": self.held / self.claims,
                "experience_expectancy": self.experience[0] / self.claims,
                "ratio": self.held / self.experience[0],
                "lower": lower,
                "upper": upper,
                "tail_share": np.clip(1 - self.within / self.experience[0], 0, 1),
            }
        finding = pl.when(pl.Series(most < 1)).then(pl.lit("too_short")).when(pl.Series(least > 1))
        rows = pl.DataFrame(columns).with_columns(finding=finding.then(pl.lit("too_long")))
        return rows.select(pl.when(pl.Series(self.held > 0)).then(pl.all()))


@dataclass(frozen=True)
class Compared:
    """One group's reserves beside its experience."""

    steps: Totals
    whole: Totals
    """In money if `reserves` is given, and otherwise with each step weighted by its claims or its exposure."""
    reserves: float | None
    """All that the group holds, whether or not it could be compared."""
    closures: int = 0
    start: float | None = None
    end: float | None = None


def compare_group(held: Held, risk_set: RiskSet, alone: Counts, force: float, limit: float) -> Compared:
    """Compare the expectancies held within the range that experience has observed."""
    steps, reserves = int(held.step[-1]) + 1, None if held.money is None else float(held.money.sum())
    span = observed_range(risk_set, limit)
    if span is None or not (kept := held.within(*span)).expectancy.any():
        return Compared(Totals.of_nothing(steps), Totals.of_nothing(1), reserves)
    observed = Observed(risk_set, alone, *span, force, limit)
    tails = observed.tails(held.tail(observed.end, limit))
    claims, totals = np.bincount(kept.step, minlength=steps), np.bincount(kept.step, kept.expectancy, steps)
    if kept.money is not None:
        # Experience counts claims, whatever their size, so money weights whole steps and not single claims.
        weights = np.bincount(kept.step, kept.money, steps) / np.where(totals > 0, totals, np.inf)
    else:
        edges = np.append(kept.start, observed.end)
        weights = np.bincount(kept.step, risk_set.exposure_between(edges), steps).astype(np.float64)
    sums = observed.sums(kept.start, kept.step, steps)
    within, reaching = observed.expectancies(kept.start)
    sets = sums, sums.weighted(weights[None])
    by_tail = [np.hstack([observed.total(each, tail) for each in sets]) for tail in tails]
    both = Totals(
        np.append(claims, weights @ claims),
        np.append(totals, weights @ totals),
        *kept.noise(within + reaching * tails[-1].expectancy, weights),
        np.append(sums.within, weights @ sums.within),
        *np.stack(by_tail, axis=1),
    )
    return Compared(both.part(slice(-1)), both.part(slice(-1, None)), reserves, observed.closures, *span)


def judge_steps(groups: Sequence[Compared]) -> pl.DataFrame:
    """One row for each step of each group, in order."""
    steps = Totals.joined([group.steps for group in groups])
    return steps.judged(FAMILY_LEVEL / max(int(np.count_nonzero(steps.held)), 1))


def judge_book(groups: Sequence[Compared]) -> pl.DataFrame:
    """One row for the book and then, if there are several, one for each group."""
    wholes = Totals.joined([group.whole for group in groups])
    schema = {
        "held": pl.Float64,
        "all_reserves": pl.Float64,
        "closures": pl.Int64,
        "start": pl.Float64,
        "end": pl.Float64,
    }
    facts = pl.DataFrame(
        [(group.whole.held[0], group.reserves, group.closures, group.start, group.end) for group in groups],
        schema,
        orient="row",
    )
    all_reserves = pl.when(~col("all_reserves").has_nulls()).then(col("all_reserves").sum())
    book = facts.select(col("held").sum(), all_reserves, col("closures").sum(), col("start").min(), col("end").max())
    rows = wholes.added().judged(BOOK_LEVEL).hstack(book)
    if len(groups) > 1:
        rows = pl.concat([rows, wholes.judged(FAMILY_LEVEL / max(int(np.count_nonzero(wholes.held)), 1)).hstack(facts)])
    reserves = pl.when(col("all_reserves").is_not_null()).then("held")
    left_out = col("all_reserves") - reserves
    return rows.with_columns(
        verdict=col("finding").fill_null("cannot_tell"),
        reserves=reserves,
        reserves_left_out=pl.when(left_out <= 1e-9 * reserves).then(0.0).otherwise(left_out),
        shortfall=reserves / col("ratio") - reserves,
        shortfall_lower=reserves / col("upper") - reserves,
        shortfall_upper=reserves / col("lower") - reserves,
    ).drop("held", "all_reserves", "finding")
