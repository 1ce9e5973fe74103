"""Text whose columns lie at fixed places."""

from collections import Counter
from collections.abc import Sequence
from functools import partial

import polars as pl

from pipeline.core.errors import InputError
from pipeline.core.wording import count
from pipeline.extracts.sources.batches import Batch, Spool, TextFile, most_rows
from pipeline.extracts.sources.lines import cut, places, skipping
from pipeline.extracts.sources.storage import Buffers
from pipeline.extracts.text import heading, trimmed
from pipeline.settings.sources import Source


def read_fixed_width(lines: Buffers, source: Source, spool: Spool) -> TextFile:
    """Cut each line at the declared places. There is no header."""
    spans, runs = list(source.fixed_width.values()), skipping(lines, source.skip_lines)
    batches = spool.batches(rows for run in runs for rows in cut(run, places(run, "\n"), most_rows(len(spans))))
    shapes = _shapes(batches, source)
    lengths = Counter(dict(shapes.filter(pl.col("length") > 0).group_by("length").agg(pl.sum("lines")).rows()))
    usual = max(lengths, key=lambda length: (lengths[length], length), default=0)
    _refuse_misplaced(shapes, usual, source)
    # Where lines are padded to one length, any other has been cut off or shifted. Elsewhere blanks may be missing.
    is_usual = 2 * lengths[usual] > lengths.total()
    is_padded = is_usual and shapes.filter(length=usual)["ends_in_space"].any()
    short = shapes.filter(pl.col("length").is_between(1, usual - 1))
    warnings = []
    if is_usual and not is_padded and short.height:
        number, first = short.select(pl.sum("lines"), pl.min("row")).row(0)
        warnings.append(
            f"{source.path}: {count(number, 'line')} (first row {first}) shorter than the usual {usual} "
            "characters, and read as ending in blanks. Check that they were not cut off."
        )
    split = partial(_split, spans=spans, padded_to=usual if is_padded else None)
    return TextFile(heading(source.path, list(source.fixed_width), warnings=tuple(warnings)), batches, split)


def _lines(content: bytes) -> pl.DataFrame:
    return pl.Series("line", content.decode().split("\n")[:-1], dtype=pl.String).to_frame()


def _split(content: bytes, spans: list[list[int]], padded_to: int | None) -> tuple[list[pl.Series], pl.Series]:
    lines, line = _lines(content), pl.col("line")
    cells = lines.select(
        line.str.slice(first - 1, last - first + 1).alias(str(n)) for n, (first, last) in enumerate(spans)
    )
    return trimmed(cells), (lines["line"].str.len_chars() != (padded_to or 0)) & bool(padded_to)


def _shapes(batches: Sequence[Batch], source: Source) -> pl.DataFrame:
    """The number of `lines` of each `length`, `size` in bytes and ending, with the first `row`."""
    line = pl.col("line")
    shape = (
        line.str.len_chars().alias("length"),
        line.str.len_bytes().alias("size"),
        line.str.ends_with(" ").alias("ends_in_space"),
    )

    def shapes_of(content: bytes, first_row: int) -> pl.DataFrame:
        if (tab := content.find(b"\t")) >= 0:
            row = first_row + content.count(b"\n", 0, tab)
            raise InputError(f"{source.path}: row {row} has a tab, so its columns have no fixed place. Remove it.")
        lines = _lines(content).with_columns(row=first_row + pl.int_range(pl.len()))
        return lines.group_by(shape).agg(pl.min("row"), lines=pl.len().cast(pl.Int64))

    return pl.concat([shapes_of(b"", 1), *(shapes_of(batch.content(), batch.first_row) for batch in batches)])


def _refuse_misplaced(shapes: pl.DataFrame, usual: int, source: Source) -> None:
    if shapes["lines"].sum() == 1 and usual >= 2 * max(last for _, last in source.fixed_width.values()):
        raise InputError(f"{source.path}: its records are all on one line. Transfer it again as text, with line ends.")
    if shapes["size"].n_unique() < shapes["length"].n_unique():
        raise InputError(
            f"{source.path}: its columns are counted in bytes, so accents shift them. Export it in a code page with "
            'one byte to a character, or set encoding = "latin-1" if its accents do not matter.'
        )
    for name, (first, _) in source.fixed_width.items():
        if shapes.height and not (shapes["length"] >= first).any():
            raise InputError(f"{source.path}: no line reaches place {first}, where {name} starts. Check fixed_width.")
