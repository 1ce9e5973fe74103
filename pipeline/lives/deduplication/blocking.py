"""Blocking: finding the few records that agree with another on some keys, so that only those are compared."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from pipeline.core.arrays import Integers
from pipeline.core.neighbours import is_first


def in_blocks(records: pl.DataFrame, keys: Sequence[str]) -> pl.DataFrame:
    """The records whose keys another has, and perhaps a few more, with a `block` number and its `first_policy`.

    Hashes bring equal keys together, several times faster than grouping does. The keys themselves divide the blocks.
    """
    hashes = records.select(keys).hash_rows().to_numpy()
    # With each row's position in place of the low bits of its hash, a plain sort gives the order too.
    low_bits = np.uint64((1 << records.height.bit_length()) - 1)
    ordered = np.sort(hashes & ~low_bits | np.arange(records.height, dtype=np.uint64))
    is_shared = np.zeros(records.height, bool)
    is_shared[1:] = (ordered[1:] ^ ordered[:-1]) <= low_bits
    is_shared[:-1] |= is_shared[1:]
    positions: Integers = (ordered[is_shared] & low_bits).astype(np.int64)
    positions = positions[np.argsort(hashes[positions], kind="stable")]
    records = records[positions]
    starts = records.select(is_first(*keys)).to_series().to_numpy()
    block = np.cumsum(starts) - 1
    first_policy = np.minimum.reduceat(records["policy"].to_numpy(), np.flatnonzero(starts))
    return records.with_columns(block=block, first_policy=first_policy[block])
