"""Blocks of rows to parts that each hold a range of policy ids, in the order in which policies are numbered."""

import numpy as np
import polars as pl
from polars import col

from pipeline.arrays import Integers
from pipeline.partitions.mapping import map_parts
from pipeline.partitions.parts import Part, parts_of
from pipeline.partitions.shuffle import deal, dealt_to
from pipeline.partitions.sizing import part_count, settle_parts
from pipeline.store.work import Work

LEADING_CONTENT = ("entry", "exit", "death", "status", "cause", "birth")
"""Rows without a policy id are ordered by these first."""
_SAMPLES_PER_PART = 500
_CROWDED = "they share a policy id, or have none and share their dates"


def divide_by_policy(work: Work) -> list[Part]:
    """The parts of `policies`. Repeats of a row, and all rows of a policy id, are in one."""
    blocks, rows = parts_of(work, "blocks"), sum(extract["rows"] for extract in work.notes()["extracts"])
    count = part_count(work.settings, rows)
    if count == 1:
        return [as_one_part(work, rows)]
    work.note("dealt_by_policy", True)
    map_parts(_sample, blocks, every=max(1, rows // (count * _SAMPLES_PER_PART)))
    sample = pl.concat(block.read("sample") for block in blocks)["key"].sort()
    boundaries = sample.gather([number * sample.len() // count for number in range(1, count)])
    work.write("policy_boundaries", boundaries.to_frame())
    return settle_parts(work, "policies", np.sum(map_parts(_deal, blocks, count=count), axis=0), _CROWDED)


def as_one_part(work: Work, rows: int) -> Part:
    """A part that reads the blocks where they lie."""
    work.note("dealt_by_policy", False)
    return settle_parts(work, "policies", [rows], "`link` reads all its records at once")[0]


def rows_of(part: Part, columns: list[str] | None = None) -> pl.DataFrame:
    """The part's rows as they were read, in the order of the extracts and their rows."""
    blocks = parts_of(part.work, "blocks")
    if part.work.notes()["dealt_by_policy"]:
        return dealt_to(part, "rows", blocks, columns)
    return pl.concat((block.read("rows", columns) for block in blocks), how="diagonal", rechunk=True)


def part_of_policy(work: Work, rows: pl.DataFrame) -> pl.Series:
    """The number of the part in which each row falls. Rows with a policy id need only that and their `system`."""
    if not work.notes()["dealt_by_policy"]:
        return pl.zeros(rows.height, pl.Int64, eager=True)
    boundaries = work.read("policy_boundaries")["key"]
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


def _sample(block: Part, every: int) -> None:
    rows = block.read("rows", ["extract", "system", "policy_id", *LEADING_CONTENT])
    block.write("sample", _keys(rows.gather_every(every)).to_frame())


def _deal(block: Part, count: int) -> Integers:
    rows = block.read("rows")
    return deal(block, "rows", rows, part_of_policy(block.work, rows), count)
