"""The Society of Actuaries' CSV and Excel downloads, which hold an XTbML file's fields and values as rows."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence

from pipeline.core.errors import InputError
from pipeline.expected.xtbml import Xtbml, XtbmlTable, make_table
from pipeline.settings.sources import Source

FIRST_LABEL = "table name:"
_LABELS = r"table name:|table identity:|table # ?|scaling factor:|->axisname:|->id:"
_LABEL = re.compile(rf'(?im)({_LABELS}) *"?(?:([,;\t|])|$)')
_REMEDY = 'Download it again, and leave its rows and columns as they are; or give its number, as in "soa:428".'


def rows_of_text(content: bytes, source: Source) -> list[list[str]] | None:
    """The rows of a download, or None for any other text. The Society saves it as Windows-1252."""
    marks = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
    encoding = next((name for mark, name in marks.items() if content.startswith(mark)), source.encoding)
    opening = content[:8000].decode(encoding or "utf-8-sig", errors="replace").replace("\r", "\n").replace("\xa0", " ")
    found = _LABEL.findall(opening)
    # The titles of other files may have one such label, or a name and a scaling factor.
    if len({label.casefold() for label, _ in found} - {"scaling factor:"}) < 2:
        return None
    delimiter = next((mark for _, mark in found if mark), ",")
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    try:
        lines = io.StringIO(text.lstrip("\ufeff").rstrip("\x1a"), newline=None)
        return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"{source.path}: the text is malformed ({error}). Download it again.") from None


def read_download(rows: Sequence[Sequence[str | None]], source: str) -> tuple[Xtbml, list[str]]:
    """The file as its XTbML would be read, and a warning for each table that falls short of its stated range."""
    sections: list[dict[str, list[str]]] = [{}]
    grids: list[list[tuple[int, list[str]]]] = [[]]
    # A spreadsheet may have gained blank columns at the left.
    start = min((place for row in rows for place, cell in enumerate(row) if (cell or "").strip()), default=0)
    for number, row in enumerate(rows, 1):
        cells = [(cell or "").strip() for cell in row[start:]]
        if not any(cells):
            continue
        label = " ".join(cells[0].casefold().split())
        if label.startswith("table #"):
            sections.append({})
            grids.append([])
        elif label == "row\\column" or (grids[-1] and (any(cells[1:]) or label.isdigit())):
            grids[-1].append((number, cells))
        else:
            sections[-1][label.rpartition("->")[2].rstrip(":")] = cells[1:]
    if grids[0] or len(sections) == 1:
        fault = "its first values have no line 'Table #' above them" if grids[0] else "no line starts with 'Table #'"
        raise InputError(f"{source} seems to be a download from the Society of Actuaries, but {fault}. {_REMEDY}")
    tables = []
    warnings: list[str] = []
    for place, (about, grid) in enumerate(zip(sections[1:], grids[1:], strict=True), 1):
        try:
            tables.append(table := _table(about, grid, is_first=place == 1))
        except (ValueError, OverflowError) as error:
            raise InputError(f"{source}: table {place} is malformed ({error}). {_REMEDY}") from None
        warnings += (f"{source}: table {place} {words}" for words in _shortfalls(about, grid, list(table.axes)))
    labels = ("table identity", "table name", "content type", "table description", "provider name")
    identity, name, content_type, description, provider = (_first(sections[0], label) for label in labels)
    return Xtbml(identity, name or source, content_type, description, provider, tables), warnings


def _shortfalls(about: dict[str, list[str]], grid: list[tuple[int, list[str]]], axes: list[str]) -> Iterator[str]:
    """Where the rows or the columns do not reach the ends that the table states."""
    labels = ([cells[0] for _, cells in grid[1:]], grid[0][1][1:])
    limits = (about.get(name, []) for name in ("minscalevalue", "maxscalevalue"))
    for axis, kind, texts, least, most in zip(axes, ("rows", "columns"), labels, *limits, strict=False):
        places, remedy = [int(text) for text in texts if text.isdigit()], f"If {kind} were lost, download it again."
        if places and least.isdigit() and min(places) > int(least):
            yield f"starts at {axis} {min(places)}, but says that it runs from {least}. {remedy}"
        if places and most.isdigit() and max(places) < int(most):
            yield f"stops at {axis} {max(places)}, but says that it runs to {most}. {remedy}"


def _first(section: dict[str, list[str]], label: str) -> str:
    return next(iter(section.get(label, [])), "")


def _number(cell: str, row: int) -> float:
    try:
        return float(cell.rstrip("% ").replace(",", ".")) / (100 if cell.endswith("%") else 1)
    except ValueError:
        raise ValueError(f"row {row} has '{cell}' in place of a number") from None


def _whole(cell: str, row: int) -> int:
    if (number := _number(cell, row)) % 1:
        raise ValueError(f"row {row} has '{cell}' in place of a whole number")
    return int(number)


def _table(about: dict[str, list[str]], grid: list[tuple[int, list[str]]], *, is_first: bool) -> XtbmlTable:
    if len(grid) < 2:
        raise ValueError("it has no values below a line that starts with 'Row\\Column'")
    axes = [name for name in about.get("axisname") or about.get("id", []) if name]
    columns = [_whole(cell, grid[0][0]) for cell in grid[0][1][1:] if cell]
    # An ultimate table may declare the duration at which it starts as a second axis.
    has_columns = len(columns) > 1 or (len(axes) > 1 and is_first)
    places, values = [], []
    for row, (key, *cells) in grid[1:]:
        if any(cells[len(columns) :]):
            raise ValueError(f"row {row} has more values than there are columns")
        for column, cell in zip(columns, cells, strict=False):
            if cell:
                places.append([_whole(key, row), *[column] * has_columns])
                values.append(_number(cell, row))
    scaling = _number(_first(about, "scaling factor") or "0", grid[0][0])
    return make_table(_first(about, "table description"), axes, places, values, scaling)
