"""Blocks of rows to parts that each hold a range of policy ids, in the order in which policies are numbered."""

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import Integers
from pipeline.extracts.schemas import ROWS
from pipeline.partitions.mapping import map_partitions
from pipeline.partitions.partition import Partition, PolicySizes, partitions_of, record_partitions
from pipeline.partitions.shuffle import shuffle, shuffled_to
from pipeline.partitions.sizing import check_partitions, partition_count
from pipeline.store.records import ExtractFiles
from pipeline.store.work import Work
from pipeline.validation.schemas import KEY_SAMPLE, POLICY_BOUNDARIES

LEADING_CONTENT = ("entry", "exit", "death", "status", "cause", "birth")
"""Rows without a policy id are ordered by these first."""
_SAMPLES_PER_PART = 500
_CROWDED = "they share a policy id, or have none and share their dates"


def divide_by_policy(work: Work) -> list[Partition]:
    """The parts of `policies`. Repeats of a row, and all rows of a policy id, are in one."""
    blocks, rows = partitions_of(work, "chunks"), sum(extract.rows for extract in work.files(ExtractFiles))
    count = partition_count(work.settings, rows)
    if count == 1:
        return [as_one_partition(work, rows)]
    record_partitions(work, "policies", [0] * count)
    map_partitions(_sample, blocks, every=max(1, rows // (count * _SAMPLES_PER_PART)))
    sample = pl.concat(block.read(KEY_SAMPLE) for block in blocks)["key"].sort()
    boundaries = sample.gather([number * sample.len() // count for number in range(1, count)])
    work.write(POLICY_BOUNDARIES, boundaries.to_frame())
    return check_partitions(work, "policies", np.sum(map_partitions(_deal, blocks, count=count), axis=0), _CROWDED)


def as_one_partition(work: Work, rows: int) -> Partition:
    """A part that reads the blocks where they lie."""
    return check_partitions(work, "policies", [rows], "`link` reads all its records at once")[0]


def rows_of(partition: Partition, columns: list[str] | None = None) -> pl.DataFrame:
    """The part's rows as they were read, in the order of the extracts and their rows."""
    blocks = partitions_of(partition.work, "chunks")
    if partition.work.get(PolicySizes).is_shuffled:
        return shuffled_to(partition, ROWS, blocks, columns)
    return pl.concat((block.read(ROWS, columns) for block in blocks), how="diagonal", rechunk=True)


def partition_of_policy(work: Work, rows: pl.DataFrame) -> pl.Series:
    """The number of the part in which each row falls. Rows with a policy id need only that and their `system`."""
    if not work.get(PolicySizes).is_shuffled:
        return pl.zeros(rows.height, pl.Int64, eager=True)
    boundaries = work.read(POLICY_BOUNDARIES)["key"]
    absent = {name: kind for name, kind in boundaries.struct.schema.items() if name not in rows.columns}
    rows = rows.with_columns(pl.lit(None, kind).alias(name) for name, kind in absent.items())
    return boundaries.search_sorted(_keys(rows), "right")


def _keys(rows: pl.DataFrame) -> pl.Series:
    unnamed = col("policy_id").is_null()
    key = pl.struct(
        unnamed.alias("unnamed"),
        pl.when(unnamed).then("extract").otherwise("system").cast(pl.Int64),
        "policy_id",
        *(pl.when(unnamed).then(name) for name in LEADING_CONTENT),
    )
    return rows.select(key=key).to_series()


def _sample(block: Partition, every: int) -> None:
    rows = block.read(ROWS, ["extract", "system", "policy_id", *LEADING_CONTENT])
    block.write(KEY_SAMPLE, _keys(rows.gather_every(every)).to_frame())


def _deal(block: Partition, count: int) -> Integers:
    rows = block.read(ROWS)
    return shuffle(block, ROWS, rows, partition_of_policy(block.work, rows), count)
