"""Pensions for life at exact ages, and their values as the assumptions are changed one at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pipeline.core.arrays import Booleans, Floats
from pipeline.core.errors import DataCheckError
from pipeline.life_tables.benefits.values import PAYMENTS, Terms, surviving
from pipeline.life_tables.table import LifeTable, life_table

_MOST_FIGURES = 2_000_000


@dataclass(frozen=True, eq=False)
class ValuationBasis:
    """The assumptions for lives that share a life table."""

    table: LifeTable
    interest: float
    escalation: float = 0.0
    base: LifeTable | None = None
    """The table without its improvement, if it has any."""
    opening_age: float = 0.0
    """The exact age at which the table's year of age x starts, less x."""
    marks: Booleans | None = None
    """The table's ages whose rates are extrapolated."""


def values_by_step(
    ages: Floats,
    before: ValuationBasis,
    after: ValuationBasis,
    order: Sequence[str],
    timing: str,
    *,
    shares_improvement: bool = False,
) -> Floats:
    """By step and life, a pension of 1 a year: on the first basis, then as each cause in turn takes the second's."""
    steps: list[Floats] = []
    last = None
    for step in range(len(order) + 1):
        base, improvement, interest, escalation = (
            after if cause in order[:step] else before
            for cause in ("base_mortality", "improvement", "interest", "escalation")
        )
        table = base.table if base is improvement or shares_improvement else _improved(base, improvement)
        basis = replace(base, table=table, interest=interest.interest, escalation=escalation.escalation)
        is_same = last == (last := (table, basis.opening_age, basis.interest, basis.escalation))
        steps.append(steps[-1] if is_same else pensions(ages, basis, timing))
    return np.array(steps)


def _improved(basis: ValuationBasis, other: ValuationBasis) -> LifeTable:
    """One basis's base rates, each times the ratio of the other's rate to its base rate."""
    table = basis.base or basis.table
    if other.base is None:
        return table
    improved, base = (
        each.q[np.clip(table.ages - each.first_age, 0, each.q.size - 1)] for each in (other.table, other.base)
    )
    factor = np.divide(improved, base, out=np.ones(base.size), where=(base > 0) & (base < 1) & (improved < 1))
    return life_table(
        table.ages, np.where(table.q < 1, np.minimum(table.q * factor, 1), 1), fractional=table.fractional
    )


def pensions(ages: Floats, basis: ValuationBasis, timing: str, *, only_marked: bool = False) -> Floats:
    """1 a year for life from each exact age, rising on each anniversary; NaN at an age that the table does not reach.

    `only_marked` gives the part that falls at marked ages, or after the table's last.
    """
    table, terms = basis.table, Terms(basis.interest, timing, escalation=basis.escalation)
    q, last, carried = table.q, table.q.size - 1, (1 + terms.escalation) / (1 + terms.interest)
    if (ratio := (1 - q[-1]) * carried) >= 1:
        raise DataCheckError(
            f"The rate at the last age, {table.ages[-1]}, is too low to end the payments at this interest and "
            'escalation. Extend the ages, or set closing = "certain_death".'
        )
    counted = (np.zeros(q.size) if basis.marks is None else basis.marks) if only_marked else np.ones(q.size)
    # The commutation column D, to the age after the last. From there on it falls by `ratio` a year.
    worth = np.append(1, np.cumprod((1 - q) * carried))
    weights, closing = (worth[:-1] * counted)[:-1], table.fractional if q[-1] == 1 else "constant_force"

    def from_year(year: np.ndarray, time: Floats) -> Floats:
        """Over that year of age and all later ones: D, times survival to this time in the year."""
        if table.fractional == "uniform":
            alive, dying = (np.append(np.cumsum(each[::-1])[::-1], 0) for each in (weights, weights * q[:-1]))
            early = alive[np.minimum(year, last)] - time * dying[np.minimum(year, last)]
        else:
            early = (
                surviving(q[:-1], time[..., None], table.fractional) * (np.arange(last) >= year[..., None])
            ) @ weights
        late = worth[last] * counted[-1] * (year <= last) + worth[-1] * ratio ** (year > last + 1) / (1 - ratio)
        return np.asarray(early + late * surviving(q[-1], time, closing))

    def of_lives(places: Floats) -> Floats:
        year, part = np.minimum(places, last + 1).astype(np.int64)[:, None], places[:, None] % 1
        times, amounts = PAYMENTS[timing]
        if timing == "continuous":
            # Survival has a corner at each birthday, so the year is integrated on either side of it.
            times = np.hstack([times * (1 - part), 1 - part + times * part])
            amounts = np.hstack([amounts * (1 - part), amounts * part])
        is_later = part + times >= 1
        paid = amounts * np.exp(-terms.force * times) / carried**is_later
        rate = q[np.minimum(year, last)]
        now = worth[year] * np.where(
            year < last, surviving(rate, part, table.fractional), surviving(rate, part, closing)
        )
        with np.errstate(all="ignore"):
            values = (paid * from_year(year + is_later, part + times - is_later)).sum(axis=1) / now[:, 0]
        return np.where(now[:, 0] > 0, values, np.nan)

    places = np.maximum(ages - basis.opening_age - table.first_age, 0)
    size = 2 * PAYMENTS[timing][0].size * (1 if table.fractional == "uniform" else q.size)
    values = np.concatenate(list(map(of_lives, np.array_split(places, places.size * size // _MOST_FIGURES + 1))))
    return np.where(ages >= table.first_age + min(basis.opening_age, 0), values, np.nan)
