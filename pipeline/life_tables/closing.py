"""How a life table ends: with its source's last rate, or with a stated tail in place of the source's."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.special import expit, logit

from pipeline.core.arrays import Booleans, Floats, Integers
from pipeline.core.errors import DataCheckError, InputError
from pipeline.core.wording import listing
from pipeline.estimates.support import SPARSE
from pipeline.expected.basis import Basis, for_key
from pipeline.expected.schemas import KEYS
from pipeline.life_tables.valuation import Valuation
from pipeline.settings.estimates import LAST_AGE, LifeTable
from pipeline.settings.expected import EVERYONE

_SLOPE_AGES = 20


@dataclass(frozen=True, eq=False)
class Closing:
    """Closes and values any number of sets of one cell's rates, each given at `source_ages` along its last axis."""

    settings: LifeTable
    source_ages: Integers
    ages: Integers
    """Those of the closed table."""
    age: int | None = None
    """The first age whose rate is replaced by a stated tail."""
    standard: Floats | None = None
    """The force of the standard table, from the age before that to the last."""

    def valuation(self, q: Floats, paid: Floats | None = None) -> Valuation:
        """The closed rates, and their values."""
        return Valuation(self.close(q), self.settings.fractional, None if paid is None else self.aligned(paid))

    def close(self, q: Floats) -> Floats:
        """q at `ages`; NaN in a set that a logistic curve cannot continue."""
        closed = np.array(q, dtype=np.float64)
        if self.settings.closing == "certain_death":
            closed[..., -1] = 1
        if self.age is None:
            return closed
        kept = closed[..., : self.age - self.source_ages[0]]
        years = np.arange(1, self.ages[-1] - self.age + 2)
        with np.errstate(all="ignore"):
            force = -np.log1p(-kept)
            if self.standard is None:
                tail = _logistic(force[..., -_SLOPE_AGES:], years)
            else:
                weight = np.maximum(1 - years / (self.settings.closing_years + 1), 0)
                tail = self.standard[1:] * (force[..., -1:] / self.standard[0]) ** weight
        return np.concatenate([kept, -np.expm1(-tail)], axis=-1)[..., self.ages[0] - self.source_ages[0] :]

    def aligned(self, values: np.ndarray) -> np.ndarray:
        """Anything else that is known at the source's ages, at the table's. The last holds from there on."""
        return values[..., np.minimum(self.ages, self.source_ages[-1]) - self.source_ages[0]]

    @property
    def replaced(self) -> Booleans:
        """Whether each age's rate comes from the closing."""
        if self.age is not None:
            return np.asarray(self.ages >= self.age)
        return np.asarray((self.ages == self.ages[-1]) & (self.settings.closing == "certain_death"))


def _logistic(force: Floats, years: Integers) -> Floats:
    """Kannisto's curve, logit μ = a + bx: through the last force, with the least-squares slope of them all."""
    centred, logits = np.arange(force.shape[-1]) - (force.shape[-1] - 1) / 2, logit(force)
    slope = (logits @ centred / (centred @ centred))[..., None]
    return np.where((slope > 0) & np.isfinite(slope), expit(logits[..., -1:] + slope * years), np.nan)


def closing_of(rates: pl.DataFrame, settings: LifeTable, basis: Basis | None, labels: Mapping[str, object]) -> Closing:
    """The closing of one cell's rates, which are in order of age. `labels` has its levels, `projection` and `year`."""
    ages = rates["age"].to_numpy()
    if (gaps := np.flatnonzero(np.diff(ages) != 1)).size:
        raise DataCheckError(f"its source has no rate at age {ages[gaps[0]] + 1}. Set `ages` to a range without gaps.")
    if not settings.replaces_tail:
        return Closing(settings, ages, ages)
    earliest, latest = int(ages[0]) + (1 if basis else 2), int(ages[-1]) + 1
    age = settings.closing_age or max(int(ages[rates[SPARSE].to_numpy()].min(initial=latest)), earliest)
    if not earliest <= age <= latest:
        raise InputError(
            f"its source has rates from age {ages[0]} to {ages[-1]}, so it cannot be closed from {age}. "
            f"Set closing_age from {earliest} to {latest}."
        )
    first, last = settings.ages or (0, LAST_AGE)
    tail = np.arange(age - 1, max(last, LAST_AGE, age) + 1)
    standard = _standard_force(basis, labels, tail) if basis else None
    end = tail[-1] if standard is None else tail[standard.size - 1]
    if first > end:
        raise InputError(f"its closing_table ends at age {end}. Start `ages` by then.")
    closing = Closing(settings, ages, np.arange(max(first, ages[0]), end + 1), age, standard)
    if np.isnan(closing.close(rates["qx"].to_numpy())).any():
        raise DataCheckError(
            f"a logistic tail needs a force that rises, and is between 0 and 1, at the ages before {age}. Lower "
            'closing_age, or set closing = "standard_table".'
        )
    return closing


def _standard_force(basis: Basis, labels: Mapping[str, object], ages: Integers) -> Floats:
    """At these ages, or as many of the first as the basis has. A cohort's is in the years that it meets."""
    expected = basis.settings
    levels = [labels.get(name) for name in expected.by]
    key = EVERYONE if None in levels or not basis.levels else "/".join(map(str, levels))
    if None in levels and (basis.levels and key not in basis.tables):
        raise InputError(
            f"its closing_table, {expected.name}, differs by {listing(expected.by)}, and the life table does not. "
            "Add that to its model's formula or its graduation's `by`, or name a basis with one table."
        )
    if for_key(basis.tables, key) is None:
        raise InputError(f"its closing_table, {expected.name}, has no table for '{key}'. Add one.")
    year, is_cohort = labels["year"] or expected.base_year, labels["year"] and labels["projection"] == "cohort"
    if basis.needs_year and year is None:
        raise InputError(
            f"its closing_table, {expected.name}, varies by year, and the life table has no year. Name a basis "
            "that does not."
        )
    cells = pl.DataFrame({"age": ages}).with_columns(
        year=pl.lit(year, pl.Int64) + pl.col("age") * bool(is_cohort), issue_age=None, duration=None
    )
    q = basis.rates(key, cells.cast(dict.fromkeys(KEYS, pl.Int64)), ultimate=True, closing=True)
    q = q[: np.argmax(np.append(np.isnan(q), True))]
    if q.size < 2 or not 0 < q[0] < 1:
        raise InputError(
            f"its closing_table, {expected.name}, needs a rate between 0 and 1 at age {ages[0]}, and one after it. "
            "Set closing_age within that table's ages."
        )
    with np.errstate(divide="ignore"):
        return np.asarray(-np.log1p(-q))
