"""Dealing rows from parts of one kind to parts of another, through files."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from pipeline.arrays import Integers
from pipeline.partitions.parts import Part


def deal(part: Part, name: str, rows: pl.DataFrame, targets: pl.Series, count: int) -> Integers:
    """Set aside each row for the part of its target's number, in order. Returns how many each gets."""
    sizes = np.bincount(targets.to_numpy(), minlength=count)
    if sizes.max() < rows.height:
        rows = rows[np.argsort(targets.to_numpy().astype(np.int16), kind="stable")]
    for target, (size, stop) in enumerate(zip(sizes, sizes.cumsum(), strict=True)):
        if size:
            part.pass_on(_piece(name, target), rows[stop - size : stop])
    return sizes


def dealt_to(part: Part, name: str, dealers: Sequence[Part], columns: Sequence[str] | None = None) -> pl.DataFrame:
    """The rows set aside for a part, in the order of the dealers."""
    piece = _piece(name, part.number)
    pieces = [dealer.read(piece, columns) for dealer in dealers if dealer.has(piece)]
    return pl.concat(pieces, how="diagonal", rechunk=True) if pieces else pl.DataFrame()


def clear(name: str, dealers: Sequence[Part]) -> None:
    """Delete what was dealt, once it has all been used."""
    for dealer in dealers:
        for path in dealer.folder.glob(f"{name}_for_*.parquet"):
            path.unlink()


def _piece(name: str, target: int) -> str:
    return f"{name}_for_{target:05d}"
