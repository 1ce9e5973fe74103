"""Tables of VM-20 credibility and of rates by policy month."""

from pipeline.tables.base import Table, column, nullable
from pipeline.tables.experience import sex_column


class PolicyMonthRates(Table):
    """One row per group and policy month, from only the policy months that lie wholly in the observed period."""

    _name = "policy_month_rates"
    _key = ("policy_month",)
    _groups_before = "duration"
    _occasional = ("policy_month", "annual_rate", "qx_amount")

    duration: int = column("Policy year, from 1", ge=1)
    policy_month: int = column("Months since issue, from 1; the second policy year starts with 13", ge=1)
    exits: int = column("Exits by the decrement studied", ge=0)
    initial_exposure: float = column("Policy months observed, with the rest of each such exit's month", gt=0)
    qx: float = column("The rate for the month: exits / initial_exposure, and at most 1", ge=0, le=1)
    qx_lower: float = column("Lower end of its exact 95% binomial confidence interval", ge=0, le=1)
    qx_upper: float = column("Upper end of that interval", ge=0, le=1)
    annual_rate: float = column("1 - (1 - qx)¹², the rate for a year of such months", ge=0, le=1)
    deaths_amount: float | None = column("The exits, weighted by amount", ge=0)
    initial_exposure_amount: float | None = column("The policy months, weighted by amount", ge=0)
    qx_amount: float | None = nullable("The rate for the month by amounts; null where there are none", ge=0, le=1)


class Vm20Credibility(Table):
    """One row per basis for the whole study, and one for each group. Amounts are uncapped, and counts by policy.

    A policy has the amount b, the initial exposure f and the basis's rate q in each year.
    """

    _name = "vm20_credibility"
    _key = ("basis", "grouping", "sex")
    _groups_before = "deaths"
    _occasional = ("component_b", "component_c", "buhlmann_credibility", "limited_fluctuation_credibility")

    basis: str = column("The expected basis")
    grouping: str = column("The columns that make the groups, or `all`")
    sex: str = sex_column()
    deaths: int = column("Policies that ended in death", ge=0)
    deaths_amount: float = column("Their claims", ge=0)
    expected_deaths_amount: float = column("A = Σ b f q", ge=0)
    component_b: float = column("B = Σ b² f q", ge=0)
    component_c: float = column("C = Σ b² f² q²", ge=0)
    ratio_amount: float = nullable("m = deaths_amount / A; null if A is 0", ge=0)
    buhlmann_credibility: float = column("Z by the Bühlmann empirical Bayesian method", ge=0, le=1)
    limited_fluctuation_credibility: float = column("Z by limited fluctuation", ge=0, le=1)
