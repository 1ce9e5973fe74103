"""Late-reported deaths: each day's exposure counts for the share of its deaths that have been reported by now."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import Floats
from pipeline.core.errors import DataCheckError, InputError
from pipeline.core.timeline import FOREVER, day_number
from pipeline.core.wording import count
from pipeline.exposure.schemas import REPORTED_SHARES
from pipeline.histories.calendar import Calendar
from pipeline.lives.schemas import COVER
from pipeline.partitions.mapping import map_partitions
from pipeline.partitions.partition import Partition
from pipeline.statistics.delays import Delays
from pipeline.store.work import Work
from pipeline.tables.late_reporting import ReportingDelays

# A day counts for at least this, so that no cell is left with a death and no exposure at all.
_LEAST_SHARE = 1e-12
_DAYS_BEYOND = 2**20
_FEW_DEATHS, _NOTABLE_SHARE, _GAP_SHARE = 50, 0.02, 0.1
_LATER = "comes after the extract's as_at"


@dataclass(frozen=True)
class Reporting:
    """For each delay in days from 0, the `shares` reported within it, and their `errors` as `Delays` gives them."""

    shares: Floats
    errors: Floats

    @classmethod
    def of(cls, work: Work) -> "Reporting | None":
        """What the exposure step estimated, if the study allows for late reporting."""
        if not work.settings.study.late_reporting:
            return None
        return cls(*(column.to_numpy() for column in work.read(REPORTED_SHARES)))

    def days(self, start: pl.Expr, stop: pl.Expr) -> pl.Expr:
        """The weighted days in [start, stop), for rows with a `reported_to`."""
        return _summed(np.maximum(self.shares, _LEAST_SHARE), _LEAST_SHARE, 1, start, stop)

    def error(self, start: pl.Expr, stop: pl.Expr) -> pl.Expr:
        """Their share of the standard error."""
        return _summed(self.errors, 0, 0, start, stop)


def _summed(daily: Floats, before: float, after: float, start: pl.Expr, stop: pl.Expr) -> pl.Expr:
    """The sum over days of a value for each delay, which is constant `before` and `after` those given."""
    running = np.append(0, np.cumsum(daily))
    delays = np.concatenate([[-_DAYS_BEYOND], np.arange(running.size), [daily.size + _DAYS_BEYOND]])
    running = np.concatenate([[-before * _DAYS_BEYOND], running, [running[-1] + after * _DAYS_BEYOND]])

    def since(time: pl.Expr) -> pl.Expr:
        return (col("reported_to") + 1 - time).map_batches(
            lambda days: pl.Series(np.interp(days.to_numpy(), delays, running)), pl.Float64, is_elementwise=True
        )

    return (since(start) - since(stop)).clip(0)


def reported_to(calendar: Calendar) -> list[int]:
    """For each extract, the latest `as_at` among those of its system that report deaths, or else among all that do."""
    # A year's file of exits may happen to have no death, but an extract of exits with none at all is of other exits.
    exits = {file.extract for file in calendar.files if file.has_decrement and file.settings.kind == "exits"}
    reporting = [
        file for file in calendar.files if file.has_decrement or file.extract in exits or file.settings.kind == "period"
    ]
    for file in (file for file in reporting if file.as_at == FOREVER):
        raise InputError(
            f"{file.settings.path}: late_reporting needs the last day on which a death could have been reported in "
            "this extract. Give that as its `as_at`."
        )
    days = [max((file.as_at for file in reporting), default=0)] * len(calendar.settings.extracts)
    for file in calendar.files:
        same = (other.as_at for other in reporting if other.system == file.system)
        days[file.extract] = max(same, default=days[file.extract])
    return days


def with_reported_to(cover: pl.DataFrame, calendar: Calendar) -> pl.DataFrame:
    """Add the last day on which any of the life's systems could have reported its death."""
    days = pl.Series("reported_to", reported_to(calendar), pl.Int64).gather(cover["extract"])
    return cover.with_columns(days).with_columns(col("reported_to").max().over("life"))


def estimate_delays(work: Work, partitions: Sequence[Partition]) -> list[str]:
    """Write `reporting_delays` and the `REPORTED_SHARES`, and give the warnings."""
    found = map_partitions(_count_delays, partitions)
    delays, faults = reduce(add, (counted for counted, _ in found)), sum((some for _, some in found), Counter[str]())
    if not (used := int(delays.deaths.sum())):
        raise DataCheckError(
            "late_reporting needs the dates on which deaths were reported, and no death since the study's start has "
            'one from its day to as_at. Name the column under [extracts.columns], as in reported_date = "My Column".'
        )
    end, earliest = work.settings.study.end, min(reported_to(Calendar.of(work)))
    errors = delays.errors(earliest - day_number(end) if end else 0)
    work.write(REPORTED_SHARES, pl.DataFrame({"share": delays.reported, "error": errors}))
    work.write_result(ReportingDelays, delays.table())
    warnings = [
        f"The reported_date of {count(deaths, 'death')} {fault}. Those count as deaths, but give no delay; the "
        "allowance for late reporting is right only if they were reported as promptly as the rest."
        + " If the extract was taken later, correct its as_at, or the allowance is too large."
        * (fault == _LATER)
        for fault, deaths in faults.items()
    ]
    if used < _FEW_DEATHS:
        warnings.append(f"The delays in reporting rest on only {count(used, 'death')}, so the allowance is rough.")
    if delays.gaps.size and delays.reported[gap := int(delays.gaps[-1])] > _GAP_SHARE:
        warnings.append(
            f"Only the most recent deaths were reported in under {count(gap, 'day')}, so the share reported sooner is "
            "poorly known and the allowance may be too large. Check the dates, or whether reporting has become faster."
        )
    longest = delays.reported.size - 1
    if (tail := 1 - delays.reported[longest // 2]) > _NOTABLE_SHARE:
        warnings.append(
            f"No delay over {count(longest, 'day')} could be seen, and {tail:.0%} of deaths take over half as long. "
            "Longer delays are likely and are not allowed for, so rates may still be too low. Start the study earlier."
        )
    return warnings


def _count_delays(partition: Partition) -> tuple[Delays, Counter[str]]:
    """One delay for each life that died since the study's start, whatever its age: that of the first report."""
    start = partition.settings.study.start
    cover = partition.read(COVER, ["life", "extract", "included", "death", "reported_date"])
    cover = with_reported_to(cover, Calendar.of(partition.work)).filter(col("death").is_not_null())
    report, is_in_order = col("reported_date"), col("reported_date") >= col("death").min()
    lives = cover.group_by("life").agg(
        col("death", "reported_to").min(),
        col("included").any(),
        reported_date=pl.coalesce(report.filter(is_in_order).min(), report.max()),
    )
    lives = lives.filter("included", col("death") >= (day_number(start) if start else -FOREVER))
    faults = {
        "is blank or is not a date": report.is_null(),
        "comes before the death": report < col("death"),
        _LATER: (report > col("reported_to")) & (report >= col("death")),
    }
    seen = lives.filter(report.is_between("death", "reported_to"))
    delays, limits = ((seen[day] - seen["death"]).to_numpy() for day in ("reported_date", "reported_to"))
    return Delays.of(delays, limits), Counter({words: lives.filter(is_so).height for words, is_so in faults.items()})
