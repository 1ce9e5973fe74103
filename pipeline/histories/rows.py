"""When a row's cover ends, and the accepted rows as later steps read them."""

from collections.abc import Sequence

import polars as pl
from polars import col

from pipeline.core.statuses import DEATH, IN_FORCE
from pipeline.core.timeline import FOREVER
from pipeline.histories.schemas import HISTORY
from pipeline.partitions.partition import Partition
from pipeline.validation.verdicts import accepted_rows

EXIT = ("status", "exit", "death", "exit_day", "cause")
"""The columns that say how a stretch ends."""

in_force = col("status") == IN_FORCE
ending = pl.when(col("status") == DEATH).then("death").otherwise("exit").fill_null(FOREVER)
"""The day of the row's exit."""
cover_stop = ending + pl.when(col("status") == DEATH).then(1).when(ending < FOREVER).then("exit_day").otherwise(0)
"""When its cover stops, by its own dates."""
known_until = pl.when(in_force | (ending > col("last_day"))).then(col("as_at") + 1).fill_null(FOREVER)
"""An extract cannot know of deaths after its `as_at` date, even if cover is due to run on."""


def policy_rows(partition: Partition, columns: Sequence[str] | None = None) -> pl.DataFrame:
    """The accepted rows of a partition of `policies`, as their histories leave them."""
    return partition.read(HISTORY, columns) if partition.has(HISTORY) else accepted_rows(partition, columns)


def with_plain_history(rows: pl.DataFrame) -> pl.DataFrame:
    """The main columns of `HISTORY`, for rows that have none because their system has extracts of one date."""
    if "included" not in rows.columns:
        rows = rows.with_columns(included=pl.lit(True))
    if "observed_from" in rows.columns:
        return rows
    return rows.with_columns(
        observed_from="entry",
        observed_to=known_until,
        describes_from="entry",
        describes_to=pl.lit(None, pl.Int64),
        superseded=False,
    )
