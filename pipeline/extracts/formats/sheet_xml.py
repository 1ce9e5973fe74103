"""What a sheet of an .xlsx file says that the reader of its values passes over: formulas, and merged cells."""

import io
import posixpath
import re
import zipfile
from collections.abc import Collection
from dataclasses import dataclass
from xml.etree import ElementTree

import polars as pl

from pipeline.core.errors import InputError
from pipeline.core.wording import listing
from pipeline.extracts.text import TextTable
from pipeline.settings.base import fold_header

_UNCALCULATED = re.compile(rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>')
_RESULT = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>]*><f[^>]*(?:/>|>[^<]*</f>)<v>([^<]*)</v>')
_MERGED = re.compile(rb'<mergeCell ref="([A-Z]+)(\d+):([A-Z]+)(\d+)"')


def column_number(letters: str) -> int:
    """A is 1."""
    return sum((ord(letter) - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters.upper())))


@dataclass(frozen=True)
class SheetXml:
    """Empty for a workbook of another kind."""

    cells: bytes = b""
    awaits_calculation: bool = False
    counts_from_1904: bool = False

    def refuse_blank_results(self, path: str) -> None:
        """Stop at a formula that was never calculated."""
        if b"<f" in self.cells and (formula := _UNCALCULATED.search(self.cells)):
            raise _no_result(path, formula[1], "blank")

    def refuse_zero_results(self, table: TextTable, header_row: int, wanted: Collection[str]) -> None:
        """XlsxWriter, and so pandas and Polars, save 0 for every formula and leave Excel to calculate them."""
        results = _RESULT.findall(self.cells) if self.awaits_calculation and b"<f" in self.cells else []
        if not results or any(value != b"0" for _, _, value in results):
            return
        is_total = table.frame().select(pl.any_horizontal(pl.all().str.contains(r"(?i)total\b"))).to_series()
        used = _used_columns(table, wanted)
        for letters, row, _ in results:
            place = int(row) - header_row - 1
            if column_number(letters.decode()) in used and 0 <= place < is_total.len() and not is_total[place]:
                raise _no_result(table.name, letters + row, "0")

    def merged_cell_warnings(self, table: TextTable, header_row: int, wanted: Collection[str]) -> list[str]:
        """A merged cell shows its value beside several rows, and holds it only in the first."""
        used, last_row = _used_columns(table, wanted), header_row + table.rows.len()
        merged = [
            (left + top + b":" + right + bottom).decode()
            for left, top, right, bottom in _MERGED.findall(self.cells)
            if header_row < int(top) < min(int(bottom), last_row) and column_number(left.decode()) in used
        ]
        warning = (
            f"{table.name}: cells are merged across rows ({listing(merged, 3)}), and all but the first row of each is "
            "read as blank. Unmerge them, and fill in every row."
        )
        return [warning] if merged else []


def sheet_xml(content: bytes, name: str) -> SheetXml:
    """That of the sheet with this name, in a zipped workbook."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    if not {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= set(archive.namelist()):
        return SheetXml()
    book, links = (ElementTree.fromstring(archive.read(f"xl/{n}")) for n in ("workbook.xml", "_rels/workbook.xml.rels"))
    targets = {link.get("Id"): posixpath.join("/xl", link.get("Target", "")).lstrip("/") for link in links}
    members = [
        targets.get(value)
        for sheet in book.iterfind(".//{*}sheet")
        for key, value in sheet.items()
        if sheet.get("name") == name and key.endswith("}id")
    ]
    awaits_calculation = any(options.get("fullCalcOnLoad") in ("1", "true") for options in book.iterfind("{*}calcPr"))
    counts_from_1904 = any(options.get("date1904") in ("1", "true") for options in book.iterfind("{*}workbookPr"))
    cells = b"".join(archive.read(member) for member in archive.namelist() if member in members)
    return SheetXml(cells, awaits_calculation, counts_from_1904)


def _used_columns(table: TextTable, wanted: Collection[str]) -> set[int]:
    """A sheet's columns are named by their numbers."""
    columns = zip(table.headers, table.columns, strict=True)
    return {int(column.name) for header, column in columns if fold_header(header) in wanted}


def _no_result(path: str, cell: bytes, reading: str) -> InputError:
    return InputError(
        f"{path}: the formula in {cell.decode()} has no saved result, and would be read as {reading}. "
        "Open the workbook in Excel and save it."
    )
