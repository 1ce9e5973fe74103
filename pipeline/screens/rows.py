"""The rows that one extract has in one partition, as the screens' aggregates see them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import polars as pl
from polars import col

from pipeline.core.statuses import DEATH
from pipeline.core.timeline import day_number, shared_days
from pipeline.histories.calendar import Calendar
from pipeline.histories.schemas import HISTORY
from pipeline.partitions.partition import Partition
from pipeline.settings.study import Settings, Study
from pipeline.validation.verdicts import checked_rows

ID_FIELDS = ("policy_id", "client_id", "national_id")
PERSON = ("birth", "issue_age", "sex")
COVER = (*PERSON, "status", "entry", "exit", "death", "as_at")
"""The columns that `Rows.observed` needs."""
DEAD_PERSON = pl.struct("birth", pl.when(col("birth").is_null()).then("issue_age"), "sex", "death").hash()
"""Rows that agree in this are taken as one person's."""


@dataclass(frozen=True)
class Rows:
    """There is at least one row, though perhaps none was accepted."""

    partition: Partition
    number: int
    """That of the extract."""
    read: pl.DataFrame

    @property
    def study(self) -> Study:
        return self.partition.settings.study

    @cached_property
    def last_of_system(self) -> int:
        return extracts_of_system(self.number, self.partition.settings)[-1]

    @cached_property
    def dated(self) -> bool:
        return bool(self.read.head(1)["dated"].item())

    @cached_property
    def accepted(self) -> pl.DataFrame:
        """Without their ids."""
        rows = self.read.drop(ID_FIELDS, strict=False)
        return rows if rows["accepted"].all() else rows.filter("accepted")

    @cached_property
    def observed(self) -> pl.DataFrame:
        """The cover [start, stop) of dated rows on the study's usable days, and any `death` in it.

        They are the accepted rows as their histories leave them. Only those that are `covered` have any such days.
        """
        study, rows, start, stop = self.study, self.accepted, col("entry"), col("as_at") + 1
        if self.partition.has(HISTORY):
            history = self.partition.read(HISTORY, ["extract", *COVER, "observed_from", "observed_to", "repeats_to"])
            rows = history.filter(extract=self.number)
            start, stop = pl.max_horizontal("observed_from", "repeats_to"), col("observed_to")
        period = [(day_number(study.start), day_number(study.end) + 1)] if study.start and study.end else []
        days = shared_days(Calendar.of(self.partition.work).observable_days()[self.number], period)
        dead = col("status") == DEATH
        ending = pl.when(dead).then(col("death") + 1).otherwise(pl.min_horizontal("exit", "death"))
        frames = [
            rows.with_columns(
                start=start.clip(first), stop=pl.min_horizontal(ending, stop).fill_null(last).clip(None, last)
            )
            for first, last in days or [(0, 0)]
        ]
        death = pl.when(dead, col("death") < col("stop")).then("death")
        return pl.concat(frames).select(*PERSON, "start", "stop", death, covered=col("start") < col("stop"))


def rows_by_extract(partition: Partition, columns: Sequence[str]) -> Iterator[Rows]:
    """Each extract that has rows in the partition, with these columns."""
    read = checked_rows(partition, ["extract", "dated", "accepted", "died", *columns])
    # The rows lie in the order of the extracts, so slices serve.
    later = range(1, len(partition.settings.extracts))
    starts = read["extract"].search_sorted(pl.Series(later), side="left").to_list() if later else []
    for number, (start, stop) in enumerate(pairwise([0, *starts, read.height])):
        if start < stop:
            yield Rows(partition, number, read[start:stop])


def extracts_of_system(number: int, settings: Settings) -> list[int]:
    """An extract's number, and those of the others that name its system, in order."""
    system = settings.extracts[number].system
    return [n for n, extract in enumerate(settings.extracts) if n == number or (system and extract.system == system)]
