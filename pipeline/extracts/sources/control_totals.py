"""A file's own total lines, which show when rows have been lost since they were written."""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from pipeline.core.wording import count
from pipeline.extracts.sources.batches import TextFile

_COUNT_FIRST = re.compile(r"(?i)\(?(\d[\d,]*) (?:row|record).*")
_COUNT_LAST = re.compile(r"(?i)(?:total (?:rows|records|policies|claims)|(?:row|record) count)[:\s]*(\d[\d,]*)")
_REMEDY = "Rows may have been lost. Export it again."
# A trailer may count the header and itself.
_OTHER_LINES = 2

Line = Sequence[str | None]


def shortfalls(file: TextFile, totals: Sequence[Line]) -> list[str]:
    """A warning for each count or sum that the rows fall short of. One that they exceed may be of a part, or a mean."""
    heading, rows = file.heading, 0
    stated = np.array([pl.Series(line, dtype=pl.String).cast(pl.Float64, strict=False).to_numpy() for line in totals])
    places = np.flatnonzero(np.isfinite(stated).any(axis=0))
    sums = np.zeros(len(places))
    for table in file.tables():
        rows += table.rows.len()
        sums += [_sum(table.columns[place]) for place in places]
    warnings = [
        f"{heading.name}: its total line counts {count(number, 'row')}, but it has {rows:,}. {_REMEDY}"
        for number, others in filter(None, map(_counted, totals))
        if number - others > rows
    ]
    for place, total in zip(places, sums, strict=True):
        # Each value may have been rounded, and the figure may be a count of rows.
        figure = np.nanmax(stated[:, place])
        if total > 0 and figure > total + rows / 2 and figure > rows + _OTHER_LINES and not warnings:
            column = heading.headers[place].strip() if heading.sure_of_header else f"column {place + 1}"
            warnings.append(
                f"{heading.name}: its total line gives {figure:,.2f} for {column}, but the rows add up to "
                f"{total:,.2f}. {_REMEDY}"
            )
    return warnings


def _sum(text: pl.Series) -> float:
    """NaN unless every value is a plain number."""
    numbers = text.cast(pl.Float64, strict=False)
    return float(numbers.sum()) if numbers.count() == text.count() else np.nan


def _counted(line: Line) -> tuple[int, int] | None:
    """The number of rows that a line states, and how many of them need not be data."""
    words = " ".join(filter(None, line))
    for pattern, others in ((_COUNT_FIRST, 0), (_COUNT_LAST, _OTHER_LINES)):
        if found := pattern.match(words):
            return int(found[1].replace(",", "")), others
    return None
