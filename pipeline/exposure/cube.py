"""Spells to exposure by age, calendar year, policy year and risk cell.

The spells are taken one calendar year at a time, so no row per life-year is held. Every cut is made at an
exact age, and exposure is the age gained between cuts, so it adds to the same total however it is split.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import BATCH, Floats, Integers, number_keys, stable_order
from pipeline.core.errors import InputError
from pipeline.core.timeline import TICKS_PER_YEAR, calendar_place, same_day_in, year_of
from pipeline.exposure.bases import SHIFTS, fiscal_birth_year, fiscal_days, issue_age
from pipeline.exposure.sums import CELL_KEYS, added_up
from pipeline.settings.study import Study
from pipeline.tables.catalogue import occasional_names

# An age is within this many years of the calendar year less the cohort's base year. That is the year of birth or,
# as a rating can be of any size, the year of insuring age 0.
_REACH = 4
_SLOTS = 2 * (2 * _REACH)
# Every cohort has all its slots, filled or not, so only this many are swept at once.
_MOST_COHORTS = 50_000
_PLACES, _MOVES = np.divmod(np.arange(2 * 365), 2)


def build_cube(
    spells: pl.DataFrame,
    study: Study,
    *,
    has_amounts: bool,
    by_policy_year: bool,
    check_size: Callable[[int], None] = lambda cells: None,
) -> pl.DataFrame:
    """One row per cell with any exposure. `duration` and `issue_age` are there if `by_policy_year`."""
    if "life_policies" in spells.columns and (taken := occasional_names().intersection(study.factors)):
        raise InputError(
            f"study.factors: '{min(taken)}' names a result column where unit = \"policy\". Choose another name, and "
            f'point it at the file\'s column under `columns`: my_name = "{min(taken)}"'
        )
    sweep = partial(_Sweep, study=study, has_amounts=has_amounts, by_policy_year=by_policy_year)
    frames = (
        frame.drop(() if by_policy_year else CELL_KEYS[3:])
        for dated in spells["dated"].unique(maintain_order=True)
        for narrow in _narrow_sweeps(spells.filter(dated=dated), sweep)
        for frame in narrow.years()
    )
    return added_up(frames, check_size)


@dataclass
class _Year:
    """The spells observed in one year, and their exact ages on its days. With ages alone, a year is one of age."""

    year: int
    birth_year: Integers
    birthday: Integers | None
    origin: Integers

    def age_on(self, days: Integers, later: int = 0) -> Floats:
        """For days in this year, or a `later` one."""
        year = self.year + later
        before, this, after = (same_day_in(np.array([year + n]), _PLACES, _MOVES) for n in (-1, 0, 1))
        early = days < this[self.birthday]
        kind = early * this.size + np.asarray(self.birthday)
        last, length = np.append(this, before)[kind], np.append(after - this, this - before)[kind]
        return np.asarray((year - self.birth_year - early) + (days - last) / length)

    def new_year(self, later: int = 0) -> Floats:
        year = self.year + later
        if self.birthday is None:
            return np.full(self.origin.size, float(year))
        # Put together as `exact_age` does, so that ties stay exact. Only the first birthday is on 1 January.
        last, following = (same_day_in(np.array([year + n]), _PLACES, _MOVES) for n in (-1, 0))
        early = following > following[0]
        fraction = np.where(early, (following[0] - last) / (following - last), 0)
        return np.asarray((year - self.birth_year - early[self.birthday]) + fraction[self.birthday])

    def anniversary(self, later: int = 0) -> Floats:
        year = self.year + later
        if self.birthday is None:
            return (self.origin + year * TICKS_PER_YEAR) / TICKS_PER_YEAR
        return self.age_on(same_day_in(np.array([year]), _PLACES, _MOVES)[self.origin], later)


@dataclass(frozen=True)
class _Weights:
    """What some spells count for. The policies of a life die together, so a variance needs the life's totals."""

    amount: Floats | None
    life_amount: Floats | None
    life_policies: Floats | None

    @classmethod
    def of(cls, spells: pl.DataFrame, study: Study, has_amounts: bool) -> "_Weights":
        by_policy = "life_policies" in spells.columns
        return cls(
            spells["amount"].clip(0, study.amount_cap).to_numpy() if has_amounts else None,
            spells["life_amount"].to_numpy() if has_amounts and by_policy else None,
            spells["life_policies"].cast(pl.Float64).to_numpy() if by_policy else None,
        )

    def __getitem__(self, rows: Integers) -> "_Weights":
        arrays = self.amount, self.life_amount, self.life_policies
        return _Weights(*(None if array is None else array[rows] for array in arrays))

    @property
    def suffixes(self) -> list[str]:
        by_amount = ["_amount", "_amount_squared"] * (self.amount is not None)
        return ["", *by_amount, *["_life_policies"] * (self.life_policies is not None)]

    def times(self, values: Floats) -> list[Floats]:
        """The values under each weight, in the order of `suffixes`."""
        weighted = [values]
        if self.amount is not None:
            by_amount = values * self.amount
            weighted += [by_amount, by_amount * (self.amount if self.life_amount is None else self.life_amount)]
        return weighted if self.life_policies is None else [*weighted, values * self.life_policies]


class _Sweep:
    """Spells that all have dates, or all have ages, ready to be cut year by year."""

    def __init__(self, spells: pl.DataFrame, study: Study, has_amounts: bool, by_policy_year: bool) -> None:
        cuts_anniversaries = by_policy_year or study.age_basis == "insuring"
        self.study, self.cuts_anniversaries, self.dated = study, cuts_anniversaries, spells["dated"][0]
        start, stop, origin = (spells[name].to_numpy() for name in ("start", "stop", "origin"))
        if self.dated:
            birth = spells["birth"].to_numpy()
            first, last = year_of(start), year_of(stop - 1)
            birth_year, place, moves = calendar_place(birth)
            birthday = 2 * place + moves
            origin_year, place, moves = calendar_place(origin)
            origin = 2 * place + moves
        else:
            first, last = start // TICKS_PER_YEAR, (stop - 1) // TICKS_PER_YEAR
            birth_year = birthday = np.zeros_like(start)
            origin_year, origin = np.divmod(origin, TICKS_PER_YEAR)
        keys = spells.select(col("cell").cast(pl.Int64), birth_year=birth_year, origin_year=0, issue_age=0)
        if cuts_anniversaries:
            keys = keys.with_columns(origin_year=origin_year, issue_age=spells.select(issue_age(study)).to_series())
        # The year in which the life is, or would have been, aged 0 on a basis that is cut on a day of its own.
        zero_year = (keys["origin_year"] - keys["issue_age"]).to_numpy()
        if study.age_basis == "fiscal":
            zero_year = fiscal_birth_year(study, birth)
        cohort, self.cohorts = number_keys(keys)
        # In this order, spells that open a year in one slot stand together, and are added up in runs.
        # Any other order would give the same sums, more slowly.
        self.order = order = stable_order(cohort * _PLACES.size + birthday)
        self.cohort, self.birth_year, self.birthday = cohort[order], birth_year[order], birthday[order]
        self.first, self.last, self.origin, self.zero_year = first[order], last[order], origin[order], zero_year[order]
        self.entry, self.exit, self.died = (
            spells[name].to_numpy()[order] for name in ("entry_age", "exit_age", "died")
        )
        self.base_year = self.zero_year if study.age_basis == "insuring" else self.birth_year
        self.weights = _Weights.of(spells, study, has_amounts)[order]

    def years(self) -> Iterator[pl.DataFrame]:
        for year in range(self.first.min(), self.last.max() + 1):
            if (active := np.flatnonzero((self.first <= year) & (year <= self.last))).size:
                totals = np.zeros((3, len(self.weights.suffixes), self.cohorts.height * _SLOTS))
                for at in range(0, active.size, BATCH):
                    self._cut(year, active[at : at + BATCH], totals)
                yield self._cells(year, totals)

    def _age_cuts(self, clock: _Year, active: Integers, opening: Floats) -> tuple[Integers, Floats, Floats]:
        """The age on the study's basis as the year opens, and the exact ages at which it next rises twice."""
        basis = self.study.age_basis
        if basis in SHIFTS:
            age = np.floor(opening + SHIFTS[basis])
            return age.astype(np.int64), age + (1 - SHIFTS[basis]), age + (2 - SHIFTS[basis])
        rises = [
            clock.anniversary(later)
            if basis == "insuring"
            else clock.age_on(fiscal_days(self.study, clock.year + later), later)
            for later in (0, 1)
        ]
        return clock.year - 1 - self.zero_year[active], rises[0], rises[1]

    def _cut(self, year: int, active: Integers, totals: Floats) -> None:
        """Add to the deaths, central exposure and rest of the year of age, under each weight, in each slot."""
        birthday = self.birthday[active] if self.dated else None
        clock = _Year(year, self.birth_year[active], birthday, self.origin[active])
        opening, exit = clock.new_year(), self.exit[active]
        low, high = np.maximum(self.entry[active], opening), np.minimum(exit, clock.new_year(1))
        age, first_rise, second_rise = self._age_cuts(clock, active, opening)
        anniversary = clock.anniversary() if self.cuts_anniversaries else high
        slot = self.cohort[active] * _SLOTS + 2 * (age - year + self.base_year[active] + _REACH)
        weights = self.weights[active]
        runs = np.flatnonzero(np.diff(slot, prepend=-1))
        deaths, central, unexpired = totals

        sides = [(low, high)]
        if self.cuts_anniversaries:
            sides = [(low, np.minimum(high, anniversary)), (np.maximum(low, anniversary), high)]
        for passed, (start, stop) in enumerate(sides):
            for rises, (after, before) in enumerate(pairwise([low, first_rise, second_rise, high])):
                time = np.minimum(stop, before) - np.maximum(start, after)
                if time.max() > 0:
                    sums = [np.add.reduceat(values, runs) for values in weights.times(np.maximum(time, 0))]
                    _add(central, slot[runs] + (2 * rises + passed), sums)

        dead = np.flatnonzero(self.died[active] & (self.last[active] == year))
        end, first, second = exit[dead], first_rise[dead], second_rise[dead]
        where = slot[dead] + 2 * (end > first) + 2 * (end > second) + (end > anniversary[dead])
        rest_of_year = np.where(end <= first, first, np.where(end <= second, second, second + 1)) - end
        claims = weights[dead]
        _add(deaths, where, claims.times(np.ones(dead.size)))
        _add(unexpired, where, claims.times(rest_of_year))

    def _cells(self, year: int, totals: Floats) -> pl.DataFrame:
        filled = np.flatnonzero(totals[1, 0] > 0)
        deaths, central, unexpired = totals[:, :, filled]
        figures = {"deaths": deaths, "central_exposure": central, "initial_exposure": central + unexpired}
        base_year = col("origin_year") - col("issue_age") if self.study.age_basis == "insuring" else col("birth_year")
        return self.cohorts[filled // _SLOTS].select(
            "cell",
            "issue_age",
            year=pl.lit(year if self.dated else None, pl.Int64),
            age=(year - base_year + pl.Series(filled % _SLOTS // 2 - _REACH)).clip(0),
            duration=year - col("origin_year") + pl.Series(filled % 2),
            **{
                name + suffix: pl.Series(row)
                for name, rows in figures.items()
                for suffix, row in zip(self.weights.suffixes, rows, strict=True)
            },
        )


def _add(totals: Floats, slots: Integers, weighted: list[Floats]) -> None:
    for total, values in zip(totals, weighted, strict=True):
        np.add.at(total, slots, values)


def _narrow_sweeps(spells: pl.DataFrame, sweep: Callable[[pl.DataFrame], _Sweep]) -> Iterator[_Sweep]:
    whole = sweep(spells)
    if whole.cohorts.height <= _MOST_COHORTS:
        yield whole
        return
    turn = np.empty_like(whole.cohort)
    turn[whole.order] = whole.cohort // _MOST_COHORTS
    del whole
    for number in range(turn.max() + 1):
        yield sweep(spells.filter(turn == number))
