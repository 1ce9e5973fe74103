"""A SAS data set or transport file as text."""

import codecs
import io
import re
from collections.abc import Collection
from dataclasses import replace
from itertools import accumulate
from string import ascii_uppercase
from typing import Any

import polars as pl

from pipeline.core.errors import InputError, missing_package
from pipeline.core.wording import count, listing
from pipeline.extracts.formats.typed import text_table
from pipeline.extracts.sources.code_pages import WesternText
from pipeline.extracts.text import TextTable
from pipeline.settings.base import fold_header
from pipeline.settings.sources import Source

_TRANSPORT_RECORD = 80
_DAYS_BEFORE_1970, _SECONDS_PER_DAY = 3653, 86_400
# A format's name, without its width, says whether its numbers count seconds or days.
_IN_SECONDS = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(E|B|IS)8601(D[NTXZ]|LX)|NLDATM[A-Z]*|EURDFDT"
)
_IN_DAYS = re.compile(
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|(WORD|WEEK)DAT[EX]|JULIAN|MINGUO|NENGO"
    r"|(E|B|IS)8601DA|NLDATE[A-Z]*|EURDF(DD|DE|MY|WDX|WKX)"
)
_SPECIAL_MISSING = {ord(letter): letter for letter in f"{ascii_uppercase}_"}

Values = dict[str, list[Any]]


def read_sas(content: bytes, source: Source, wanted: Collection[str]) -> TextTable:
    """A SAS data set or transport file. A special missing value is written as SAS writes it, like `.U`."""
    values, about, warnings = _decoded(content, source)
    columns, specials = [], {}
    for place, (name, cells) in enumerate(values.items()):
        if about.readstat_variable_types[name] == "string":
            columns.append(pl.Series(name, cells, pl.String))
            continue
        if codes := {row: f".{value}" for row, value in enumerate(cells) if isinstance(value, str)}:
            cells, specials[place] = [None if isinstance(value, str) else value for value in cells], codes
        columns.append(_as_formatted(pl.Series(name, cells, pl.Float64), about.original_variable_types[name] or ""))
    table = text_table(source.path, columns, len(columns[0]) if columns else 0)
    texts = list(table.columns)
    declared = {marker for markers in source.none_markers.values() for marker in markers}
    # As a blank, a death on an unknown date would be a survivor.
    for place, codes in specials.items():
        texts[place] = texts[place].scatter(list(codes), list(codes.values()))
        others = [code for code in codes.values() if code not in declared]
        if others and fold_header(table.headers[place]) in wanted:
            warnings.append(
                f"{source.path}: {table.headers[place]} has special missing values ({listing(sorted(set(others)))}) "
                f'on {count(len(others), "row")}, which are not read as blanks. List any that mean "none" in '
                "none_markers."
            )
    return replace(table, columns=texts, warnings=tuple(warnings))


def _decoded(content: bytes, source: Source) -> tuple[Values, Any, list[str]]:
    """A transport file does not name its encoding, so it is taken as a text file's is."""
    is_transport = content.startswith(b"HEADER RECORD")
    if found := _values(content, source, is_transport, source.encoding):
        return *found, []
    if not source.encoding and (found := _values(content, source, is_transport, "latin-1")):
        text = WesternText(source.path, "some of it")
        strings = [name for name, kind in found[1].readstat_variable_types.items() if kind == "string"]
        for name in strings:
            distinct = list(dict.fromkeys(found[0][name]))
            decoded = {value: text.decode((value or "").encode("latin-1")).decode() for value in distinct}
            found[0][name] = [decoded[value] for value in found[0][name]]
        return *found, [text.warning()]
    raise InputError(
        f"{source.path}: the SAS file's text cannot be read as {source.encoding or 'it is'}. Set its "
        '`encoding`, such as "cp1252" for Western European Windows.'
    )


def _values(content: bytes, source: Source, is_transport: bool, encoding: str | None) -> tuple[Values, Any] | None:
    """Each variable's values, with a special missing value as text, and what the file says of them.

    None if its text is not in the encoding.
    """
    try:
        import pyreadstat
    except ImportError:
        raise missing_package(f"The SAS file {source.path}", "pyreadstat") from None
    if is_transport and content.count(b"HEADER RECORD*******MEMB") > 1:
        raise InputError(f"{source.path}: the transport file holds several data sets. Export one to a file.")
    options: dict[str, Any] = {
        "encoding": _iconv_name(encoding),
        "output_format": "dict",
        "disable_datetime_conversion": True,
    }
    try:
        if is_transport:
            values, about = pyreadstat.read_xport(io.BytesIO(content), **options)
        else:
            values, about = pyreadstat.read_sas7bdat(io.BytesIO(content), user_missing=True, **options)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError) as error:
        if isinstance(error, UnicodeError) or re.search("encoding|character set|byte sequence", str(error)):
            return None
        raise _damaged(source) from None
    if is_transport:
        _check_transport(content, values, about, source)
    return values, about


def _iconv_name(encoding: str | None) -> str | None:
    """pyreadstat does not know Python's names, such as latin-1."""
    if encoding is None:
        return None
    name = codecs.lookup(encoding).name
    return {"utf-8-sig": "utf-8", "mac-roman": "macintosh", "shift_jis": name}.get(name, name.replace("_", "-"))


def _damaged(source: Source) -> InputError:
    return InputError(f"{source.path}: the SAS file is cut short or damaged. Export it again.")


def _check_transport(content: bytes, values: Values, about: Any, source: Source) -> None:
    """Refuse a file that stops within a row, and put back the special missing values, which pyreadstat drops."""
    start = content.find(b"HEADER RECORD*******OBS") + _TRANSPORT_RECORD
    *offsets, width = accumulate((about.variable_storage_width[name] for name in values), initial=0)
    stop = start + width * max(map(len, values.values()), default=0)
    if len(content) % _TRANSPORT_RECORD or content[stop:].strip(b" \x00"):
        raise _damaged(source)
    for offset, cells in zip(offsets, values.values(), strict=True):
        for row, first_byte in enumerate(content[start + offset : stop : width] if None in cells else b""):
            if cells[row] is None:
                cells[row] = _SPECIAL_MISSING.get(first_byte)


def _as_formatted(numbers: pl.Series, form: str) -> pl.Series:
    name = re.sub(r"\d*(\.\d*)?$", "", form.upper())
    if _IN_SECONDS.fullmatch(name):
        numbers = numbers / _SECONDS_PER_DAY
    elif not _IN_DAYS.fullmatch(name):
        return numbers
    return (numbers.fill_nan(None).floor().clip(-1e8, 1e8) - _DAYS_BEFORE_1970).cast(pl.Int32).cast(pl.Date)
