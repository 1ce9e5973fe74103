"""Tables of actual against expected deaths."""

from typing import Any, ClassVar

from pipeline.tables.base import Table, column, nullable
from pipeline.tables.experience import age_width_column, by_life_policies, sex_column

_KEY = ("basis", "age", "age_width", "year", "duration", "issue_age", "sex")


def _figure(description: str) -> Any:
    return nullable(description, ge=0)


class _Cells(Table):
    _key: ClassVar[tuple[str, ...]] = _KEY
    _groups_before = "deaths"
    _occasional: ClassVar[tuple[str, ...]] = ("age_width",)

    basis: str = column("The expected basis")
    age: int = _figure("Age on the study's basis; in a summary by `age_band`, the band's first age")
    age_width: int | None = age_width_column()
    year: int = _figure("Calendar year")
    duration: int = _figure("Policy year, from 1; null unless a select table or the settings need it")
    issue_age: int = _figure("Age at issue; null likewise")
    sex: str = sex_column()
    deaths: int = column("Exits by the decrement studied", ge=0)
    central_exposure: float = column("Years of age gained under observation", ge=0)
    deaths_amount: float | None = column("Deaths weighted by amount", ge=0)
    central_exposure_amount: float | None = column("Central exposure weighted by amount", ge=0)


class ActualExpected(_Cells):
    """One row per basis and cell that it covers. Every figure but `expected_qx` adds across rows of one basis.

    Where the study has `whole_policy_years`, the cells are those. With `late_reporting`, all exposure here is weighted
    by the share of deaths reported.
    """

    _name = "actual_expected"
    _occasional = (
        "age_width",
        "deaths_life_policies",
        "expected_deaths_life_policies",
        "expected_deaths_reporting_error",
    )

    initial_exposure: float = column("Central exposure plus the rest of each death's year of age", ge=0)
    expected_qx: float = column(
        "The table's rate, after improvement and the multiplier; with ratings, the mean", ge=0, lt=1
    )
    expected_deaths: float = column("central_exposure × -ln(1 - q), or as a file of cells gives them", ge=0)
    expected_deaths_initial: float = column("initial_exposure × q", ge=0)
    expected_deaths_amount: float | None = _figure("The first of those, by amount")
    expected_deaths_initial_amount: float | None = _figure("The second, by amount")
    deaths_amount_squared: float | None = column("Deaths weighted by amount squared", ge=0)
    expected_deaths_amount_squared: float | None = _figure("Expected deaths weighted by amount squared")
    deaths_life_policies: float | None = by_life_policies("Deaths")
    expected_deaths_life_policies: float | None = by_life_policies("Expected deaths")
    initial_exposure_amount: float | None = column("Initial exposure weighted by amount", ge=0)
    initial_exposure_amount_squared: float | None = column("Initial exposure times amount squared", ge=0)
    expected_deaths_reporting_error: float | None = _figure(
        "With `late_reporting`, the standard error of expected_deaths"
    )


class ActualExpectedSummary(_Cells):
    """One row per basis, grouping and group. A column outside the grouping is null. Rows do not add."""

    _name = "actual_expected_summary"
    _key = (*_KEY, "grouping")

    grouping: str = column("The columns that make the groups, or `all`")
    expected_deaths: float = column("On central exposure; on initial where the estimator is actuarial", ge=0)
    ratio: float = _figure("deaths / expected_deaths; null if none are expected")
    lower: float = _figure("Lower end of its exact Poisson or binomial confidence interval")
    upper: float = _figure("Upper end of its confidence interval")
    credibility: float = _figure("Z, by limited fluctuation")
    blended_ratio: float = _figure("Z × ratio + 1 - Z")
    blended_rate: float = _figure("blended_ratio × expected_deaths / the exposure that those are on")
    expected_deaths_initial: float = column("On initial exposure", ge=0)
    ratio_initial: float = _figure("deaths / expected_deaths_initial")
    expected_deaths_amount: float | None = _figure("By amount")
    ratio_amount: float | None = _figure("By amount")
    lower_amount: float | None = _figure("By amount, from the sums of squared amounts")
    upper_amount: float | None = _figure("By amount, likewise")
    credibility_amount: float | None = _figure("By amount, likewise")
    blended_ratio_amount: float | None = _figure("By amount")
    blended_rate_amount: float | None = _figure("By amount")
    expected_deaths_initial_amount: float | None = _figure("By amount")
    ratio_initial_amount: float | None = _figure("By amount")
    estimator: str = column("constant_force for deaths; actuarial, on initial exposure, for any other decrement")


class OutsideTable(_Cells):
    """One row per basis and cell for which it has no usable rate. These cells are in no ratio."""

    _name = "outside_table"

    reason: str = column(
        "no_table for the cell's level; no_rate for its age, year or duration; certain_death, q = 1; or open_group"
    )
