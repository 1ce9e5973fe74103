"""Adding up the cells of a cube."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import polars as pl

from pipeline.core.arrays import Floats, Integers
from pipeline.core.neighbours import in_runs
from pipeline.tables.base import has_figure

CELL_KEYS = ("cell", "year", "age", "duration", "issue_age")
_LEAST_CELLS_ADDED = 250_000


def added_up(cubes: Iterable[pl.DataFrame], check_size: Callable[[int], None]) -> pl.DataFrame:
    """Cubes as one, without holding them all. `check_size` is told how many cells there are so far."""

    def as_one() -> pl.DataFrame:
        whole = summed(pl.concat(held, how="diagonal"), [key for key in CELL_KEYS if key in held[0].columns])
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
    row, opens = in_runs(pl.DataFrame({f"rank_{number}": _ranks(cube[key]) for number, key in enumerate(keys)}))
    group = opens.cum_sum()
    # One figure at a time, so that the cube is not copied whole.
    sums = (summed_in_runs(pl.LazyFrame({"key": group, name: cube[name].gather(row)})) for name in figures)
    return cube.select(keys)[row.filter(opens)].hstack([frame.collect(engine="in-memory")[:, 1] for frame in sums])


def summed_in_runs(rows: pl.LazyFrame) -> pl.LazyFrame:
    """The sums within the `key` by which the rows are sorted. Polars' plain grouped sum varies from run to run."""
    runs = rows.set_sorted("key").group_by("key", maintain_order=True)
    return runs.agg(pl.all()).with_columns(pl.exclude("key").list.sum())


def _ranks(key: pl.Series) -> pl.Series:
    """Whole numbers that sort as the key does, with nulls first."""
    if not key.dtype.is_integer():
        key = key.cast(pl.String).cast(pl.Enum(key.drop_nulls().unique().cast(pl.String).sort())).to_physical()
    return key.cast(pl.Int64).fill_null(int(key.fill_null(0).to_numpy().min(initial=0)) - 1)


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
