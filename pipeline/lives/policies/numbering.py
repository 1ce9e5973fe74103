"""Rows to numbered policies, in an order that does not depend on that of the rows."""

from collections.abc import Sequence

import polars as pl
from polars import col

from pipeline.settings.lives import Deduplication


def number_policies(rows: pl.DataFrame, content: Sequence[str], settings: Deduplication) -> pl.DataFrame:
    """Number policies from 0 by their id, and rows without one by their `content` columns.

    Also adds `named`, for a row with a policy id of its own, and `dropped`, for a repeat that does not count.
    """
    rows = rows.with_columns(named=col("policy_id").is_not_null())
    rows = rows.with_columns(dropped=col("repeat") & (col("named") | (settings.identical_rows == "drop")))
    named = rows.filter("named")
    keys = named.select("system", "policy_id")
    # One column of text sorts much faster than two columns do.
    order = keys.select(pl.arg_sort_by(keys.columns[keys["system"].n_unique() == 1 :], maintain_order=True)).to_series()
    named = named if order.is_sorted() else named[order]
    is_new = pl.any_horizontal(col(name).ne_missing(col(name).shift()) for name in keys.columns)
    named = named.with_columns(policy=is_new.cum_sum().cast(pl.Int64) - 1)
    if named.height == rows.height:
        return named
    unnamed = rows.filter(~col("named")).sort("extract", *content, "row")
    unnamed = unnamed.with_columns(
        # A dropped row sorts after the row that it repeats, and so shares a number with one like it.
        policy=(~col("dropped")).cast(pl.Int64).cum_sum() - 1 + named["policy"].n_unique(),
        policy_id=pl.when("has_policy_id").then(pl.format("row {}", "row")).otherwise(col("row").cast(pl.String)),
    )
    return pl.concat([named, unnamed])
