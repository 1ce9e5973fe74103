"""Exact order statistics of values that lie in parts, found a few binary digits at a time."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.core.arrays import Floats, Integers

Keys = NDArray[np.uint64]
Counter = Callable[[Floats], tuple[Keys, Integers]]

# The digits that are still unknown before and after each pass.
_PASSES = ((64, 48), (48, 36), (36, 24), (24, 12), (12, 0))
_SIGN = np.uint64(1 << 63)


def order_statistics(each: Callable[[Counter], Iterator[Any]], ranks: Integers) -> Floats:
    """The values that would stand at these positions if all were sorted. `each` applies a function to every part."""
    known = np.zeros(ranks.size, np.uint64)
    for before, after in _PASSES:
        keys, counts = np.empty(0, np.uint64), np.empty(0, np.int64)
        for more_keys, more_counts in each(partial(_count_digits, known=known, before=before, after=after)):
            keys, place = np.unique(np.append(keys, more_keys), return_inverse=True)
            counts = np.bincount(place, np.append(counts, more_counts)).astype(np.int64)
        earlier = np.cumsum(counts) - counts
        ranks = ranks + earlier[np.searchsorted(keys, known << np.uint64(before - after))]
        place = np.searchsorted(earlier, ranks, "right") - 1
        known, ranks = keys[place], ranks - earlier[place]
    return np.where(known >= _SIGN, known ^ _SIGN, ~known).view(np.float64)


def _count_digits(values: Floats, known: Keys, before: int, after: int) -> tuple[Keys, Integers]:
    """How many values have each run of leading digits, among those that begin as a wanted one does."""
    bits = (values + 0.0).view(np.uint64)
    keys = np.where(bits >= _SIGN, ~bits, bits ^ _SIGN)
    if before < 64:
        keys = keys[np.isin(keys >> np.uint64(before), known)]
    return np.unique(keys >> np.uint64(after), return_counts=True)
