"""Expressions that look along the rows of a group, in a frame sorted so that each group's rows are together.

They do what `over` does, without grouping.
"""

import polars as pl
from polars import col

from pipeline.core.arrays import is_in_order, stable_order


def sorted_by(frame: pl.DataFrame, *keys: str) -> pl.DataFrame:
    """A stable sort by columns of whole numbers without nulls, several times faster than `sort`."""
    columns = [frame[key].to_numpy() for key in keys]
    return frame if is_in_order(*columns) else frame[stable_order(*columns)]


def in_runs(keys: pl.DataFrame) -> tuple[pl.Series, pl.Series]:
    """The order that sorts rows of whole numbers, and whether each row in that order opens a run of equal ones."""
    row, opens = sorted_by(keys.with_row_index(), *keys.columns).select("index", is_first(*keys.columns).alias("opens"))
    return row, opens


def rises(frame: pl.DataFrame, name: str, group: str, *, strictly: bool = True) -> bool:
    """Whether the groups are in order, and a column rises within each. If so, the frame needs no sorting by it."""
    rise = col(name) - previous(col(name), group)
    return frame[group].is_sorted() and bool(frame.select((rise >= int(strictly)).all()).item())


def is_first(*keys: str) -> pl.Expr:
    """Whether a row opens its group."""
    is_top = pl.repeat(False, pl.len()).shift(fill_value=True)
    return is_top | pl.any_horizontal(col(key).ne_missing(col(key).shift()) for key in keys)


def is_last(*keys: str) -> pl.Expr:
    """Whether a row closes its group."""
    return is_first(*keys).shift(-1, fill_value=True)


def previous(value: pl.Expr, *keys: str) -> pl.Expr:
    """The value on the row before; null on a group's first."""
    return pl.when(~is_first(*keys)).then(value.shift())


def following(value: pl.Expr, *keys: str) -> pl.Expr:
    """The value on the row after; null on a group's last."""
    return pl.when(~is_last(*keys)).then(value.shift(-1))


def at_last_mark(value: pl.Expr, marked: pl.Expr) -> pl.Expr:
    """The value on the nearest marked row at or before this one."""
    return value.gather(pl.when(marked).then(pl.int_range(pl.len())).forward_fill())


def at_next_mark(value: pl.Expr, marked: pl.Expr) -> pl.Expr:
    """The value on the nearest marked row at or after this one."""
    return value.gather(pl.when(marked).then(pl.int_range(pl.len())).backward_fill())


def highest_so_far(frame: pl.DataFrame, value: pl.Expr, *keys: str) -> pl.Expr:
    """`running_max` for this frame. Values that never fall within a group are their own, which is quicker to see."""
    falls = (value < previous(value, *keys)).any() | (value.is_null().any() & value.is_not_null().any())
    return running_max(value, *keys) if frame.select(falls).item() else value


def running_max(value: pl.Expr, *keys: str) -> pl.Expr:
    """The greatest of some whole numbers so far in the group."""
    # Each group is lifted above all those before it.
    floor = is_first(*keys).cum_sum().cast(pl.Int128) * 2**64
    return ((floor + value).cum_max() - floor).cast(pl.Int64)
