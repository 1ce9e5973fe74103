"""What the histories show, in counts that add across partitions."""

from collections.abc import Sequence

import polars as pl
from polars import col

from pipeline.core.timeline import FOREVER, day_number
from pipeline.settings.study import Study
from pipeline.store.records import Record


class Findings(Record):
    """The first four fields count rows, and the rest count policies."""

    orphan_rows: int
    """Exits of policies that no other file holds. They are left out of the study."""
    orphan_deaths: int
    distinct_orphan_rows: int
    distinct_orphan_deaths: int
    withdrawn_deaths: int
    redated_deaths: int
    restated_exits: int
    """Those other than death."""
    factor_changes: int
    unlisted_exits: int
    """Exits in the study's period, of policies that were in no earlier list."""
    unlisted_deaths: int
    late_deaths: int
    """Deaths in that period, after a list had dropped the member."""
    unexplained: int
    """Those that leave the files in that period with no exit."""

    @classmethod
    def total(cls, several: Sequence["Findings"]) -> "Findings":
        return cls(**{name: sum(getattr(found, name) for found in several) for name in cls.model_fields})


def count_findings(rows: pl.DataFrame, orphans: pl.DataFrame, study: Study) -> Findings:
    """From a partition's resolved rows, and the exits that were left out of them."""

    def policies(frame: pl.DataFrame, *conditions: pl.Expr) -> int:
        return int(frame.select(col("policy").filter(*conditions).n_unique()).item())

    def in_period(name: str) -> pl.Expr:
        first, last = (day_number(day) if day else FOREVER for day in (study.start, study.end))
        return col(name).is_between(first, last)

    dead = col("death").is_not_null()
    restated = rows.filter(col("restated") == "death")["policy"].unique().implode()
    redated = policies(rows, col("policy").is_in(restated), dead)
    unlisted = pl.concat(frame.select("policy", "death", "unlisted_exit") for frame in (rows, orphans))
    distinct = orphans.filter(~col("repeat"))
    return Findings(
        orphan_rows=orphans.height,
        orphan_deaths=int(orphans["died"].sum()),
        distinct_orphan_rows=distinct.height,
        distinct_orphan_deaths=int(distinct["died"].sum()),
        withdrawn_deaths=policies(rows, col("restated") == "death") - redated,
        redated_deaths=redated,
        restated_exits=policies(rows, col("restated") == "exit"),
        factor_changes=policies(rows, col("factor_changed")),
        unlisted_exits=policies(unlisted, in_period("unlisted_exit")),
        unlisted_deaths=policies(unlisted, in_period("unlisted_exit"), dead),
        late_deaths=policies(rows, in_period("late_death")),
        unexplained=policies(rows, in_period("vanished_at")),
    )
