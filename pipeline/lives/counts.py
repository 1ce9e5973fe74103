"""The records and deaths left at each step of the reconciliation, from accepted rows to lives."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from polars import col

from pipeline.core.statuses import DEATH
from pipeline.histories.calendar import Calendar
from pipeline.histories.findings import Findings
from pipeline.settings.study import Study
from pipeline.store.records import Record
from pipeline.store.work import Work

Counts = dict[str, tuple[int, int]]


class RowsToLives(Record):
    """The records and deaths left after each of these steps, by its name in the reconciliation."""

    steps: Counts


def count_rows(rows: pl.DataFrame, distinct: pl.DataFrame, study: Study) -> Counts:
    """For one partition. `died` is what a row reported, and its status is what its history has made of that."""
    of_death = study.decrement == DEATH
    ends = col("death").is_not_null() if of_death else col("status") == study.decrement
    each_exit = [] if of_death or study.reinstatements != "gross" else ["event_stop"]

    def counted(name: str, died: pl.Expr, *keys: str) -> tuple[int, int]:
        records = int(np.count_nonzero(np.bincount(distinct[name].to_numpy())))
        return records, distinct.lazy().filter(died).select(name, *keys).collect().n_unique()

    counts = {
        "rows_accepted": (rows.height, int(rows["died"].sum())),
        "distinct_rows": (distinct.height, int(distinct["died"].sum())),
        "policies": counted("policy", col("died"), *each_exit),
        "lives": counted("unit", ends, *each_exit),
    }
    if "assumed_dead" in distinct.columns:
        counts["restated_exits"] = counted("policy", ends & ~col("assumed_dead"), *each_exit)
        counts["unexplained_exits"] = counted("policy", ends, *each_exit)
    if not of_death and study.reinstatements == "net":
        counts["net_of_reinstatements"] = counted("unit", col("event").is_not_null())
    return counts


def rows_to_lives(partitions: Sequence[Counts], work: Work) -> RowsToLives:
    """The whole run's, with the exits that went no further than their histories."""
    counts = {step: np.sum([found[step] for found in partitions], axis=0) for step in partitions[0]}
    if (found := work.find(Findings)) and any(file.settings.kind == "exits" for file in Calendar.of(work).files):
        counts["unlisted_exits"] = counts["distinct_rows"]
        counts["rows_accepted"] = counts["rows_accepted"] + (found.orphan_rows, found.orphan_deaths)
        counts["distinct_rows"] = counts["distinct_rows"] + (found.distinct_orphan_rows, found.distinct_orphan_deaths)
        counts["deaths_after_leaving"] = counts["unexplained_exits"]
    return RowsToLives(steps={step: tuple(left.tolist()) for step, left in counts.items()})
