"""Life tables and their values."""

from typing import ClassVar

from pipeline.tables.base import Table, column, nullable
from pipeline.tables.experience import sex_column

_KEY = ("life_table", "sex", "reserve_group", "age")


class _Stated(Table):
    _key: ClassVar[tuple[str, ...]] = _KEY
    _groups_before = "reserve_group"

    life_table: str = column("The life table's name")
    basis: str = column("Where its rates come from, and on which ages")
    projection: str = column("period or cohort", isin=["period", "cohort"])
    year: int = nullable("The calendar year of a period table, if it has one, or a cohort's year of birth")
    sex: str = sex_column()
    reserve_group: str = nullable("For a gauntlet, its group")
    age: int = column("Age in years, counted as `basis` says", ge=0)


class LifeTables(_Stated):
    """One row per life table, risk cell and age."""

    _name = "life_tables"

    qx: float = column("Probability of death within the year", ge=0, le=1)
    survivors: float = column("l, from 100,000 at the first age", ge=0)
    deaths: float = column("d", ge=0)
    years_lived: float = column("L, within the year", ge=0)
    years_to_live: float = column("T, from this age on, the closing tail included", ge=0)
    central_rate: float = nullable("m = d / L; null where it is infinite", ge=0)
    hazard: float = nullable("μ: a law's or gauntlet's own, else that of the fractional assumption", ge=0)
    complete_expectancy: float = column("T / l", ge=0)
    curtate_expectancy: float = column("The expected whole years", ge=0)
    fractional: str = column("The assumption within a year of age")
    closing: str = column("How the table is closed")


class _Valued(_Stated):
    interest: float = column("The yearly rate of interest")
    timing: str = column("`annual`: payments in advance, and death benefit at the year's end; or `continuous`")


class LifeValues(_Valued):
    """One row per life table, risk cell, age, rate of interest and timing. All are whole-life values of 1."""

    _name = "life_values"
    _key = (*_KEY, "interest", "timing")

    annuity_value: float = column("The annuity of 1 a year", ge=0)
    assurance_value: float = column("The assurance of 1", ge=0)
    level_premium: float = nullable("assurance_value / annuity_value; null if nothing is ever paid in", ge=0)


class LifeReserves(_Valued):
    """One row per life table, risk cell, age at issue, rate of interest, timing and years since issue."""

    _name = "life_reserves"
    _key = (*_KEY, "interest", "timing", "after_years")

    after_years: int = column("Whole years since issue", ge=0)
    net_reserve: float = column("For a whole-life assurance of 1: 1 - annuity then / annuity at issue", le=1)
