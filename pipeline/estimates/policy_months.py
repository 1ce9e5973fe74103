"""Rates by whole policy month, for a decrement other than death.

Lapses gather on the days when premiums fall due, so a part of a policy month does not hold its share of them. A month
runs from the issue's day of the month, or from the last day of a shorter month.
"""

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import Floats, Integers
from pipeline.core.timeline import FOREVER, TICKS_PER_YEAR
from pipeline.core.wording import count
from pipeline.exposure.policy_years import with_observed_periods
from pipeline.exposure.schemas import SPELLS
from pipeline.exposure.stage import with_factors
from pipeline.exposure.sums import summed
from pipeline.extracts.records import ExtractContents
from pipeline.partitions.mapping import map_partitions
from pipeline.partitions.partition import Partition, partitions_of
from pipeline.settings.us_practice import PolicyMonths
from pipeline.statistics.confidence_intervals import binomial_interval
from pipeline.store.work import Work
from pipeline.tables.us_practice import PolicyMonthRates

_MONTH = "^month"


def estimate_monthly_rates(work: Work) -> None:
    """Write `policy_month_rates`."""
    by, study = (work.settings.policy_months or PolicyMonths()).by, work.settings.study
    found = map_partitions(_sum_partition, partitions_of(work, "lives"))
    sums = pl.concat(sums for sums, _ in found).rename({"cell": "^cell"})
    rates = monthly_rates(summed(with_factors(sums, work, "^cell"), [*by, _MONTH]))
    work.write_result(PolicyMonthRates, rates, by)
    exits = sum(exits for _, exits in found)
    left_out = exits - int(rates["exits"].sum())
    warning = (
        "Only policy months that lie wholly in the observed period are in policy_month_rates. That leaves out "
        f"{left_out:,} of {count(exits, 'exit')} by {study.decrement}, which stay in `exposure`."
    )
    work.warn("policy_months", [warning] * bool(left_out))


def _sum_partition(partition: Partition) -> tuple[pl.DataFrame, int]:
    study, spells = partition.settings.study, partition.read(SPELLS)
    exits, ends_months = int(spells["died"].sum()), study.anniversary_exits == "previous_year"
    spells = with_observed_periods(partition, with_exits_at_month_ends(spells) if ends_months else spells)
    whole = in_whole_months(spells, exits_end_months=ends_months)
    amounts = whole["amount"].clip(0, study.amount_cap) if partition.work.get(ExtractContents).has_amounts else None
    return monthly_sums(whole, amounts), exits


def _months(spells: pl.DataFrame, time: pl.Expr) -> Floats:
    """Exact months from each spell's origin to a time, on either timeline; none if it is earlier."""
    times = spells.select(pl.when(time < FOREVER).then(pl.max_horizontal(time, "origin")).otherwise("origin"))
    origin, day, dated = spells["origin"].to_numpy(), times.to_series().to_numpy(), spells["dated"].to_numpy()
    months = (day - origin) / (TICKS_PER_YEAR // 12)
    months[dated] = _months_between(origin[dated], day[dated])
    return np.asarray(months)


def _months_between(origin: Integers, day: Integers) -> Floats:
    def month_of(days: Integers) -> Integers:
        return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)

    def first_day(months: Integers) -> Integers:
        return months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)

    def due_in(months: Integers) -> Integers:
        return np.asarray(np.minimum(first_day(months) + offset, first_day(months + 1) - 1))

    issued, month = month_of(origin), month_of(day)
    offset = origin - first_day(issued)
    month -= day < due_in(month)
    opens = due_in(month)
    return np.asarray(month - issued + (day - opens) / (due_in(month + 1) - opens))


def with_exits_at_month_ends(spells: pl.DataFrame) -> pl.DataFrame:
    """An exit on the day that opens a policy month, counted in the month before, and in the spell that covers that."""
    months = pl.Series(_months(spells, col("stop") - 1))
    spells = spells.with_columns(stop=col("stop") - (col("died") & (months % 1 == 0) & (months > 0)))
    is_bare_exit = col("died") & (col("start") == col("stop"))
    follows_on = (col("unit").shift(-1) == col("unit")) & (col("start").shift(-1) == col("stop"))
    return spells.with_columns(died=col("died") | (is_bare_exit.shift(-1) & follows_on).fill_null(False))


def in_whole_months(spells: pl.DataFrame, *, exits_end_months: bool) -> pl.DataFrame:
    """Spells with their observed periods [opens, closes), cut to whole months, as times in months [start, stop)."""
    opens, closes, start, stop = (_months(spells, col(name)) for name in ("opens", "closes", "start", "stop"))
    last = np.floor(closes)
    if exits_end_months:
        # The exits that end this month are dated a day too late to be seen, unless that day is an anniversary.
        last -= (last == closes) & (last % 12 > 0)
    last = np.where(spells["closes"].to_numpy() < FOREVER, last, np.inf)
    cut = spells.with_columns(
        start=np.maximum(start, np.ceil(opens)), stop=np.minimum(stop, last), died=col("died") & pl.Series(stop <= last)
    )
    return cut.filter(col("start") < col("stop"))


def monthly_sums(whole: pl.DataFrame, amounts: pl.Series | None) -> pl.DataFrame:
    """Exits and initial exposure by cell and month, from what `in_whole_months` gives.

    A spell's time in a month is the time from its start onwards less that from its stop onwards. So only its two ends
    are placed, and a running sum gives the months between.
    """
    died, start = whole["died"].to_numpy(), whole["start"].to_numpy()
    stop = np.where(died, np.ceil(whole["stop"].to_numpy()), whole["stop"].to_numpy())
    cells, cell = np.unique(whole["cell"].to_numpy(), return_inverse=True)
    width = int(stop.max(initial=0)) + 2

    def placed(months: Floats, weights: Floats) -> Floats:
        places = cell * width + np.floor(months).astype(np.int64)
        return np.bincount(places, weights, cells.size * width).astype(np.float64).reshape(cells.size, width)

    figures: dict[str, Floats] = {}
    for suffix, weights in {
        "": np.ones(died.size),
        **({} if amounts is None else {"_amount": amounts.to_numpy()}),
    }.items():
        through = np.cumsum(placed(start, weights) - placed(stop, weights), axis=1)
        exposure = through - placed(start, weights * (start % 1)) + placed(stop, weights * (stop % 1))
        figures |= {
            f"deaths{suffix}": placed(np.maximum(stop - 1, 0), weights * died),
            f"initial_exposure{suffix}": exposure.clip(0),
        }
    keys = {"cell": cells.repeat(width), _MONTH: np.tile(np.arange(1, width + 1), cells.size)}
    sums = pl.DataFrame(keys | {name: values.ravel() for name, values in figures.items()})
    return sums.filter(col("initial_exposure") > 1e-9)


def monthly_rates(sums: pl.DataFrame) -> pl.DataFrame:
    """The rows of `policy_month_rates`, from those sums."""
    exits = sums["deaths"].to_numpy()
    trials = np.maximum(sums["initial_exposure"].to_numpy(), exits)
    lower, upper = binomial_interval(exits, trials)
    if "deaths_amount" in sums.columns:
        exposed = col("initial_exposure_amount")
        sums = sums.with_columns(qx_amount=pl.when(exposed > 0).then((col("deaths_amount") / exposed).clip(0, 1)))
    return sums.with_columns(
        policy_month=col(_MONTH),
        duration=(col(_MONTH) + 11) // 12,
        exits=col("deaths"),
        qx=exits / trials,
        qx_lower=lower / trials,
        qx_upper=np.minimum(upper / trials, 1),
        annual_rate=1 - (1 - exits / trials) ** 12,
    )
