"""Exact quantiles of values that lie in several partitions. DuckDB sorts them, on the disk if need be."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import polars as pl

from pipeline.core.database import connect

# DuckDB's own quantile functions hold every value in memory, whereas a window can spill.
_AT_RANKS = """
    SELECT value FROM (SELECT value, row_number() OVER (ORDER BY value) - 1 AS rank FROM all_values)
    WHERE rank IN ? ORDER BY value
"""


def order_statistics(chunks: Iterable[pl.Series], ranks: Sequence[int], spill: tuple[Path, int] | None) -> list[float]:
    """The values at these positions in sort order, from 0. `spill` is a folder, and the bytes to hold in memory."""
    with connect(spill[0] if spill else None) as database:
        if spill:
            database.execute(f"SET threads = 1; SET memory_limit = '{spill[1]}B'")
        database.execute("CREATE TABLE all_values (value DOUBLE)")
        for chunk in chunks:
            database.from_arrow(chunk.to_frame().__arrow_c_stream__()).insert_into("all_values")
        # Adding zero turns -0.0 into 0.0.
        return [value + 0.0 for (value,) in database.execute(_AT_RANKS, [list(ranks)]).fetchall()]
