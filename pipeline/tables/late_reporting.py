"""Tables of the deaths that are reported late."""

from pipeline.tables.base import Table, column, nullable


class ReportingDelays(Table):
    """One row per delay with which a death was reported, and a last for the longest that could have been seen.

    Shares are of the deaths that are reported within that longest delay.
    """

    _name = "reporting_delays"
    _key = ("delay",)

    delay: int = column("Days from the death to its report", ge=0)
    deaths: int = column("Lives whose death was first reported after this delay", ge=0)
    at_risk: int = column("Those reported no later, of the deaths that lie at least so long before `as_at`", ge=0)
    reported_share: float = column("F, the product-limit share of deaths reported within this delay", ge=0, le=1)
    std_error: float = column("Greenwood's standard error", ge=0)
    lower: float = nullable("Lower end of the 95% log-log confidence interval; null once the share is 1", ge=0, le=1)
    upper: float = nullable("Upper end of that interval", ge=0, le=1)


class UnreportedDeaths(Table):
    """One row per calendar year of death, and one for all years."""

    _name = "unreported_deaths"
    _key = ("year",)

    year: int = nullable("The calendar year; null for all")
    deaths: int = column("The deaths studied, which have been reported", ge=0)
    unreported: float = column("The expected number that have happened and are still to be reported", ge=0)
    lower: float = nullable("Lower end of the 95% prediction interval for their number; null if none is expected", ge=0)
    upper: float = nullable("Upper end of that interval", ge=0)
    reported_share: float = nullable("deaths / (deaths + unreported); null with no deaths", ge=0, le=1)
    deaths_amount: float | None = column("The deaths studied, by amount", ge=0)
    unreported_amount: float | None = column("The amount expected on those still to be reported", ge=0)
