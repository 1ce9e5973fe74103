"""Delimited text to columns, without losing, padding or joining a row unnoticed."""

import codecs
import re
from collections import Counter
from collections.abc import Collection, Sequence
from functools import partial

import numpy as np
import polars as pl

from pipeline.core.errors import InputError
from pipeline.extracts.formats.quoting import is_plainly_quoted, quote_error, records, text_lines, whole_rows
from pipeline.extracts.sources.batches import Batch, Spool, TextFile, most_rows
from pipeline.extracts.sources.header_footer import HEADER_SEARCH_LINES, names_found, refuse_data_above
from pipeline.extracts.sources.lines import occurrences, places, skipping
from pipeline.extracts.sources.storage import Buffers, peek
from pipeline.extracts.text import heading, trimmed
from pipeline.settings.sources import Source

_DELIMITERS = (",", ";", "\t", "|")
_HEADER_SEARCH_BYTES = 1 << 20
_LONGEST_HEADER_LINE = 32_000
# A quotation mark, and the first bytes of the spaces beyond ASCII.
_HIDING_SPACES = b'"\xc2\xe1\xe2\xe3'
_TAKEN_FOR_MARKS = (codecs.BOM_UTF8, b"x^", b"x\x01", b"x\xda")


def read_delimited(lines: Buffers, source: Source, wanted: Collection[str], spool: Spool) -> TextFile:
    """Cut lines into batches of whole rows. The header is the early line that names most of `wanted`."""
    start, lines = peek(skipping(lines, source.skip_lines), _HEADER_SEARCH_BYTES)
    titles, delimiter, headers = _find_header(start.removesuffix(b"\n"), source, wanted)
    lines = skipping(lines, len(titles) + 1 + sum(header.count("\n") for header in headers))
    if delimiter == " ":
        lines = (re.sub(rb"(?m)^ +| +$", b"", run) for run in lines)
    width = len(headers)
    split_now = partial(_split_now, delimiter=delimiter, width=width)
    batches = spool.batches(whole_rows(lines, delimiter, most_rows(width), source.path), split_now)
    waiting = [batch for batch in batches if not isinstance(batch.spooled, pl.DataFrame)]
    # The rows of a batch that is already split have as many fields as the header.
    fields = width + (len(waiting) == len(batches) and _rows_end_in_delimiter(batches, delimiter, width, source.path))
    for batch in waiting:
        if b'"' in (content := batch.content()) and occurrences(content, "\n") > batch.rows:
            _refuse_swallowed_rows(*_cells(content, delimiter, width, fields), delimiter, source.path, batch.first_row)
    is_sure = bool(names_found(headers, wanted))
    empty = heading(source.path, headers, sure_of_header=is_sure, delimiter=delimiter, titles=tuple(map(tuple, titles)))
    return TextFile(empty, batches, partial(_split, delimiter=delimiter, width=width, fields=fields))


def _find_header(content: bytes, source: Source, wanted: Collection[str]) -> tuple[list[list[str]], str, list[str]]:
    lines = content.decode(errors="ignore").split("\n", HEADER_SEARCH_LINES)[:HEADER_SEARCH_LINES]

    def record_at(number: int, delimiter: str) -> list[str]:
        # A quoted heading may run on to further lines.
        rest = (line[:_LONGEST_HEADER_LINE].strip(" ") + "\n" for line in lines[number : number + 4])
        return next(records(rest, delimiter, strict=False))

    candidates = [
        (number, delimiter, record_at(number, delimiter))
        for number, line in enumerate(lines)
        if line.strip()
        for delimiter in (source.delimiter or (_DELIMITERS if any(mark in line for mark in _DELIMITERS) else ", "))
    ]
    if not candidates:
        raise InputError(f"{source.path}: no header in the first {HEADER_SEARCH_LINES} lines. Add one.")

    shapes = Counter((delimiter, len(cells)) for _, delimiter, cells in candidates)
    usual_delimiter, usual_width = max(shapes, key=lambda shape: (shapes[shape] * (shape[1] > 1), shape[1]))

    # The words of a title such as "Rates by age and year" are no header for rows that have another delimiter.
    if usual_delimiter != " " and any(mark == " " for _, mark, _ in candidates):
        words = Counter(len(record_at(number, " ")) for number, line in enumerate(lines) if line.strip())
        candidates = [
            (number, mark, cells)
            for number, mark, cells in candidates
            if mark != " " or (words[len(cells)] > 1 and words[len(cells)] == max(words.values()))
        ]

    def merit(candidate: tuple[int, str, list[str]]) -> tuple[int, bool, int, int]:
        number, delimiter, headers = candidate
        names = names_found(headers, wanted)
        # Without any name to go by, a title is known by being much narrower than the rows.
        is_wide = delimiter == usual_delimiter and 2 * sum(map(bool, headers)) > usual_width
        return names, is_wide and not names, -number, len(headers)

    title_lines, delimiter, headers = max(candidates, key=merit)
    titles = [record_at(number, delimiter) for number in range(title_lines)]
    refuse_data_above(titles, len(headers), source.path, source.skip_lines + 1)
    return titles, delimiter, headers


def _rows_end_in_delimiter(batches: Sequence[Batch], delimiter: str, width: int, name: str) -> bool:
    """Whether every row has a blank field more than the header. Most files show otherwise in their first row."""
    filled, are_blank = 0, True
    for batch in batches:
        for fields in records(text_lines(batch.content()), delimiter):
            if len(fields) > 1:
                if len(fields) != width + 1:
                    return False
                filled, are_blank = filled + 1, are_blank and not fields[-1]
    if filled > 1 and not are_blank:
        raise InputError(
            f"{name}: every row has one more field than the header, as when R writes row names. Add a heading for it."
        )
    return filled > 0 and are_blank


def _split_now(content: bytes, rows: int, delimiter: str, width: int) -> pl.DataFrame | None:
    """The columns, if each row is one line with the header's number of fields."""
    if width == 1 or (b'"' in content and occurrences(content, "\n") > rows):
        return None
    frame = _read_regular(content, delimiter, width)
    return None if frame is None else _tidy(frame, content, delimiter)


def _split(content: bytes, delimiter: str, width: int, fields: int) -> tuple[list[pl.Series], pl.Series | None]:
    frame, malformed = _cells(content, delimiter, width, fields)
    if malformed is None:
        return _tidy(frame, content, delimiter).get_columns(), None
    return trimmed(_unguarded(frame, content)), malformed


def _tidy(frame: pl.DataFrame, content: bytes, delimiter: str) -> pl.DataFrame:
    """Trimming costs as much as splitting, and most files need none."""
    if not any(mark in content for mark in _HIDING_SPACES):
        characters = np.frombuffer(content, np.uint8)
        is_edge = (characters == ord(delimiter)) | (characters == ord("\n"))
        is_blank = (characters <= ord(" ")) & ~is_edge
        if not (is_blank[0] or (is_blank[1:] & is_edge[:-1]).any() or (is_blank[:-1] & is_edge[1:]).any()):
            return frame
    return pl.DataFrame(trimmed(_unguarded(frame, content)))


def _cells(content: bytes, delimiter: str, width: int, fields: int) -> tuple[pl.DataFrame, pl.Series | None]:
    """The first `width` fields of each row; and, unless Polars read them, whether a row has other than `fields`."""
    if (frame := _read_regular(content, delimiter, fields)) is not None:
        return frame[:, :width], None
    rows = pl.Series(list(records(text_lines(content), delimiter)), dtype=pl.List(pl.String))
    frame = pl.DataFrame({str(index): rows.list.get(index, null_on_oob=True) for index in range(width)})
    return frame, rows.list.len() != fields


def _unguarded(frame: pl.DataFrame, content: bytes) -> pl.DataFrame:
    """An export that is meant for Excel keeps the zeros of 007 by writing ="007"."""
    is_guarded = b"=" in content and b'="' in content
    return frame.select(pl.all().str.replace(r'^="([^"]*)"$', "$1")) if is_guarded else frame


def _read_regular(content: bytes, delimiter: str, fields: int) -> pl.DataFrame | None:
    """The fast path, for rows that all have the right number of fields."""
    if delimiter == " " and b'"' not in content:
        content = re.sub(rb"  +", b" ", content)
    # Polars would drop a byte-order mark, or unpack what starts like an archive.
    if content.startswith(_TAKEN_FOR_MARKS) or (delimiter == " " and b"  " in content):
        return None
    rows, between_fields = occurrences(content, "\n"), occurrences(content, delimiter)
    if quote := '"' if b'"' in content else None:
        quotes = places(content, '"')
        if not is_plainly_quoted(content, quotes, delimiter):
            return None
        rows, between_fields = (
            int(np.count_nonzero(np.searchsorted(quotes, places(content, mark)) % 2 == 0)) for mark in ("\n", delimiter)
        )
    # Polars refuses a long row, but pads a short one with nulls, which would turn a cut-off death into a survivor.
    if between_fields != rows * (fields - 1):
        return None
    try:
        schema = {str(index): pl.String for index in range(fields)}
        frame = pl.read_csv(content, has_header=False, separator=delimiter, quote_char=quote, schema=schema)
    except pl.exceptions.PolarsError:
        return None
    return frame if frame.height == rows else None


def _refuse_swallowed_rows(
    frame: pl.DataFrame, malformed: pl.Series | None, delimiter: str, name: str, first_row: int
) -> None:
    """Two stray quotes make one field of all the rows between them."""
    as_long_as_a_row = pl.all().str.count_matches(delimiter, literal=True) >= frame.width - 1
    holds_row = pl.all().str.contains("\n", literal=True) & (
        as_long_as_a_row | pl.lit(False if malformed is None else malformed)
    )
    swallowing = frame.select(pl.any_horizontal(holds_row)).to_series().arg_true()
    if swallowing.len():
        raise quote_error(name, first_row + swallowing[0])
