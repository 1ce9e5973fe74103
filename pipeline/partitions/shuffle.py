"""Shuffling rows from partitions of one kind to partitions of another."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from pipeline.core.arrays import Integers
from pipeline.partitions.partition import Partition
from pipeline.store.frames import FrameSchema


def shuffle(partition: Partition, schema: FrameSchema, rows: pl.DataFrame, targets: pl.Series, count: int) -> Integers:
    """Set aside each row for the partition of its target's number, in order. Returns how many each gets."""
    sizes = np.bincount(targets.to_numpy(), minlength=count)
    if not targets.is_sorted():
        rows = rows[np.argsort(targets.to_numpy().astype(np.int16), kind="stable")]
    for target, (size, stop) in enumerate(zip(sizes, sizes.cumsum(), strict=True)):
        if size:
            partition.pass_on(_sent_to(schema, target), rows[stop - size : stop])
    return sizes


def shuffled_to(
    partition: Partition, schema: FrameSchema, senders: Sequence[Partition], columns: Sequence[str] | None = None
) -> pl.DataFrame:
    """The rows set aside for a partition, in the order of the senders."""
    sent = _sent_to(schema, partition.number)
    frames = [sender.read(sent, columns) for sender in senders if sender.has(sent)]
    return pl.concat(frames, how="diagonal", rechunk=True) if frames else pl.DataFrame()


def clear(schema: FrameSchema, senders: Sequence[Partition]) -> None:
    """Delete what was shuffled, once it has all been used."""
    for sender in senders:
        pattern, work = f"{schema.name}_for_*.parquet", sender.work
        held = [path for path in list(work.memory.frames) if path.parent == sender.folder and path.match(pattern)]
        for path in (*held, *sender.folder.glob(pattern)):
            work.remove(path)


def _sent_to(schema: FrameSchema, target: int) -> FrameSchema:
    return schema.numbered("for", f"{target:05d}")
