"""Array types, and small operations between frames and arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Booleans = NDArray[np.bool_]

_FAR_BITS = 56


def frame_of(columns: Sequence[pl.Series], height: int) -> pl.DataFrame:
    """A frame that keeps its height even with no columns, as for a model with no risk factors."""
    return pl.DataFrame(columns) if columns else pl.DataFrame(height=height)


def sharing(records: pl.DataFrame, keys: Sequence[str]) -> pl.DataFrame:
    """The records whose keys another has, and perhaps a few more. Equal keys come together, in their given order.

    Hashes do this several times faster than grouping does.
    """
    hashes = records.select(keys).hash_rows().to_numpy()
    # With each row's position in place of the low bits of its hash, a plain sort gives the order too.
    low_bits = np.uint64((1 << records.height.bit_length()) - 1)
    ordered = np.sort(hashes & ~low_bits | np.arange(records.height, dtype=np.uint64))
    is_shared = np.zeros(records.height, bool)
    is_shared[1:] = (ordered[1:] ^ ordered[:-1]) <= low_bits
    is_shared[:-1] |= is_shared[1:]
    positions: Integers = (ordered[is_shared] & low_bits).astype(np.int64)
    return records[positions[np.argsort(hashes[positions], kind="stable")]]


def is_in_order(*keys: Integers) -> bool:
    """Whether the rows are already sorted by each key in turn."""
    tied = np.bool_(True)
    for key in keys:
        if (tied & (key[1:] < key[:-1])).any():
            return False
        tied = tied & (key[1:] == key[:-1])
    return True


def stable_order(*keys: Integers) -> Integers:
    """What a stable `argsort` by each key in turn gives, in a fraction of its time.

    The keys and the row number are sorted as one number if they fit in one, and otherwise in several passes.
    """
    packed, row_bits = np.arange(keys[0].size), keys[0].size.bit_length()
    if not packed.size:
        return packed
    widths = [(int(key.max()) - int(key.min())).bit_length() for key in keys]
    if row_bits + sum(widths) >= 64:
        keys = tuple(_closed_up(key) if width > _FAR_BITS else key for key, width in zip(keys, widths, strict=True))
        widths = [(int(key.max()) - int(key.min())).bit_length() for key in keys]
    if row_bits + sum(widths) < 64:
        for number, key in enumerate(keys):
            packed |= (key.astype(np.int64, copy=False) - int(key.min())) << row_bits + sum(widths[number + 1 :])
        packed.sort()
        return packed & (1 << row_bits) - 1
    if len(keys) == 1:
        return stable_order(keys[0] >> 32, keys[0] & 2**32 - 1)
    order = stable_order(*keys[1:])
    return order[stable_order(keys[0][order])]


def _closed_up(key: Integers) -> Integers:
    """Numbers in the same order, with the few that lie far out, such as times that stand for "for ever", drawn in."""
    far = np.flatnonzero(np.abs(key) >> _FAR_BITS)
    if 2 * far.size > key.size:
        return key
    closed = key.copy()
    closed[far] = 0
    values = np.unique(key[far])
    rank = np.searchsorted(values, key[far]) - np.searchsorted(values, 0)
    closed[far] = rank + np.where(rank < 0, closed.min(), closed.max() + 1)
    return closed


def is_repeated(numbers: pl.Series) -> Booleans:
    """Whether each of some numbers from 0, small enough to index an array, occurs more than once."""
    values = numbers.to_numpy()
    return np.asarray((np.bincount(values) > 1)[values])


def looked_up(table: pl.DataFrame, keys: pl.Series) -> pl.DataFrame:
    """A left join on numbers from 0, small enough to index an array. The table has each once, under the keys' name."""
    size = max(column.to_numpy().max(initial=0) for column in (keys, table[keys.name])) + 1
    rows = pl.repeat(None, int(size), dtype=pl.UInt32, eager=True)
    rows = rows.scatter(table[keys.name], pl.int_range(table.height, dtype=pl.UInt32, eager=True))
    return table.drop(keys.name)[rows[keys]]


def split(frame: pl.DataFrame, by: Sequence[str]) -> dict[tuple[Any, ...], pl.DataFrame]:
    """The rows of each combination of levels, in the order first met. With no columns, all are one group."""
    return frame.partition_by(by, as_dict=True) if by else {(): frame}
