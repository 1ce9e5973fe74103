"""One sheet of an Excel workbook as text, with error cells kept as errors."""

import io
import logging
import re
import zipfile
from collections.abc import Callable, Collection
from dataclasses import replace
from datetime import date
from functools import partial
from xml.etree.ElementTree import ParseError

import fastexcel
import polars as pl

from pipeline.core.errors import InputError
from pipeline.core.wording import listing, suggestion
from pipeline.extracts.formats.sheet_xml import SheetXml, column_number, sheet_xml
from pipeline.extracts.formats.typed import as_text, text_table, without_point
from pipeline.extracts.sources.archives import ZIP, ZIP_FAULTS, check_expansion
from pipeline.extracts.sources.batches import Spool
from pipeline.extracts.sources.header_footer import HEADER_SEARCH_LINES, names_found, refuse_data_above
from pipeline.extracts.text import TextTable
from pipeline.settings.base import fold_header
from pipeline.settings.sources import CELL_RANGE, EVERY_FIELD, Source

_MOST_CELLS = 200_000_000
_MEMORY_PER_BYTE = 5
_SERIAL_OF_2100 = 73_051
_BLANK_ERROR = re.compile(rb'office:string-value=""(?=[^<>]*calcext:value-type="error")')
# OpenDocument's have no time of day.
_STORED_DATE = r"^\d{4}-\d\d-\d\d($|[ T]\d\d:\d\d:\d\d)"

# It would print that it cannot tell the type of a blank column.
logging.getLogger("fastexcel.types.dtype").setLevel(logging.ERROR)


def read_workbook(content: bytes, source: Source, wanted: Collection[str], spool: Spool) -> TextTable:
    """The sheet that the settings name, or else the only one that has the wanted columns."""
    try:
        if content.startswith(ZIP):
            _check_package(content, source, spool)
            content = _with_errors_spelt(content)
        book = fastexcel.read_excel(content)
        name, passed_over = _choose_sheet(book, source, wanted)
        xml = sheet_xml(content, name) if content.startswith(ZIP) else SheetXml()
        xml.refuse_blank_results(source.path)
        table = _read_sheet(book, name, xml, source, wanted)
        warning = (
            f"{source.path}: only the sheet '{name}' is read. If {listing(passed_over)} continues it, give that "
            "a header and an extract of its own. Set `sheet` to confirm."
        )
        return replace(table, warnings=(*table.warnings, warning)) if passed_over else table
    except BaseException as error:
        # An .xls file that is cut short makes the Rust reader panic, with an exception that cannot be imported.
        is_panic = type(error).__name__ == "PanicException"
        if not is_panic and not isinstance(error, (fastexcel.FastExcelError, ParseError, *ZIP_FAULTS)):
            raise
        raise InputError(
            f"{source.path}: not a readable Excel workbook; it may be damaged, or have a password. Save it again."
        ) from None


def _check_package(content: bytes, source: Source, spool: Spool) -> None:
    archive = zipfile.ZipFile(io.BytesIO(content))
    if {"[Content_Types].xml", "content.xml"}.isdisjoint(archive.namelist()):
        raise InputError(f"{source.path} is an archive within an archive. Unpack the outer one.")
    unpacked = sum(member.file_size for member in archive.infolist())
    check_expansion(unpacked, len(content), source)
    spool.refuse_beyond_room(_MEMORY_PER_BYTE * unpacked, source.path, "a workbook")
    for sheet in (archive.read(name) for name in archive.namelist() if re.fullmatch(r"xl/worksheets/\w+\.xml", name)):
        corner = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', sheet[:4096])
        if corner and column_number(corner[1].decode()) * int(corner[2]) > _MOST_CELLS:
            raise InputError(
                f"{source.path}: a sheet reaches cell {(corner[1] + corner[2]).decode()}, over {_MOST_CELLS:,} cells. "
                "Delete the stray rows and columns."
            )


def _with_errors_spelt(content: bytes) -> bytes:
    """LibreOffice saves an error in an OpenDocument cell as empty text, which for a death date would be a survivor."""
    archive, rewritten = zipfile.ZipFile(io.BytesIO(content)), io.BytesIO()
    if "content.xml" not in archive.namelist():
        return content
    cells, errors = _BLANK_ERROR.subn(b'office:string-value="#N/A"', archive.read("content.xml"))
    if not errors:
        return content
    with zipfile.ZipFile(rewritten, "w") as copy:
        for name in dict.fromkeys(archive.namelist()):
            copy.writestr(name, cells if name == "content.xml" else archive.read(name))
    return rewritten.getvalue()


def _top_lines(frame: pl.DataFrame) -> list[list[str]]:
    return [[cell or "" for cell in row] for row in frame.head(HEADER_SEARCH_LINES).rows()]


def _choose_sheet(book: fastexcel.ExcelReader, source: Source, wanted: Collection[str]) -> tuple[str, list[str]]:
    """The sheet to read, and any others with several columns that the user has not said to leave."""
    names = book.sheet_names
    if source.sheet is not None and source.sheet not in names:
        raise InputError(f"{source.path} has no sheet '{source.sheet}'. {suggestion(source.sheet, names)}")
    if source.sheet is not None or len(names) == 1:
        return source.sheet or names[0], []
    found, widths = {}, {}
    for name in names:
        lines = _top_lines(
            book.load_sheet(name, header_row=None, dtypes="string", n_rows=HEADER_SEARCH_LINES).to_polars()
        )
        if lines:
            found[name] = max(names_found(line, wanted) for line in lines)
            widths[name] = len(lines[0])
    likely = [name for name, number in found.items() if number >= min(2, max(found.values()))]
    if len(likely) > 1:
        raise InputError(f"{source.path}: several sheets could hold the data. Set `sheet` to one of {listing(likely)}.")
    chosen = likely[0] if likely else names[0]
    return chosen, [name for name, width in widths.items() if name != chosen and width > 1]


def _cells(book: fastexcel.ExcelReader, name: str) -> pl.DataFrame:
    """Every cell as text, from row 1. A column is named by its number, counted from 1."""
    sheet = book.load_sheet(name, header_row=None, dtypes="string", skip_rows=0)
    if not sheet.width:
        return pl.DataFrame()
    batch, faults = sheet.to_arrow_with_errors()
    columns = [
        column.alias(str(about.absolute_index + 1))
        for column, about in zip(pl.DataFrame(batch), sheet.selected_columns, strict=True)
    ]
    # Read as a blank, an error in place of a death date would be a survivor.
    rows: dict[int, list[int]] = {}
    for fault in faults.errors if faults else ():
        rows.setdefault(fault.offset_position[1], []).append(fault.offset_position[0])
    for place, faulty in rows.items():
        columns[place] = columns[place].scatter(faulty, "#N/A")
    return pl.DataFrame(columns)


def _read_sheet(
    book: fastexcel.ExcelReader, name: str, xml: SheetXml, source: Source, wanted: Collection[str]
) -> TextTable:
    cells, first, warnings = _cells(book, name), source.skip_lines, []
    if corners := re.fullmatch(CELL_RANGE, source.range or ""):
        left, right, first = column_number(corners[1]), column_number(corners[3]), first + int(corners[2]) - 1
        cells, last = cells.select(n for n in cells.columns if left <= int(n) <= right), int(corners[4] or cells.height)
        if last < cells.height and 2 * sum(map(bool, cells.row(last))) > cells.width:
            warnings.append(f"{source.path}: the data go on below the range {source.range}. Leave its last row open.")
        cells = cells.head(last)
    lines = _top_lines(cells[first:])
    if not any(map(any, lines)):
        raise InputError(f"{source.path}: the sheet '{name}' is empty where it is read. Check `sheet` and `range`.")
    header = _header_among(lines, wanted)
    refuse_data_above(lines[:header], cells.width, source.path, first + 1)
    body = cells[first + header + 1 :]
    table = text_table(source.path, body.get_columns(), body.height)
    is_sure = bool(names_found(lines[header], wanted))
    table = replace(table, headers=lines[header], sure_of_header=is_sure, warnings=tuple(warnings))
    table = replace(table, titles=tuple(map(tuple, lines[:header])))
    for heading, column in zip(table.headers, table.columns, strict=True):
        if fold_header(heading) in wanted:
            _refuse_half_converted(column, heading, source.path)
    if body.is_empty():
        return table
    xml.refuse_zero_results(table, first + header + 1, wanted)
    table = replace(table, warnings=(*warnings, *xml.merged_cell_warnings(table, first + header + 1, wanted)))
    load = partial(book.load_sheet, name, header_row=None, skip_rows=first + header + 1, n_rows=body.height)
    return _with_numeric_markers(_with_types(table, load, source), source, xml.counts_from_1904)


def _header_among(lines: list[list[str]], wanted: Collection[str]) -> int:
    """The first line with the most wanted names or, where none has any, the first that is wider than a title."""
    names, widths = [names_found(line, wanted) for line in lines], [sum(map(bool, line)) for line in lines]
    if any(names):
        return names.index(max(names))
    return next(number for number, width in enumerate(widths) if 2 * width > max(widths))


def _by_number(sheet: fastexcel.ExcelSheet) -> dict[str, pl.Series]:
    columns = zip(sheet.selected_columns, sheet.to_polars(), strict=True)
    return {str(about.absolute_index + 1): column for about, column in columns}


def _with_types(table: TextTable, load: Callable[..., fastexcel.ExcelSheet], source: Source) -> TextTable:
    """As text, a number keeps only nine decimals, so columns of numbers are taken again as they are stored."""
    typed, not_text = _by_number(load(schema_sample_rows=None)), None
    columns, dates, numbers = list(table.columns), set(), set()
    for place, text in enumerate(table.columns):
        stored, fractional = typed[text.name], text.str.contains(r"^-?\d+\.\d+$").fill_null(False)
        if stored.dtype.is_numeric():
            columns[place] = as_text(stored).zip_with(text.cast(pl.Float64, strict=False).is_not_null(), text)
            numbers.add(place)
        elif stored.dtype.is_temporal():
            columns[place] = text.str.strip_suffix(" 00:00:00")
            dates.add(place)
        elif fractional.any() and (source.decimal == "," or text.str.contains(",", literal=True).any()):
            not_text = not_text or _by_number(load(dtypes="boolean"))
            columns[place] = without_point(text, not_text[text.name].is_not_null())
        else:
            # A stored date has to equal the same one as text, in a filter or a level.
            columns[place] = text.str.replace(r"^(\d{4}-\d\d-\d\d) 00:00:00$", "$1")
    return replace(table, columns=columns, stored_dates=frozenset(dates), stored_numbers=frozenset(numbers))


def _with_numeric_markers(table: TextTable, source: Source, counts_from_1904: bool) -> TextTable:
    """A cell formatted as a date still holds a number, such as 0, and `none_markers` may name that number."""
    columns = list(table.columns)
    for place, header in enumerate(map(fold_header, table.headers)):
        markers = [
            marker.strip()
            for field, declared in source.none_markers.items()
            if field == EVERY_FIELD or [header] == [fold_header(name) for name in source.headers_of(field)]
            for marker in declared
        ]
        for marker in markers:
            if number := re.fullmatch(r"(-?\d{1,6}|[12]\d{6})(\.0+)?", marker):
                shown = _shown_as_date(int(number[1]), counts_from_1904)
                columns[place] = columns[place].replace(dict.fromkeys(shown, marker)) if shown else columns[place]
    return replace(table, columns=columns)


def _shown_as_date(serial: int, counts_from_1904: bool) -> list[str]:
    """Excel's early dates are a day after OpenDocument's, as it counts a 29 February 1900."""
    # A marker such as 9999 is meant for another column, and is somebody's birth date in this one.
    if 0 < serial < _SERIAL_OF_2100:
        return []
    starts = [date(1904, 1, 1)] if counts_from_1904 else [date(1899, 12, 30), *[date(1899, 12, 31)] * (serial < 60)]
    days = (start.toordinal() + serial for start in starts)
    return [date.fromordinal(day).isoformat() for day in days if 1 <= day <= date.max.toordinal()]


def _refuse_half_converted(column: pl.Series, heading: str, name: str) -> None:
    """Excel in the wrong locale swaps the day and month where it can, and leaves the other dates as text."""
    days = column.filter(column.str.contains(_STORED_DATE)).str.slice(8, 2)
    parts = column.str.extract_groups(r"^\s*(\d\d?)[/.-](\d\d?)[/.-]\d\d").struct.unnest().drop_nulls().cast(pl.Int64)
    if days.len() and parts.height and (days <= "12").all() and (parts.max_horizontal() > 12).all():
        raise InputError(
            f"{name}: {heading} holds dates as text where the day is above 12, and as Excel dates elsewhere, so Excel "
            "may have swapped the day and month of those. Use the file that it was imported from."
        )
