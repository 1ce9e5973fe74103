"""The header and footer rows around a table: title lines above it, and total lines below."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from pipeline.core.errors import InputError
from pipeline.core.wording import count, listing
from pipeline.extracts.sources.batches import TextFile
from pipeline.extracts.text import TextTable
from pipeline.settings.base import fold_header

HEADER_SEARCH_LINES = 50
_MOST_TOTAL_LINES = 3
_MOST_WORDS = 7
_TOTAL = re.compile(
    r"((grand |sub-?)?totals?|total (rows|records|policies|claims)|(row|record) count)[:\s]*[\d,. ]*"
    r"|\(?\d[\d,]* (rows?|records?|row\(s\))( affected| selected)?[.)]?",
    re.IGNORECASE,
)
_SUBTOTAL = r"(?i)^(.+ total|(.+ )?sub-?total):?$"
_NUMBER = re.compile(r"[-+$£€¥\d\s.,']+(?<![-+])")
_COUNT_FIRST = re.compile(r"(?i)\(?(\d[\d,]*) (?:row|record).*")
_COUNT_LAST = re.compile(r"(?i)(?:total (?:rows|records|policies|claims)|(?:row|record) count)[:\s]*(\d[\d,]*)")
_REMEDY = "Rows may have been lost. Export it again."
# A trailer may count the header and itself.
_OTHER_LINES = 2

Line = Sequence[str | None]


def names_found(cells: Sequence[str], wanted: Collection[str]) -> int:
    """How many of the wanted column names a line has."""
    return len({fold_header(cell) for cell in cells}.intersection(wanted))


def refuse_data_above(titles: Sequence[Sequence[str]], width: int, name: str, first_line: int = 1) -> None:
    """Lines above the header are passed over, so none of them may be a row."""
    for number, cells in enumerate(titles, first_line):
        # A heading such as "Number dying between ages x and x + 1" is no value.
        with_digits = sum(any(map(str.isdigit, cell)) and len(cell.split()) <= _MOST_WORDS for cell in cells)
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
    lines, warnings = [], list(file.heading.warnings)
    for _ in range(_MOST_TOTAL_LINES):
        if last is None or (totals := _total_lines(file, last)) is None:
            break
        lines.append([column[-1] for column in last.columns])
        warnings.append(f"{last.name}: these rows are left out as total lines: {listing(totals)}.")
        file = file.without(totals)
        last = next(file.tables(backwards=True), None)
    if lines:
        file = replace(file, heading=replace(file.heading, warnings=(*warnings, *_control_total_warnings(file, lines))))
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


def _control_total_warnings(file: TextFile, totals: Sequence[Line]) -> list[str]:
    """A warning for each count or sum that the rows fall short of. One that they exceed may be a subtotal or a mean."""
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
