"""Rows to numbered policies, in an order that does not depend on that of the rows."""

import os
from collections.abc import Sequence

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import stable_order
from pipeline.core.neighbours import is_first
from pipeline.settings.lives import Deduplication


def number_policies(rows: pl.DataFrame, content: Sequence[str], settings: Deduplication) -> pl.DataFrame:
    """Add `named`, `dropped` and `policy`, without moving the rows.

    Policies are numbered from 0 by their system and id, and then rows without an id by their `content` columns.
    """
    rows = rows.with_columns(named=col("policy_id").is_not_null())
    rows = rows.with_columns(dropped=col("repeat") & (col("named") | (settings.identical_rows == "drop")))
    policy = np.full(rows.height, -1)
    named = rows.select("system", "policy_id").with_row_index().drop_nulls("policy_id")
    if not named["policy_id"].is_sorted():
        named = named[_text_order(named["policy_id"])]
    if not named["system"].is_sorted():
        named = named[stable_order(named["system"].to_numpy())]
    policy[named["index"].to_numpy()] = (
        named.select(is_first("system", "policy_id").cum_sum() - 1).to_series().to_numpy()
    )
    if named.height < rows.height:
        unnamed = rows.with_row_index().filter(~col("named"))
        unnamed = unnamed.select(col("index", "dropped").gather(pl.arg_sort_by("extract", *content, "row")))
        # A dropped row sorts after the row that it repeats, and so shares a number with one like it.
        policy[unnamed["index"].to_numpy()] = policy.max() + np.cumsum(~unnamed["dropped"].to_numpy())
        row_number = pl.when("has_policy_id").then(pl.format("row {}", "row")).otherwise(col("row").cast(pl.String))
        rows = rows.with_columns(policy_id=pl.coalesce("policy_id", row_number))
    return rows.with_columns(policy=policy)


def _text_order(text: pl.Series) -> pl.Series:
    """`arg_sort`, three times as fast: by the first eight bytes that vary, as one number, and then the ties as text."""
    start = len(os.path.commonprefix([str(end).encode() for end in (text.min(), text.max())]))  # noqa: RUF071
    head = text.str.pad_end(start + 8, "\0").cast(pl.Binary).bin.slice(start, 8)
    key = head.bin.reinterpret(dtype=pl.UInt64, endianness="big")
    order = key.arg_sort()
    key = key.gather(order)
    ties = (key.eq_missing(key.shift()) | key.eq_missing(key.shift(-1))).arg_true()
    tied = order.gather(ties)
    return order.scatter(ties, tied.gather(text.gather(tied).arg_sort()))
