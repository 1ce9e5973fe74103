"""A header of several lines, with cells that span columns, as one heading for each column."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import polars as pl

from pipeline.expected.published.headings import Heading, read_heading
from pipeline.extracts.parsing.age_ranges import age_range
from pipeline.extracts.text import TextTable
from pipeline.settings.base import fold_header

AGE_ROLES = ("age", "issue_age", "attained_age")
PREFERRED_MEASURES = ("probability", "rate", "improvement", "central_rate", "force", "some_force")
_MOST_HEADER_LINES = 3
NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)? ?[%‰]?")
_WHOLE = re.compile(r"\d+([.,]0+)?")


def without_header_and_notes(text: TextTable, ages: int | None) -> tuple[TextTable, list[list[str]]]:
    """The rows of the table, and the lines of its header that follow the first."""
    if ages is None:
        headed = (n for n, header in enumerate(text.headers) if read_heading(header).role in AGE_ROLES)
        ages = next(headed, next((n for n, column in enumerate(text.columns) if column.count()), 0))
    frame, below, stop = text.frame(), [], text.rows.len()

    def numbers(row: int) -> list[str]:
        return [cell for cell in frame.row(row) if cell and NUMBER.fullmatch(cell)]

    def has_key(row: int) -> bool:
        cell = frame.item(row, ages) or ""
        return bool(NUMBER.fullmatch(cell) or age_range(cell))

    for row in range(min(_MOST_HEADER_LINES, stop - 1)):
        if has_key(row) or not all(map(_WHOLE.fullmatch, numbers(row))):
            break
        below.append([cell or "" for cell in frame.row(row)])
    while stop > len(below) + 1 and not has_key(stop - 1) and not numbers(stop - 1):
        stop -= 1
    # A table that was printed repeats its header on each page.
    is_header = pl.all_horizontal(
        pl.col(name).fill_null("") == header.strip() for name, header in zip(frame.columns, text.headers, strict=True)
    )
    kept = frame.select(pl.int_range(pl.len()).is_between(len(below), stop - 1) & ~is_header).to_series()
    return text.where(kept), below


def column_headings(text: TextTable, below: list[list[str]]) -> list[Heading]:
    """Each column's own cells, and those that span it from the left, as a merged cell does."""
    width = len(text.headers)
    above = [list(line) for line in text.titles if any(line[1:]) and text.delimiter != " "][-2:]
    cells = [[*line, *[""] * width][:width] for line in (*above, text.headers, *below)]
    lines = [[read_heading(cell) for cell in line] for line in cells]
    beside = [[*line, *[""] * width] for line in (*text.titles[-1:], *below)]
    heading_lines, headings = lines[len(above) :], []
    spans = [_spanning(line) for line in lines[:-1]]
    for place in range(width):
        said = [line[place] for line in reversed(heading_lines) if line[place] != Heading()]
        said = said or [line[place] for line in lines[len(above) - 1 : len(above)]]
        heading = reduce(Heading.over, said, Heading())
        if heading.is_across or heading.measure:
            heading = replace(heading, role=None)
        if heading.role == "year" and any(re.fullmatch(r"(?i)(of )?birth", line[place].strip()) for line in beside):
            heading = replace(heading, role="birth_year")
        if said and not heading.role and heading != Heading():
            heading = reduce(Heading.over, (line[place] for line in reversed(spans)), heading)
        headings.append(heading)
    # Whether they are flush left or centred, two labels head the two columns of each kind in their order.
    for line in ([*map(read_heading, title)] for title in (*text.titles[-3:], *cells[len(above) : -1])):
        sexes = [cell.sex for cell in line if cell.sex]
        for measure in PREFERRED_MEASURES if sorted(sexes) == ["F", "M"] else ():
            places = [n for n, heading in enumerate(headings) if heading.measure == measure]
            for place, sex in zip(places, sexes, strict=True) if len(places) == 2 else ():
                headings[place] = replace(headings[place], sex=heading_lines[-1][place].sex or sex)
    # Without an f beside it, m may be a central rate.
    if not any(heading.sex == "F" for heading in headings):
        lone = (n for n, header in enumerate(text.headers) if fold_header(header) == "m")
        for place in lone:
            headings[place] = Heading(is_unknown=True)
    return headings


def _spanning(line: Sequence[Heading]) -> list[Heading]:
    has_both, spread, last = {"F", "M"} <= {cell.sex for cell in line}, [], Heading()
    for cell in line:
        if cell != Heading():
            last = Heading(measure=cell.measure, sex=cell.sex if has_both else None, unit=cell.unit, year=cell.year)
        spread.append(last)
    return spread
