"""Exposure and deaths by calendar month, quickly and before lives are merged."""

from functools import partial

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import Integers
from pipeline.core.statuses import DEATH
from pipeline.screens.aggregates import Aggregate
from pipeline.screens.rows import COVER, DEAD_PERSON, PERSON, Rows
from pipeline.screens.screen import Summary
from pipeline.settings.periods import observed_periods


def _ends(rows: Rows, end: str) -> pl.DataFrame:
    return rows.observed.select(value=col(end).filter("covered"))


def _deaths(rows: Rows) -> pl.DataFrame:
    dead = rows.observed.select(col(*PERSON, "death").filter(col("covered") & col("death").is_not_null()))
    return dead.select(people=DEAD_PERSON, value="death")


def _within(rows: Rows, periods: list[tuple[int, int]]) -> pl.DataFrame:
    return rows.observed.filter("covered").select(
        covered=pl.any_horizontal((col("start") <= high) & (col("stop") > low) for low, high in periods),
        died=pl.any_horizontal(col("death").is_between(low, high) for low, high in periods),
    )


# A snapshot alone may hold only its own year's deaths.
_of_system = partial(Aggregate, needs_dates=True, by_system=True)
MONTHLY = {
    "starts": _of_system(partial(_ends, end="start")),
    "stops": _of_system(partial(_ends, end="stop")),
    "observed_deaths": _of_system(_deaths),
}


def by_month(summary: Summary) -> pl.DataFrame | None:
    """The experience of the extract's whole system, if it is the last of it, without the excluded periods.

    Each `month` with any exposure, by its first day and in order, has `years`, and `deaths` counted once a person.
    """
    if summary.study.decrement != DEATH or "starts" not in summary or summary["starts"].is_empty():
        return None
    days = np.arange(summary["starts"]["value"][0], summary["stops"]["value"][-1] + 1)

    def daily(aggregate: str, column: str) -> Integers:
        counts = np.zeros_like(days)
        counts[summary[aggregate]["value"].to_numpy() - days[0]] = summary[aggregate][column].to_numpy()
        return counts

    exposed = (daily("starts", "rows") - daily("stops", "rows")).cumsum()
    periods = observed_periods(summary.study)
    table = (
        pl.DataFrame({"day": days, "exposed": exposed, "deaths": daily("observed_deaths", "people")})
        .filter(pl.any_horizontal(col("day").is_between(*period, closed="left") for period in periods), exposed > 0)
        .group_by(month=col("day").cast(pl.Date).dt.month_start())
        .agg(years=col("exposed").sum() / 365.25, deaths=col("deaths").sum())
        .sort("month")
    )
    return table if table.height else None


def observed_in(summary: Summary, periods: list[tuple[int, int]]) -> tuple[int, int]:
    """The system's rows with cover, and with a death, in any of these periods, each by its first and last day."""
    total = summary.second_pass(_of_system(partial(_within, periods=periods)), *COVER)
    return total["covered"][0], total["died"][0]
