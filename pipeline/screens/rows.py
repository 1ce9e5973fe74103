"""The rows that one extract has in one part, as the screens' tallies see them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import polars as pl
from polars import col

from pipeline.core.statuses import DEATH
from pipeline.settings.sources import Extract
from pipeline.settings.study import Study

ID_FIELDS = ("policy_id", "client_id", "national_id")
COVER = ("status", "entry", "exit", "death", "as_at")
"""The columns that `Rows.observed` needs."""
HISTORY_COLUMNS = ("extract", *COVER, "birth", "issue_age", "sex", "observed_from", "observed_to", "repeats_to")
DEAD_PERSON = pl.struct("birth", pl.when(col("birth").is_null()).then("issue_age"), "sex").hash().alias("person")
"""Rows that agree in this and in the day of death are taken as one person's."""


@dataclass(frozen=True)
class Rows:
    """At least one row was read. Perhaps none was accepted."""

    study: Study
    extract: Extract
    read: pl.DataFrame
    days: Sequence[tuple[int, int]] = ()
    """The days of the study on which the extract can observe them, as intervals [start, stop)."""
    history: pl.DataFrame | None = None

    @property
    def dated(self) -> bool:
        return bool(self.read["dated"][0])

    @cached_property
    def accepted(self) -> pl.DataFrame:
        """Without their ids."""
        rows = self.read.drop(ID_FIELDS, strict=False)
        return rows if rows["accepted"].all() else rows.filter("accepted")

    @cached_property
    def covering(self) -> pl.DataFrame:
        """The accepted rows, as their histories leave them."""
        return self.accepted if self.history is None else self.history

    @cached_property
    def observed(self) -> pl.DataFrame:
        """Dated rows with cover on the extract's usable days, over [start, stop), and any `death` on those days.

        Each has its `place` among the `covering`.
        """
        start, stop = col("entry"), (col("as_at") + 1)
        if self.history is not None:
            start, stop = pl.max_horizontal("observed_from", "repeats_to"), col("observed_to")
        dead = col("status") == DEATH
        ending = pl.when(dead).then(col("death") + 1).otherwise(pl.min_horizontal("exit", "death"))
        frames = [
            self.covering.select(
                start=start.clip(first),
                stop=pl.min_horizontal(ending, stop, after_last),
                death=pl.when(dead, col("death") < pl.min_horizontal(stop, after_last)).then("death"),
            ).with_row_index("place")
            for first, after_last in self.days or [(0, 0)]
        ]
        return pl.concat(frames).filter(col("start") < col("stop"))
