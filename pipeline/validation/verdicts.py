"""A part's rows beside what validation found of them. The rows are wide, so they are not written again."""

from collections.abc import Sequence

import polars as pl
from polars import col

from pipeline.extracts.text import ROW_HASHES
from pipeline.partitions.parts import Part
from pipeline.validation.ranges import rows_of


def with_repeats(rows: pl.DataFrame) -> pl.DataFrame:
    """Add `repeat`: whether a row equals an earlier one of its extract in every column, used or not."""
    if rows[ROW_HASHES[0]].n_unique() == rows.height:
        return rows.with_columns(repeat=False)
    return rows.with_columns(repeat=~pl.struct("extract", *ROW_HASHES).is_first_distinct())


def keep_verdicts(part: Part, rows: pl.DataFrame, added: Sequence[str], breaches: pl.DataFrame) -> pl.Series:
    """Write the columns that validation `added`, with `accepted`, which is returned."""
    accepted = pl.repeat(True, rows.height, eager=True).scatter(breaches["position"].unique(), False).alias("accepted")
    part.write("verdicts", rows.select(*added, accepted))
    return accepted


def checked_rows(part: Part, columns: Sequence[str] | None = None) -> pl.DataFrame:
    """Every row of a part of `policies`, in file order, with `accepted`, `repeat`, `died`, `source` and own marks."""
    if columns is None:
        return rows_of(part).drop(ROW_HASHES).hstack(part.read("verdicts"))
    added = pl.read_parquet_schema(part.path("verdicts"))
    frames = [part.read("verdicts", own)] if (own := [name for name in columns if name in added]) else []
    frames += [rows_of(part, read)] if (read := [name for name in columns if name not in added]) else []
    return pl.concat(frames, how="horizontal").select(columns)


def accepted_rows(part: Part, columns: Sequence[str] | None = None) -> pl.DataFrame:
    """Those that broke no rule. There may be none."""
    rows = checked_rows(part, None if columns is None else [*columns, "accepted"])
    return rows.filter(col("accepted")).drop("accepted")
