"""Adding up the cells of a cube."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import polars as pl

from pipeline.core.arrays import Floats, Integers, stable_order
from pipeline.tables.base import has_figure

CELL_KEYS = ("cell", "year", "age", "duration", "issue_age")
RATING_KEYS = {"^rating": 10**6, "^flat_extra": 10**9}
"""Further keys where lives are rated, each a whole number of so many parts in 1. No factor can have these names."""
AMOUNT_BAND, HELD_OUT, MONTH = SUBDIVISION_KEYS = ("^amount_band", "^held_out", "^month")
"""Whole numbers that a cube is also keyed by, if its spells have them. See `subdivisions`."""
_KEYS = (*CELL_KEYS, *RATING_KEYS, *SUBDIVISION_KEYS)
_LEAST_CELLS_ADDED = 250_000
_MOST_CODES = 2**62


def keys_of(cube: pl.DataFrame) -> list[str]:
    """The columns that identify its cells."""
    return [key for key in _KEYS if key in cube.columns]


def added_up(
    cubes: Iterable[pl.DataFrame],
    check_size: Callable[[int], None],
    keys: Sequence[str] = _KEYS,
) -> pl.DataFrame:
    """Cubes as one, without holding them all. `check_size` is told how many cells there are so far."""

    def as_one() -> pl.DataFrame:
        whole = summed(pl.concat(held, how="diagonal"), [key for key in keys if key in held[0].columns])
        check_size(whole.height)
        return whole

    held: list[pl.DataFrame] = []
    for cube in cubes:
        # Waiting for half as many cells again keeps the time linear, even if no two cubes share a cell.
        if held and sum(later.height for later in held[1:]) > max(held[0].height // 2, _LEAST_CELLS_ADDED):
            held = [as_one()]
        held.append(cube)
    return as_one()


def summed(cube: pl.DataFrame, keys: Sequence[str]) -> pl.DataFrame:
    """The cube's figures added up within these keys, in an order that is the same on every run.

    The keys are whole numbers or text. The result is sorted by them, with nulls first.
    """
    figures = [name for name in cube.columns if "deaths" in name or "exposure" in name]
    figures = [name for name in figures if name not in keys and cube[name].dtype.is_numeric()]
    if not keys:
        return cube.select(figures).rechunk().sum()
    if cube.is_empty():
        return cube.select(*keys, *figures)
    code = _in_one_number(cube[key] for key in keys)
    row = stable_order(code)
    starts = np.flatnonzero(np.diff(code[row], prepend=-1))
    # One figure at a time, so that the cube is not copied whole.
    sums = (pl.Series(name, np.add.reduceat(cube[name].fill_null(0).to_numpy()[row], starts)) for name in figures)
    return cube.select(keys)[row[starts]].hstack(list(sums))


def summed_in_runs(rows: pl.LazyFrame) -> pl.LazyFrame:
    """The sums within the `key` by which the rows are sorted. Polars' plain grouped sum varies from run to run."""
    runs = rows.set_sorted("key").group_by("key", maintain_order=True)
    return runs.agg(pl.all()).with_columns(pl.exclude("key").list.sum())


def _in_one_number(keys: Iterable[pl.Series]) -> Integers:
    """Numbers from 0 that sort as the keys do, with nulls first."""
    code, size = np.zeros(1, np.int64), 1
    for key in keys:
        code = np.zeros(key.len(), np.int64) if size == 1 else code
        if not key.count():
            continue
        if not key.dtype.is_integer():
            key = key.cast(pl.String).cast(pl.Enum(key.unique().drop_nulls().cast(pl.String).sort())).to_physical()
        least, most = key.to_frame().select(least=pl.first().min(), most=pl.first().max()).row(0)
        least -= key.has_nulls()
        if size * (most - least + 1) >= _MOST_CODES:
            distinct, code = np.unique(code, return_inverse=True)
            size = distinct.size
        if most > least:
            code *= most - least + 1
            code += key.cast(pl.Int64).fill_null(least).to_numpy() - least
            size *= most - least + 1
    return code


def variance_ratios(sums: pl.DataFrame, figure: str = "central_exposure") -> Floats:
    """For each row, the variance of its count of deaths over that of as many independent ones.

    That is the mean number of policies in force on the life of a policy, and 1 unless deaths are counted by policy.
    """
    if not has_figure(sums.schema, weighted := f"{figure}_life_policies"):
        return np.ones(sums.height)
    return ratio_of(sums[weighted].to_numpy(), sums[figure].to_numpy())


def ratio_of(weighted: Floats | Integers, plain: Floats | Integers) -> Floats:
    """The variance ratios of some sums, from the same sums weighted by the life's policies; 1 for an empty sum."""
    return np.asarray(np.maximum(np.divide(weighted, plain, out=np.ones(plain.shape), where=plain > 0), 1))
