"""A life table from rates at consecutive ages, and its whole-life values."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from pipeline.core.arrays import Floats
from pipeline.core.errors import DataCheckError, InputError
from pipeline.laws.gompertz import Gompertz
from pipeline.life_tables.benefits.methods import BenefitMethods
from pipeline.life_tables.valuation import TIMINGS, Benefit, Valuation
from pipeline.settings.estimates import STATED_TAILS
from pipeline.settings.estimates import LifeTable as LifeTableSettings
from pipeline.settings.loading import make_section

RADIX = 100_000


@dataclass(frozen=True, eq=False)
class LifeTable(BenefitMethods):
    """Rates from `first_age` on. Unless the last is 1, its force holds in that year and for ever after."""

    first_age: int
    q: Floats
    fractional: str
    own_hazard: Floats | None = None
    gompertz: Gompertz | None = None
    """The law behind the rates, if it is that one. Continuous values then come from its closed form."""
    paid: Floats | None = None
    """The share of each year's exits on which the assurance pays, if not on all."""

    @property
    def ages(self) -> np.ndarray:
        return self.first_age + np.arange(self.q.size)

    @cached_property
    def valuation(self) -> Valuation:
        return Valuation(self.q, self.fractional, self.paid)

    @property
    def _force(self) -> Floats:
        return self.valuation.force

    @cached_property
    def _assumptions(self) -> np.ndarray:
        return np.array(
            [self.fractional] * (self.q.size - 1) + [self.fractional if self.q[-1] == 1 else "constant_force"]
        )

    def _by_assumption(
        self, uniform: Floats, constant: Floats, balducci: Floats, year: np.ndarray | slice = slice(None)
    ) -> Floats:
        kinds = self._assumptions[year]
        return np.where(kinds == "uniform", uniform, np.where(kinds == "balducci", balducci, constant))

    def _value(self, benefit: Benefit) -> Floats:
        if np.exp(-benefit.force[-1]) >= 1:
            raise DataCheckError(
                f"The rate at the last age, {self.ages[-1]}, is too low to close the table, or to value it at this "
                'interest. Extend the ages, or set closing = "certain_death".'
            )
        return benefit.value

    @property
    def assumed_hazard(self) -> Floats:
        """μ at each whole age, under the fractional assumption."""
        with np.errstate(divide="ignore"):
            return self._by_assumption(self.q, self._force, self.q / (1 - self.q))

    @cached_property
    def table(self) -> pl.DataFrame:
        """The columns of `life_tables`."""
        survivors = RADIX * np.append(1, np.cumprod(1 - self.q)[:-1])
        complete, curtate = self.valuation.expectancies().values()
        lived, expectancy = complete.yearly, self._value(complete)
        with np.errstate(divide="ignore"):
            hazard = self.assumed_hazard if self.own_hazard is None else self.own_hazard
            rates = {"central_rate": self.q / lived, "hazard": hazard}
        return pl.DataFrame(
            {
                "age": self.ages,
                "qx": self.q,
                "survivors": survivors,
                "deaths": survivors * self.q,
                "years_lived": survivors * lived,
                "years_to_live": survivors * expectancy,
                **{name: np.where(np.isfinite(values), values, np.nan) for name, values in rates.items()},
                "complete_expectancy": expectancy,
                "curtate_expectancy": self._value(curtate),
            }
        ).fill_nan(None)

    def survival(self, age: ArrayLike, years: ArrayLike) -> Floats:
        """The probability of living `years` more from an exact age, under the fractional assumption."""
        start = np.asarray(age, dtype=np.float64) - self.first_age
        if not ((start >= 0).all() and (np.asarray(years) >= 0).all() and (self._log_survival(start) > -np.inf).all()):
            raise InputError(f"The age must be one that lives reach, from {self.first_age}, and the years at least 0.")
        return np.asarray(np.exp(self._log_survival(start + np.asarray(years)) - self._log_survival(start)))[()]

    def _log_survival(self, time: Floats) -> Floats:
        year = np.minimum(np.floor(time), self.q.size - 1).astype(np.int64)
        t, q = time - year, self.q[year]
        with np.errstate(all="ignore"):
            in_year = self._by_assumption(
                np.log1p(-np.minimum(t * q, 1)), -t * self._force[year], -np.log1p(t * q / (1 - q)), year
            )
        return np.asarray(np.where(t > 0, in_year, 0) - np.append(0, np.cumsum(self._force))[year])

    def values(self, interest: float) -> pl.DataFrame:
        """The annuity, assurance and level premium at each age, annual and continuous."""
        if not -0.2 < interest < 0.5:
            raise InputError(f"The interest rate is {interest:g}. Give it as a fraction, such as 0.04 for 4% a year.")
        force = float(np.log1p(interest))
        benefits = {timing: self.valuation.benefits(interest, timing) for timing in TIMINGS}
        timings = {name: (self._value(b["annuity"]), self._value(b["assurance"])) for name, b in benefits.items()}
        if self.gompertz:
            # The law holds to the last age, and the table's closing from there.
            annuity, assurance = self.gompertz.annuity(self.ages, force), self.gompertz.assurance(self.ages, force)
            reaching = np.exp(-np.append(np.cumsum((self._force[:-1] + force)[::-1])[::-1], 0))
            closed = timings["continuous"]
            timings["continuous"] = (
                annuity + reaching * (closed[0][-1] - annuity[-1]),
                assurance + reaching * (closed[1][-1] - assurance[-1]),
            )
        labels = {"age": self.ages, "interest": float(interest)}
        frame = pl.concat(
            pl.DataFrame({**labels, "timing": timing, "annuity_value": annuity, "assurance_value": assurance})
            for timing, (annuity, assurance) in timings.items()
        )
        annuities = pl.col("annuity_value")
        return frame.with_columns(level_premium=pl.when(annuities > 0).then(pl.col("assurance_value") / annuities))

    def reserves(self, interest: float, after_years: int) -> pl.DataFrame:
        """The net premium reserve of a whole-life assurance, for each age at issue that the table follows so far."""
        if after_years < 0:
            raise InputError("A reserve is taken 0 or more years after issue.")
        annuity, assurance = (pl.col(f"{n}_value").shift(-after_years).over("timing") for n in ("annuity", "assurance"))
        reserve = assurance - pl.col("level_premium") * annuity
        if self.paid is None:
            # The same, where the assurance pays on every exit.
            reserve = pl.when(pl.col("annuity_value") > 0).then(1 - annuity / pl.col("annuity_value"))
        values = self.values(interest)
        return values.select("age", "interest", "timing", after_years=after_years, net_reserve=reserve).drop_nulls()


def life_table(
    ages: ArrayLike, q: ArrayLike, *, fractional: str = "uniform", closing: str = "constant_force"
) -> LifeTable:
    """A life table from q at consecutive whole ages. It ends at the first q of 1."""
    if closing in STATED_TAILS:
        raise InputError(f'closing = "{closing}" needs a study. Here, use "constant_force" or "certain_death".')
    make_section(LifeTableSettings, name="-", gauntlet=True, fractional=fractional, closing=closing)
    ages, rates = np.asarray(ages, dtype=np.float64), np.array(q, dtype=np.float64)
    is_one_each = ages.ndim == 1 and ages.size and ages.shape == rates.shape
    if not is_one_each or ages[0] < 0 or ages[0] % 1 or (np.diff(ages) != 1).any():
        raise InputError("A life table needs one q for each of some consecutive whole ages.")
    if (wrong := ~((rates >= 0) & (rates <= 1))).any():
        raise DataCheckError(f"q must be from 0 to 1, and is not at age {ages[wrong][0]:g}.")
    if closing == "certain_death":
        rates[-1] = 1
    return LifeTable(int(ages[0]), rates[: np.argmax(np.append(rates == 1, True)) + 1], fractional)
