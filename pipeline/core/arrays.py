"""Array types, and small operations between frames and arrays."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Booleans = NDArray[np.bool_]


def frame_of(columns: Sequence[pl.Series], height: int) -> pl.DataFrame:
    """A frame that keeps its height even with no columns, as for a model with no risk factors."""
    return pl.DataFrame(columns) if columns else pl.DataFrame(height=height)


def sharing(records: pl.DataFrame, keys: Sequence[str]) -> pl.DataFrame:
    """The records whose keys another has, and perhaps a few more. Hashes sift them faster than grouping does."""
    hashes = records.select(keys).hash_rows().to_numpy()
    # With each row's number in the low bits of its hash, one plain sort brings equal keys together.
    bits = np.uint64(hashes.size.bit_length())
    ordered = np.sort(hashes << bits | np.arange(hashes.size, dtype=np.uint64))
    same = np.flatnonzero(np.diff(ordered >> bits) == 0)
    shared = np.zeros(hashes.size, dtype=bool)
    shared[ordered[np.append(same, same + 1)] & ((1 << bits) - 1)] = True
    return records.filter(shared)


def stable_order(codes: Integers) -> Integers:
    """What a stable `argsort` gives, for codes from 0 to 2**31, in a fraction of its time."""
    return np.sort(codes << 32 | np.arange(codes.size)) & (2**32 - 1)


def is_repeated(numbers: pl.Series) -> Booleans:
    """Whether each of some numbers from 0, small enough to index an array, occurs more than once."""
    values = numbers.to_numpy()
    return np.asarray((np.bincount(values) > 1)[values])


def number_keys(keys: pl.DataFrame) -> tuple[Integers, pl.DataFrame]:
    """Each row's place among the distinct rows of whole numbers, and those rows in sort order."""
    code, size = np.zeros(keys.height, np.int64), 1
    for column in keys:
        values = column.to_numpy()
        if (span := int(np.ptp(values)) + 1) > 1:
            code, size = code * span + (values - values.min()), size * span
        if size > keys.height:
            distinct, code = np.unique(code, return_inverse=True)
            size = distinct.size
    example = np.full(size, -1)
    example[code] = np.arange(keys.height)
    return (np.cumsum(example >= 0) - 1)[code], keys[example[example >= 0]]
