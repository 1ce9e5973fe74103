"""What was observed, which may lie in several partitions, and the numbering of its risk cells."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from pipeline.core.arrays import Integers, frame_of

Reduction = Callable[[pl.DataFrame], Any]
# No factor can have this name.
_POSITION = "^position"


@dataclass(frozen=True)
class InForce:
    """A study's units in force on its valuation date, including those at ages or in cells that it did not observe."""

    spells: pl.DataFrame
    """The last of each, as `Experience` describes them, but with `cell` a row of these `cells`."""
    cells: pl.DataFrame
    day: date | None
    study_end: date | None
    left_out: pl.DataFrame
    """The open policies that are not among them, as `find_in_force` gives them."""
    rejected_rows: int
    """Those that report no exit by the decrement."""


@dataclass(frozen=True)
class Experience:
    """Spells, and what is known of them as a whole.

    Spells have `unit`, `cell` (a row of `cells`), `dated`, `birth`, `origin` (the unit's first entry), `start`,
    `stop`, `entry_age`, `exit_age`, `amount`, `in_force` and `cause` (a place in `causes`, null for a survivor).
    Times are days where `dated`, and otherwise ages in years. A unit's spells are in one partition, in order.
    A study's also have `rated_age` and `by_issue_age`. With `shared_causes`, they have `life_id` and `life_policies`.
    """

    each: Callable[[Reduction, Sequence[str]], Iterator[Any]]
    """Applies a function to at least these columns of each partition's spells, perhaps on another machine."""
    cells: pl.DataFrame
    causes: Sequence[str]
    lives: int
    dated: bool
    has_amounts: bool
    """Like `dated`, true only if it is so of every spell."""
    spells: pl.DataFrame | None = None
    """All of them, where they are held for simulations."""
    check_size: Callable[[int, int], None] = lambda size, cells: None
    """Refuses a fit of so many bytes, in so many risk cells, if it would not fit in memory."""
    spill: tuple[Path, int] | None = None
    """Where a sort may spill to, and the bytes that it may hold in memory."""
    age_offset: float = 0.0
    """What was added to the ages of spells that are `by_issue_age`, to make them exact."""
    shared_causes: Sequence[int] = ()
    """The causes that end all of a life's policies at once, if any life has several at a time."""
    people: int = 0
    """Then, the lives that hold those policies. Each policy is a unit, and counts in `lives`."""
    in_force: InForce | None = None
    """Held with a study's spells. Without it, those to value are the spells that are `in_force`."""


def number_rows(frame: pl.DataFrame) -> tuple[Integers, pl.DataFrame]:
    """Each row's place among the distinct rows, and those in sort order."""
    if not frame.width:
        return np.zeros(frame.height, dtype=np.int64), frame.head(1)
    distinct = frame.unique().sort(frame.columns)
    return locate_rows(frame, distinct), distinct


def locate_rows(frame: pl.DataFrame, distinct: pl.DataFrame) -> Integers:
    """Each row's place among some distinct rows, by their columns; -1 if it is not there."""
    if not distinct.width:
        return np.zeros(frame.height, dtype=np.int64)
    found = only(frame, distinct.columns).join(
        distinct.with_row_index(_POSITION), on=distinct.columns, how="left", nulls_equal=True, maintain_order="left"
    )
    return found[_POSITION].cast(pl.Int64).fill_null(-1).to_numpy()


def only(frame: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    """These columns, keeping the frame's height even if there are none."""
    return frame_of([frame[name] for name in names], frame.height)


def paired(cells: pl.DataFrame, levels: pl.DataFrame, keys: Integers) -> pl.DataFrame:
    """A row for each key, which is a cell's number times the number of levels, plus a level's."""
    cell, level = np.divmod(keys, levels.height)
    return cells[cell].with_columns(levels[level]) if cells.width else levels[level]
