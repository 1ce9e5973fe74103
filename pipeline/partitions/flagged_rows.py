"""Rows that a warning is about, counted in each partition and added up."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import polars as pl


@dataclass(frozen=True)
class FlaggedRows:
    """How many there are, and where the first is."""

    count: int = 0
    deaths: int = 0
    first: tuple[Any, ...] = ()
    """What orders the rows, then a `source` and `row`."""

    @classmethod
    def of(cls, rows: pl.DataFrame, order: tuple[str, ...], count: int | None = None) -> "FlaggedRows":
        """Rows that are already in this order. `count` stands in for their number."""
        if rows.is_empty():
            return cls()
        first = tuple(rows[name][0] for name in (*order, "source", "row"))
        return cls(rows.height if count is None else count, int(rows["died"].sum()), first)

    @classmethod
    def total(cls, several: Iterable["FlaggedRows"]) -> "FlaggedRows":
        """Several partitions' rows as one."""
        found = [flagged for flagged in several if flagged.count]
        first = min((flagged.first for flagged in found), default=())
        return cls(sum(flagged.count for flagged in found), sum(flagged.deaths for flagged in found), first)

    @property
    def place(self) -> str:
        """The first row, in words."""
        return f"{self.first[-2]} row {self.first[-1]}"
