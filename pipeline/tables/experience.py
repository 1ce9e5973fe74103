"""Tables of what was observed."""

from typing import Any

from pipeline.tables.base import Table, column, nullable


def sex_column() -> Any:
    """The declaration of `sex`, wherever it appears."""
    return nullable("F or M; null where sex is not known or not modelled", isin=["F", "M"])


def age_width_column() -> Any:
    """The declaration of `age_width`, wherever it appears."""
    return nullable("The years of age from `age` on; null for an open group. Only where cells are in bands", ge=1)


def by_life_policies(figure: str) -> Any:
    """The declaration of a sum that gives the variance of a count of deaths by policy."""
    return column(f"{figure} weighted by the life's policies in force; only in a study of deaths by policy", ge=0)


class Spells(Table):
    """One row per stretch of a life's or policy's unchanged cover, at risk on (entry_age, exit_age].

    A life known only by an issue age has its birthdays on the anniversaries, as in `exposure`.
    """

    _name = "spells"
    _aggregate = False
    _groups_before = "entry_age"
    _occasional = ("life_policies", "rating", "flat_extra", "claim_amount")

    life_id: int = column("The life's persistent id, which lasts from version to version", ge=1)
    sex: str = sex_column()
    entry_age: float = column("Exact age in years when the spell starts", ge=0)
    exit_age: float = column("Exact age in years when the spell ends", gt=0)
    died: bool = column("Whether the spell ends in the decrement studied")
    amount: float | None = column("The sum of the policies in force", ge=0)
    entry_day: int | None = nullable("Days from the study's start to the spell's; null without dates", ge=0)
    life_policies: int | None = column("The life's policies in force; only in a study of deaths by policy", ge=1)
    rating: float | None = column("What q is multiplied by; only where the field is read", gt=0)
    flat_extra: float | None = column("What is then added to q; likewise", ge=0)
    claim_amount: float | None = nullable("What a death counts for by amounts; likewise, and null for a survivor", ge=0)


class Exposure(Table):
    """One row per age, calendar year and risk cell with any exposure. Every figure adds across rows.

    In a study of deaths by policy, "amount squared" is the policy's amount times its life's total in force.
    """

    _name = "exposure"
    _key = ("age", "age_width", "year", "duration", "issue_age", "sex")
    _groups_before = "deaths"
    _occasional = (
        "age_width",
        "deaths_life_policies",
        "central_exposure_life_policies",
        "initial_exposure_life_policies",
        "central_exposure_birth_year",
        "reported_exposure",
        "reported_exposure_amount",
    )

    age: int = column("Age on the study's basis, by default last birthday", ge=0)
    age_width: int | None = age_width_column()
    year: int = nullable("Calendar year; null for extracts without dates")
    duration: int | None = column("Policy year, from 1; there with `policy_years` or `select_years`", ge=1)
    issue_age: int | None = nullable("Age at issue, likewise; null in the pooled last duration", ge=0)
    sex: str = sex_column()
    deaths: int = column("Exits by the decrement studied", ge=0)
    central_exposure: float = column("Years of age gained under observation", ge=0)
    initial_exposure: float = column("Central exposure plus the rest of each death's year of age", ge=0)
    deaths_amount: float | None = column("Deaths weighted by amount", ge=0)
    central_exposure_amount: float | None = column("Central exposure weighted by amount", ge=0)
    initial_exposure_amount: float | None = column("Initial exposure weighted by amount", ge=0)
    deaths_amount_squared: float | None = column("Deaths weighted by amount squared", ge=0)
    central_exposure_amount_squared: float | None = column("Central exposure times amount squared", ge=0)
    initial_exposure_amount_squared: float | None = column("Initial exposure times amount squared", ge=0)
    deaths_life_policies: float | None = by_life_policies("Deaths")
    central_exposure_life_policies: float | None = by_life_policies("Central exposure")
    initial_exposure_life_policies: float | None = by_life_policies("Initial exposure")
    central_exposure_birth_year: float | None = column(
        "Central exposure times the year of birth; only where a basis has a cohort table", ge=0
    )
    reported_exposure: float | None = column("With `late_reporting`, central exposure × the share reported", ge=0)
    reported_exposure_amount: float | None = column("The same, weighted by amount", ge=0)


class WholePolicyYears(Exposure):
    """As `exposure`, for only the policy years that lie wholly in the observed period.

    A study by policy year of a decrement other than death has it. A policy year has the age at its middle and the
    calendar year in which it ends, and initial exposure runs from an exit to the next anniversary.
    """

    _name = "whole_policy_years"


class KaplanMeier(Table):
    """One row per group and exact age at which a death occurred."""

    _name = "kaplan_meier"
    _key = ("age",)
    _groups_before = "age"

    age: float = column("Exact age at death, in years", gt=0)
    at_risk: int = column("Lives, or policies, with entry age < age <= exit age", ge=1)
    deaths: int = column("Deaths at this age", ge=1)
    survival: float = column("Kaplan-Meier probability of surviving past this age", ge=0, le=1)
    std_error: float = nullable("Greenwood's standard error; null once survival is 0", ge=0)
    lower: float = nullable("Lower end of the 95% log-log confidence interval", ge=0, le=1)
    upper: float = nullable("Upper end of the 95% log-log confidence interval", ge=0, le=1)
    cumulative_hazard: float = column("Nelson-Aalen estimate", gt=0)
