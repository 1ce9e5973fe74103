"""The header and footer rows around a table: title lines above it, and total lines below."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from pipeline.core.errors import InputError
from pipeline.core.wording import listing
from pipeline.extracts.sources.batches import TextFile
from pipeline.extracts.sources.control_totals import shortfalls
from pipeline.extracts.text import TextTable
from pipeline.settings.base import fold_header

HEADER_SEARCH_LINES = 50
_MOST_TOTAL_LINES = 3
_TOTAL = re.compile(
    r"((grand |sub-?)?totals?|total (rows|records|policies|claims)|(row|record) count)[:\s]*[\d,. ]*"
    r"|\(?\d[\d,]* (rows?|records?|row\(s\))( affected| selected)?[.)]?",
    re.IGNORECASE,
)
_SUBTOTAL = r"(?i)^(.+ total|(.+ )?sub-?total):?$"
_NUMBER = re.compile(r"[-+$£€¥\d\s.,']+(?<![-+])")


def names_found(cells: Sequence[str], wanted: Collection[str]) -> int:
    """How many of the wanted column names a line has."""
    return len({fold_header(cell) for cell in cells}.intersection(wanted))


def refuse_data_above(titles: Sequence[Sequence[str]], width: int, name: str, first_line: int = 1) -> None:
    """Lines above the header are passed over, so none of them may be a row."""
    for number, cells in enumerate(titles, first_line):
        with_digits = sum(any(map(str.isdigit, cell)) for cell in cells)
        if len(cells) == width and with_digits > 1 and 2 * sum(map(bool, cells)) > width:
            raise InputError(
                f"{name}: line {number} looks like data, but the header is below it on line "
                f"{first_line + len(titles)}. Move the header up, or leave that line out with `skip_lines`."
            )


def without_header_and_footer(file: TextFile) -> tuple[TextFile, int]:
    """The file less a rule under its header, any last rows that total or count the others, and their subtotals.

    With it comes the number of its last row, or 0 if it has none.
    """
    table = next(file.tables(), None)
    if table and _is_rule([column[0] for column in table.columns]):
        file, table = file.without(table.rows.head(1)), None
    last = table if table and len(file.batches) == 1 else next(file.tables(backwards=True), None)
    lines = []
    for _ in range(_MOST_TOTAL_LINES):
        if last is None or (totals := _total_lines(file, last)) is None:
            break
        lines.append([column[-1] for column in last.columns])
        warning = f"{last.name}: these rows are left out as total lines: {listing(totals)}."
        file = replace(file.without(totals), heading=replace(file.heading, warnings=(*file.heading.warnings, warning)))
        last = next(file.tables(backwards=True), None)
    if lines:
        file = replace(file, heading=replace(file.heading, warnings=(*file.heading.warnings, *shortfalls(file, lines))))
    return file, last.rows[-1] if last else 0


def _is_rule(cells: Sequence[str | None]) -> bool:
    """psql draws one rule across all the columns, and other tools one under each."""
    is_across = re.fullmatch(r"-+(\+-+)+", cells[0] or "") and not any(cells[1:])
    return bool(is_across) or all(re.fullmatch("[-=]{2,}|-", cell or "") for cell in cells)


def _total_lines(file: TextFile, last: TextTable) -> pl.Series | None:
    """If the last row totals the others, its number and those of the subtotals."""
    filled = [place for place, column in enumerate(last.columns) if column[-1] is not None]
    cells = [last.columns[place][-1] for place in filled]
    is_sentence = last.delimiter == " " and _TOTAL.fullmatch(" ".join(cells))
    are_figures = all(_NUMBER.fullmatch(cell) and "-" not in cell[1:] for cell in cells[1:])
    if not is_sentence and not (_TOTAL.fullmatch(cells[0]) and are_figures):
        return None
    rows, namesakes, has_words, sums, totals = 0, 0, False, np.zeros(len(filled) - 1), []
    for table in file.tables():
        labels, is_last = table.columns[filled[0]], table.rows == last.rows[-1]
        as_numbers, *figures = (table.columns[place].cast(pl.Float64, strict=False) for place in filled)
        rows, namesakes = rows + labels.len(), namesakes + int((labels == cells[0]).sum())
        has_words |= as_numbers.filter(~is_last).has_nulls()
        sums += [float(column.sum()) for column in figures]
        totals.append(table.rows.filter(is_last | labels.str.contains(_SUBTOTAL).fill_null(False)))
    stated = pl.Series(cells[1:], dtype=pl.String).cast(pl.Float64, strict=False)
    is_sum = any(
        figure and math.isclose(total, 2 * figure, rel_tol=1e-6) for figure, total in zip(stated, sums, strict=True)
    )
    # A group that is called Total has other rows, or a value in every column.
    is_unlike_rows = len(filled) < len(last.columns) or is_sum or cells[0].lower().startswith("grand") or not has_words
    return pl.concat(totals) if rows > 1 and (is_sentence or (namesakes == 1 and is_unlike_rows)) else None
