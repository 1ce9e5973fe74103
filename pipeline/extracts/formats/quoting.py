"""Where the rows of delimited text end, given that a quoted field may hold line breaks."""

import csv
import io
from _csv import Reader
from collections.abc import Iterable, Iterator

import numpy as np

from pipeline.core.arrays import Integers
from pipeline.core.errors import InputError
from pipeline.extracts.sources.lines import LONGEST_LINE, cut, occurrences, places
from pipeline.extracts.sources.storage import Buffers


def records(lines: Iterable[str], delimiter: str, *, strict: bool = True) -> Reader:
    """Each row's fields. This reader defines what a file means; any faster one has to agree with it."""
    csv.field_size_limit(max(csv.field_size_limit(), LONGEST_LINE))
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def text_lines(content: bytes) -> io.TextIOWrapper:
    """The lines, decoded as they are asked for."""
    return io.TextIOWrapper(io.BytesIO(content), "utf-8", newline="\n")


def is_plainly_quoted(content: bytes, quotes: Integers, delimiter: str) -> bool:
    """Whether the quotation marks in some lines are all at the ends of fields, or doubled inside them."""
    characters, is_edge = np.frombuffer(content, np.uint8), np.zeros(256, bool)
    is_edge[list(f'{delimiter}\n"'.encode())] = True
    # Before the first character comes the last, which is a line feed.
    return bool(is_edge[characters[quotes[::2] - 1]].all() and is_edge[characters[quotes[1::2] + 1]].all())


def whole_rows(lines: Buffers, delimiter: str, most: int, name: str) -> Iterator[tuple[bytes, int]]:
    """Runs of at most so many rows, each with its number of rows."""
    rest, row = b"", 1
    for run in lines:
        content = rest + run
        if b'"' not in content and (rows := occurrences(content, "\n")) <= most:
            yield content, rows
            row += rows
            continue
        ends = _row_ends(content, delimiter, name, row)
        yield from cut(content, ends, most)
        rest, row = content[ends[-1] + 1 :] if len(ends) else content, row + len(ends)
    if rest:
        raise quote_error(name, row)


def _row_ends(content: bytes, delimiter: str, name: str, first_row: int) -> Integers:
    line_ends = places(content, "\n")
    if b'"' not in content:
        return line_ends
    quotes = places(content, '"')
    if is_plainly_quoted(content, quotes, delimiter):
        ends: Integers = line_ends[np.searchsorted(quotes, line_ends) % 2 == 0]
        if np.diff(ends, prepend=0, append=len(content)).max() <= LONGEST_LINE:
            return ends
    reader, last_lines = records(text_lines(content), delimiter), []
    try:
        for _ in reader:
            last_lines.append(reader.line_num - 1)
    except csv.Error as error:
        # A field that is still open when the lines run out may close in the next ones.
        if "unexpected end of data" not in str(error):
            raise quote_error(name, first_row + len(last_lines)) from None
    return line_ends[last_lines]


def quote_error(name: str, row: int) -> InputError:
    """The fault for a quotation mark that would join rows."""
    return InputError(
        f"{name}: row {row} has a quotation mark that is not closed at the end of its field, so rows "
        "would be lost. Remove it, or double it inside a quoted field."
    )
