"""Shuffles rows into partitions that each hold a range of policy ids, in the order in which policies are numbered."""

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import Integers
from pipeline.extracts.schemas import ROWS
from pipeline.partitions.mapping import map_partitions
from pipeline.partitions.partition import Partition, PolicySizes, check_partitions, partitions_of, record_partitions
from pipeline.partitions.shuffle import shuffle, shuffled_to
from pipeline.partitions.sizing import partition_count
from pipeline.store.records import ExtractFiles
from pipeline.store.work import Work
from pipeline.validation.schemas import KEY_SAMPLE, POLICY_BOUNDARIES

LEADING_CONTENT = ("entry", "exit", "death", "status", "cause", "birth")
"""Rows without a policy id are ordered by these first."""
_SAMPLES_PER_PARTITION = 500


def divide_by_policy(work: Work) -> list[Partition]:
    """The partitions of `policies`. Repeats of a row, and all rows of a policy id, are in one."""
    chunks, rows = partitions_of(work, "chunks"), sum(extract.rows for extract in work.files(ExtractFiles))
    count = partition_count(work.settings, rows)
    if count == 1:
        return [as_one_partition(work, rows)]
    record_partitions(work, "policies", [0] * count)
    map_partitions(_sample, chunks, every=max(1, rows // (count * _SAMPLES_PER_PARTITION)))
    sample = pl.concat(chunk.read(KEY_SAMPLE) for chunk in chunks)["key"].sort()
    boundaries = sample.gather([number * sample.len() // count for number in range(1, count)])
    work.write(POLICY_BOUNDARIES, boundaries.to_frame())
    sizes = np.sum(map_partitions(_shuffle_chunk, chunks, count=count), axis=0)
    return check_partitions(work, "policies", sizes, "they share a policy id, or have none and share their dates")


def as_one_partition(work: Work, rows: int) -> Partition:
    """A partition that reads the chunks where they lie."""
    return check_partitions(work, "policies", [rows], "`link` reads all its records at once")[0]


def rows_of(partition: Partition, columns: list[str] | None = None) -> pl.DataFrame:
    """The partition's rows as they were read, in the order of the extracts and their rows."""
    chunks = partitions_of(partition.work, "chunks")
    if partition.work.get(PolicySizes).is_shuffled:
        return shuffled_to(partition, ROWS, chunks, columns)
    return pl.concat((chunk.read(ROWS, columns) for chunk in chunks), how="diagonal")


def partition_of_policy(work: Work, rows: pl.DataFrame) -> pl.Series:
    """The number of the partition in which each row falls. Rows with a policy id need only that and their `system`."""
    if not work.get(PolicySizes).is_shuffled:
        return pl.zeros(rows.height, pl.Int64, eager=True)
    boundaries = work.read(POLICY_BOUNDARIES)["key"]
    if rows.height and not rows["policy_id"].has_nulls() and (rows["system"] == rows["system"][0]).all():
        return _partition_by_id(boundaries.struct.unnest(), rows["system"][0], rows["policy_id"])
    absent = {name: kind for name, kind in boundaries.struct.schema.items() if name not in rows.columns}
    rows = rows.with_columns(pl.lit(None, kind).alias(name) for name, kind in absent.items())
    return boundaries.search_sorted(_keys(rows), "right")


def _partition_by_id(boundaries: pl.DataFrame, system: int, ids: pl.Series) -> pl.Series:
    """The usual case, which needs no key to be built for each row."""
    named = boundaries.filter(~col("unnamed"))
    within = named.filter(system=system)["policy_id"]
    return within.search_sorted(ids, "right") + named.filter(col("system") < system).height


def _keys(rows: pl.DataFrame) -> pl.Series:
    unnamed = col("policy_id").is_null()
    key = pl.struct(
        unnamed.alias("unnamed"),
        pl.when(unnamed).then("extract").otherwise("system").cast(pl.Int64).alias("system"),
        "policy_id",
        *(pl.when(unnamed).then(name) for name in LEADING_CONTENT),
    )
    return rows.select(key=key).to_series()


def _sample(chunk: Partition, every: int) -> None:
    rows = chunk.read(ROWS, ["extract", "system", "policy_id", *LEADING_CONTENT])
    chunk.write(KEY_SAMPLE, _keys(rows.gather_every(every)).to_frame())


def _shuffle_chunk(chunk: Partition, count: int) -> Integers:
    rows = chunk.read(ROWS)
    return shuffle(chunk, ROWS, rows, partition_of_policy(chunk.work, rows), count)
