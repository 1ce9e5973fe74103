"""Dealing rows from parts of one kind to parts of another, through files."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from pipeline.core.arrays import Integers
from pipeline.partitions.partition import Partition
from pipeline.store.frames import FrameSchema, name_of


def shuffle(
    partition: Partition, schema: FrameSchema | str, rows: pl.DataFrame, targets: pl.Series, count: int
) -> Integers:
    """Set aside each row for the part of its target's number, in order. Returns how many each gets."""
    sizes = np.bincount(targets.to_numpy(), minlength=count)
    if sizes.max() < rows.height:
        rows = rows[np.argsort(targets.to_numpy().astype(np.int16), kind="stable")]
    for target, (size, stop) in enumerate(zip(sizes, sizes.cumsum(), strict=True)):
        if size:
            partition.pass_on(_piece(schema, target), rows[stop - size : stop])
    return sizes


def shuffled_to(
    partition: Partition, schema: FrameSchema | str, senders: Sequence[Partition], columns: Sequence[str] | None = None
) -> pl.DataFrame:
    """The rows set aside for a part, in the order of the senders."""
    piece = _piece(schema, partition.number)
    pieces = [sender.read(piece, columns) for sender in senders if sender.has(piece)]
    return pl.concat(pieces, how="diagonal", rechunk=True) if pieces else pl.DataFrame()


def clear(schema: FrameSchema | str, senders: Sequence[Partition]) -> None:
    """Delete what was dealt, once it has all been used."""
    for sender in senders:
        for path in sender.folder.glob(f"{name_of(schema)}_for_*.parquet"):
            path.unlink()


def _piece(schema: FrameSchema | str, target: int) -> FrameSchema | str:
    label = f"for_{target:05d}"
    return f"{schema}_{label}" if isinstance(schema, str) else schema.numbered(label)
