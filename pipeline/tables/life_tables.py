"""Life tables and their values."""

from typing import Any, ClassVar

from pipeline.tables.base import Table, column, nullable
from pipeline.tables.experience import sex_column

_KEY = ("life_table", "sex", "reserve_group", "age")


def _figures(*values: str) -> tuple[str, ...]:
    ends = ("lower", "upper", "extrapolated_share", "min_over_laws", "max_over_laws")
    return tuple(f"{name}_{end}" for name in values for end in ends)


def _end(value: str, end: str) -> Any:
    return nullable(f"{end} end of the 95% confidence interval of {value}; null without one, or if infinite", ge=0)


def _opening_age() -> Any:
    return nullable("The mean exact age at which the year starts, less `age`; null where that is not known")


def _pays_on() -> Any:
    return nullable("The exits on which the assurance pays; null for a gauntlet")


def _share(value: str) -> Any:
    return nullable(f"The share of {value} that falls at extrapolated ages or in the closing", ge=0, le=1)


def _over_laws(value: str, end: str) -> Any:
    return nullable(f"The {end} {value} among the laws that fit about as well; null with one law or none", ge=0)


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
    _occasional = ("closing_age", "opening_age", *_figures("complete_expectancy", "curtate_expectancy"))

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
    closing_age: int = nullable("The first age of a standard_table or logistic tail", ge=0)
    extrapolated: bool = nullable(
        "Whether the rate lies outside what was observed, or is the closing's; null for a standard table or gauntlet"
    )
    complete_expectancy_lower: float = _end("complete_expectancy", "Lower")
    complete_expectancy_upper: float = _end("complete_expectancy", "Upper")
    complete_expectancy_extrapolated_share: float = _share("complete_expectancy")
    complete_expectancy_min_over_laws: float = _over_laws("complete_expectancy", "lowest")
    complete_expectancy_max_over_laws: float = _over_laws("complete_expectancy", "highest")
    curtate_expectancy_lower: float = _end("curtate_expectancy", "Lower")
    curtate_expectancy_upper: float = _end("curtate_expectancy", "Upper")
    curtate_expectancy_extrapolated_share: float = _share("curtate_expectancy")
    curtate_expectancy_min_over_laws: float = _over_laws("curtate_expectancy", "lowest")
    curtate_expectancy_max_over_laws: float = _over_laws("curtate_expectancy", "highest")
    opening_age: float = _opening_age()


class SelectRates(_Stated):
    """One row per life table, risk cell and select rate, and per ultimate rate, whose issue age and duration are null.

    A life table has them if its source varies by policy year and it has no `issue_age`.
    """

    _name = "select_rates"
    _key = (*_KEY, "duration")
    _occasional = ("opening_age",)

    issue_age: int = nullable("Age at issue, on the study's basis for that; `age` is this + duration - 1", ge=0)
    duration: int = nullable("Policy year, from 1", ge=1)
    qx: float = column("Probability of exit within the year", ge=0, le=1)
    qx_lower: float = nullable("Lower end of its 95% confidence interval; null without one", ge=0, le=1)
    qx_upper: float = nullable("Upper end of its 95% confidence interval", ge=0, le=1)
    extrapolated: bool = nullable("As in `life_tables`")
    opening_age: float = _opening_age()


class _Valued(_Stated):
    interest: float = column("The yearly rate of interest")
    timing: str = column("`annual`: payments in advance, and death benefit at the year's end; or `continuous`")


class LifeValues(_Valued):
    """One row per life table, risk cell, age, rate of interest and timing. All are whole-life values of 1."""

    _name = "life_values"
    _key = (*_KEY, "interest", "timing")
    _occasional = _figures("annuity", "assurance")

    annuity_value: float = column("The annuity of 1 a year", ge=0)
    assurance_value: float = column("The assurance of 1", ge=0)
    level_premium: float = nullable("assurance_value / annuity_value; null if nothing is ever paid in", ge=0)
    decrement: str = _pays_on()
    annuity_lower: float = _end("annuity_value", "Lower")
    annuity_upper: float = _end("annuity_value", "Upper")
    annuity_extrapolated_share: float = _share("annuity_value")
    annuity_min_over_laws: float = _over_laws("annuity_value", "lowest")
    annuity_max_over_laws: float = _over_laws("annuity_value", "highest")
    assurance_lower: float = _end("assurance_value", "Lower")
    assurance_upper: float = _end("assurance_value", "Upper")
    assurance_extrapolated_share: float = _share("assurance_value")
    assurance_min_over_laws: float = _over_laws("assurance_value", "lowest")
    assurance_max_over_laws: float = _over_laws("assurance_value", "highest")


class LifeReserves(_Valued):
    """One row per life table, risk cell, age at issue, rate of interest, timing and years since issue."""

    _name = "life_reserves"
    _key = (*_KEY, "interest", "timing", "after_years")

    after_years: int = column("Whole years since issue", ge=0)
    net_reserve: float = column("For a whole-life assurance of 1: the assurance then, less the premiums to come")
    decrement: str = _pays_on()
