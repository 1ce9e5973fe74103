"""The rows that one extract has in one part, as the screens' tallies see them."""

from dataclasses import dataclass
from functools import cached_property

import polars as pl
from polars import col

from pipeline.settings.sources import DEATH, Extract
from pipeline.settings.study import Study
from pipeline.timeline import day_number

ID_FIELDS = ("policy_id", "client_id", "national_id")
COVER = ("status", "entry", "exit", "death")
"""The columns that `Rows.observed` needs."""
DEAD_PERSON = pl.struct("birth", "issue_age", "sex").hash().alias("person")
"""Rows that agree in this and in the day of death are taken as one person's."""


@dataclass(frozen=True)
class Rows:
    """At least one row was read. Perhaps none was accepted."""

    study: Study
    extract: Extract
    read: pl.DataFrame

    @property
    def dated(self) -> bool:
        return bool(self.read["dated"][0])

    @cached_property
    def accepted(self) -> pl.DataFrame:
        """Without their ids."""
        rows = self.read.drop(ID_FIELDS, strict=False)
        return rows if rows["accepted"].all() else rows.filter("accepted")

    @cached_property
    def observed(self) -> pl.DataFrame:
        """Dated rows with cover on the extract's usable days, over [start, stop), and any `death` on those days.

        Each has its `place` among the accepted.
        """
        first = day_number(max(day for day in (self.study.start, self.extract.usable_from) if day))
        last = day_number(min(day for day in (self.study.end, self.extract.usable_to, self.extract.as_at) if day))
        rows = self.accepted.select(*COVER, dead=col("status") == DEATH)
        ending = pl.when("dead").then(col("death") + 1).otherwise(pl.min_horizontal("exit", "death"))
        cover = rows.select(
            start=col("entry").clip(first),
            stop=ending.fill_null(last + 1).clip(upper_bound=last + 1),
            death=pl.when("dead", col("death") <= last).then("death"),
        )
        return cover.with_row_index("place").filter(col("start") < col("stop"))
