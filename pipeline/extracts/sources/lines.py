"""A stream of bytes to runs of whole lines in UTF-8, each line ending in a line feed."""

import codecs
import string
from collections.abc import Iterator
from itertools import chain

import numpy as np

from pipeline.core.arrays import Integers
from pipeline.core.errors import InputError
from pipeline.extracts.sources.code_pages import WesternText
from pipeline.extracts.sources.storage import Buffers, earlier_faults_first, peek
from pipeline.settings.sources import Source

LONGEST_LINE = 1 << 20
# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_EBCDIC_ENDING = "\x85".encode()
_FIRST_CHARACTERS = 64
_AT_THE_END = b"\n\x1a"
_IN_WORDS = string.ascii_letters.encode() + bytes(range(0x80, 0x100))


def as_lines(buffers: Buffers, source: Source, warnings: list[str]) -> Buffers:
    """The file's lines, less any blank ones at its end. Once all are read, `warnings` has any on its encoding."""
    decoded = _decoded(buffers, source, warnings)
    return _whole_lines(_with_line_feeds(_without_nulls(decoded, source), source), source)


def occurrences(content: bytes, character: str) -> int:
    """As `bytes.count`, which is ten times slower."""
    return int(np.count_nonzero(np.frombuffer(content, np.uint8) == ord(character)))


def places(content: bytes, character: str) -> Integers:
    """Where a character occurs."""
    return np.flatnonzero(np.frombuffer(content, np.uint8) == ord(character))


def skipping(lines: Buffers, number: int) -> Buffers:
    """The lines after the first so many."""
    for run in lines:
        *skipped, rest = run.split(b"\n", number)
        number -= len(skipped)
        if rest:
            yield rest


def cut(content: bytes, ends: Integers, most: int) -> Iterator[tuple[bytes, int]]:
    """Runs of at most so many rows, each with its number of rows. `ends` are the rows' closing line feeds."""
    for first in range(0, len(ends), most):
        some = ends[first : first + most]
        yield content[ends[first - 1] + 1 if first else 0 : some[-1] + 1], len(some)


def _decoded(buffers: Buffers, source: Source, warnings: list[str]) -> Buffers:
    start, buffers = peek(buffers, 4)
    marked = next((encoding for mark, encoding in _BYTE_ORDER_MARKS if start.startswith(mark)), None)
    with earlier_faults_first(buffers):
        if marked or source.encoding:
            yield from _in_known_encoding(buffers, source, marked, warnings)
        else:
            yield from _in_unknown_encoding(buffers, source, warnings)


def _in_known_encoding(buffers: Buffers, source: Source, marked: str | None, warnings: list[str]) -> Buffers:
    codec = codecs.lookup(marked or source.encoding or "utf-8").name
    decoder = codecs.getincrementaldecoder(f"{codec}-le" if codec in ("utf-16", "utf-32") and not marked else codec)()
    # Fixed-width text may be given a code page just so that its bytes are counted.
    may_be_utf_8 = not codec.startswith("utf") and not source.fixed_width
    as_utf_8, line, has_accents = codecs.getincrementaldecoder("utf-8")(), 1, False
    for buffer in chain(buffers, [b""]):
        line += occurrences(buffer, "\n")
        is_plain = codec.startswith("utf-8") and decoder.getstate() == (b"", 0) and buffer.isascii()
        try:
            has_accents |= may_be_utf_8 and not as_utf_8.decode(buffer, final=not buffer).isascii()
        except UnicodeDecodeError:
            may_be_utf_8 = False
        try:
            yield buffer if is_plain else decoder.decode(buffer, final=not buffer).encode()
        except UnicodeDecodeError as error:
            line -= error.object.count(b"\n", error.start)
            remedy = (
                ", though the file begins with the mark of that encoding. Export it again."
                if marked
                else ". Remove `encoding` if the file is UTF-8 or Windows-1252, or else correct it."
            )
            name = codec.removesuffix("-sig").upper() if marked else source.encoding
            raise InputError(f"{source.path}: line {line} is not {name} text{remedy}") from None
    if may_be_utf_8 and has_accents:
        warnings.append(
            f"{source.path}: it is read as {source.encoding} but looks like UTF-8, so accented letters may be "
            "misread. Remove `encoding`."
        )


def _in_unknown_encoding(buffers: Buffers, source: Source, warnings: list[str]) -> Buffers:
    """UTF-8, or else Windows-1252. The two agree on ASCII, so nothing before the first other byte is read again."""
    western, line, has_utf_8 = None, 1, False
    for buffer in _between_words(buffers):
        if western is None and not buffer.isascii():
            try:
                buffer.decode()
                has_utf_8 = True
            except UnicodeDecodeError as error:
                first_line = line + buffer.count(b"\n", 0, error.start)
                # A capital and a symbol can be UTF-8 by chance, so only whole words count.
                has_utf_8 |= not buffer[: error.start].rstrip(_IN_WORDS).isascii()
                western = WesternText(source.path, f"line {first_line}", has_utf_8)
        line += occurrences(buffer, "\n")
        yield western.decode(buffer) if western else buffer
    if western:
        warnings.append(western.warning())


def _between_words(buffers: Buffers) -> Buffers:
    """The same bytes, cut where neither a word nor a character of UTF-8 is split. ASCII is not copied."""
    held = b""
    for buffer in buffers:
        if held.isascii() and buffer.isascii() and len(buffer) > LONGEST_LINE:
            yield held
            held = buffer
            continue
        held += buffer
        stop = max(len(held.rstrip(_IN_WORDS)), len(held) - 2 * LONGEST_LINE)
        yield held[:stop]
        held = held[stop:]
    yield held


def _without_nulls(buffers: Buffers, source: Source) -> Buffers:
    start, buffers = peek(buffers, _FIRST_CHARACTERS)
    line = 1
    with earlier_faults_first(buffers):
        for buffer in buffers:
            if (place := buffer.find(b"\x00")) >= 0:
                raise _null_bytes(start, line + buffer.count(b"\n", 0, place), source)
            line += occurrences(buffer, "\n")
            yield buffer


def _null_bytes(start: bytes, line: int, source: Source) -> InputError:
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        text = start.decode(encoding, errors="replace")
        if 2 * sum(" " <= character <= "~" for character in text) > len(text):
            return InputError(f'{source.path}: it looks like {encoding[:6].upper()}. Set encoding = "{encoding}".')
    return InputError(
        f"{source.path}: line {line} holds null bytes, so the file is damaged or is not text. Remove them, or export "
        "it as CSV or Parquet."
    )


def _with_line_feeds(buffers: Buffers, source: Source) -> Buffers:
    start, buffers = peek(buffers, LONGEST_LINE + 1)
    # EBCDIC's own line ending counts only in a file that has no line feed.
    is_ebcdic, follows_return = b"\n" not in start and _EBCDIC_ENDING in start, False
    with earlier_faults_first(buffers):
        for buffer in filter(None, buffers):
            if is_ebcdic and b"\n" in buffer:
                raise _too_long(source, 1)
            text = buffer.replace(_EBCDIC_ENDING, b"\n") if is_ebcdic else buffer
            text, follows_return = text.removeprefix(b"\n") if follows_return else text, text.endswith(b"\r")
            yield text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text


def _whole_lines(buffers: Buffers, source: Source) -> Buffers:
    held, line, is_empty = b"", 1, True
    with earlier_faults_first(buffers):
        for buffer in buffers:
            # The last line that holds anything waits, since the file may end after it.
            filled = len(held.rstrip(_AT_THE_END))
            if len(held) - filled > LONGEST_LINE:
                filled = len(held)
            _refuse_long_lines(held, filled, line, source)
            stop = held.rfind(b"\n", 0, filled) + 1
            run, held = held[:stop], held[stop:] + buffer
            if run:
                line, is_empty = line + occurrences(run, "\n"), is_empty and run.isspace()
                yield run
    held = held.rstrip(_AT_THE_END)
    if is_empty and not held.strip():
        raise InputError(f"{source.path}: the file is empty. Export it again.")
    _refuse_long_lines(held, len(held), line, source)
    if held:
        yield held + b"\n"


def _refuse_long_lines(text: bytes, stop: int, line: int, source: Source) -> None:
    start = 0
    while stop - start > LONGEST_LINE:
        if (end := text.rfind(b"\n", start, start + LONGEST_LINE + 1)) < 0:
            raise _too_long(source, line + text.count(b"\n", 0, start))
        start = end + 1


def _too_long(source: Source, line: int) -> InputError:
    return InputError(f"{source.path}: line {line} is over 1 MB long. Export the file with a line to a row.")
