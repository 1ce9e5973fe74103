"""The report as an Excel workbook: a summary, contents, and a sheet for each aggregate table."""

import io
from collections.abc import Sequence
from typing import Any

import polars as pl
import xlsxwriter  # type: ignore[import-untyped]

from pipeline.report.basis import flat_settings
from pipeline.report.headlines import changes, headlines
from pipeline.report.results import AGGREGATES, Results
from pipeline.report.summary import kind_of, long_date, scope
from pipeline.store.spreadsheet import write_cell
from pipeline.store.versions import Version
from pipeline.tables.base import declared_columns

SHEET_ROWS = 1_048_576
_HEADER_ROWS = 4
_LONGEST_NAME = 31
_ACCENT, _SOFT = "#0B4F7C", "#5B6875"
_HEADER = {"bold": True, "font_color": "#FFFFFF", "bg_color": _ACCENT}
_STYLES: dict[str, dict[str, Any]] = {
    "title": {"bold": True, "font_size": 14, "font_color": _ACCENT},
    "heading": {"bold": True, "font_color": _ACCENT},
    "note": {"font_color": _SOFT},
    "description": {"font_color": _SOFT, "font_size": 9, "text_wrap": True, "valign": "bottom"},
    "header": _HEADER,
    "number header": _HEADER | {"align": "right", "indent": 2},
    "link": {"font_color": _ACCENT, "underline": 1},
    "paragraph": {"text_wrap": True, "valign": "top"},
    "text": {"num_format": "@"},
    "cell": {"num_format": "@", "align": "left", "indent": 1},
    "name": {"num_format": "@", "align": "right"},
    "count": {"num_format": "#,##0"},
    "whole": {"num_format": "0"},
    "rate": {"num_format": "#,##0.00"},
    "fine": {"num_format": "#,##0.0000"},
    "small": {"num_format": "0.000000"},
    "tiny": {"num_format": "0.000E+00"},
    "ratio": {"num_format": "0.0%"},
    "interest": {"num_format": "0.00#%"},
}
_RATIOS = ("ratio", "blended_ratio", "actual_over_implied")


class _Sheet:
    """A worksheet written from the top down, in which text is never a formula, a link or a number."""

    def __init__(self, book: xlsxwriter.Workbook, styles: dict[str, Any], name: str, widths: Sequence[int]) -> None:
        self.sheet, self.styles, self.row = book.add_worksheet(name), styles, 0
        self.sheet.set_landscape()
        self.sheet.fit_to_pages(1, 0)
        for column, width in enumerate(widths):
            self.sheet.set_column(column, column, width)

    def add(self, values: Sequence[Any] = (), styles: str | Sequence[str] = "text") -> None:
        for column, value in enumerate(values):
            style = self.styles[styles if isinstance(styles, str) else styles[column]]
            write_cell(self.sheet, self.row, column, value, style)
        self.row += 1


def report_workbook(version: Version, previous: Version | None) -> bytes:
    """The content of an .xlsx file. Its numbers are the stored ones, rounded only for display."""
    results, content = Results(version), io.BytesIO()
    with xlsxwriter.Workbook(content, {"constant_memory": True, "use_zip64": True}) as book:
        book.set_properties({"title": version.manifest.name, "created": version.manifest.created_at})
        styles = {name: book.add_format(style) for name, style in _STYLES.items()}
        _summary(_Sheet(book, styles, "Summary", [44, 16, 16, 40]), results, Results(previous) if previous else None)
        contents = _Sheet(book, styles, "Contents", [28, 11, 110, 68])
        contents.add(["Table", "Rows", "What it holds", "SHA-256 of the stored table"], "header")
        contents.sheet.freeze_panes(1, 0)
        _basis(_Sheet(book, styles, "Basis", [44, 70, 12]), results)
        for name in (name for name in AGGREGATES if name in version.manifest.tables):
            table, size = results.table(name), SHEET_ROWS - _HEADER_ROWS
            for number, start in enumerate(range(0, max(table.height, 1), size), 1):
                suffix = f" ({number})" * (number > 1)
                title, rows = name[: _LONGEST_NAME - len(suffix)] + suffix, table.slice(start, size)
                widths = [_width(column) for column in rows]
                _table(_Sheet(book, styles, title, widths), name, rows, widths)
                contents.sheet.write_url(contents.row, 0, f"internal:'{title}'!A1", styles["link"], title)
                record = [None, rows.height, _grain(name), version.manifest.tables[name].sha256]
                contents.add(record, ["text", "count", "cell", "note"])
    return content.getvalue()


def _summary(sheet: _Sheet, results: Results, previous: Results | None) -> None:
    manifest = results.manifest
    sheet.sheet.hide_gridlines(2)
    sheet.add([f"{manifest.name}, version {manifest.version}"], "title")
    sheet.add([f"{kind_of(results)}, {long_date(manifest.created_at)}. {scope(results)}"], "note")
    sheet.add()
    moved, causes = changes(results, previous) if previous else ([], [])
    earlier = {now.name: "new" if then.value is None else then.value for then, now in moved}
    sheet.add(["Figure", "Value", "Before" if moved else " ", "Note"], ["header", *["number header"] * 2, "header"])
    for figure in (
        *headlines(results),
        *(now._replace(detail="gone", cautions=()) for _, now in moved if now.value is None),
    ):
        note = "; ".join([figure.detail, *figure.cautions])
        sheet.add(
            [figure.name, figure.value, earlier.get(figure.name), note], ["text", figure.kind, figure.kind, "cell"]
        )
    since = f"Since version {previous.manifest.version}" if previous else ""
    for heading, lines in ((since, causes), ("Warnings", manifest.warnings or ["The run raised none."])):
        if lines:
            sheet.add()
            sheet.add([heading], "heading")
        for line in lines:
            sheet.sheet.set_row(sheet.row, 15 * (1 + len(line) // 115))
            sheet.sheet.merge_range(sheet.row, 0, sheet.row, 3, "", sheet.styles["paragraph"])
            sheet.add([line], "paragraph")


def _basis(sheet: _Sheet, results: Results) -> None:
    code = results.manifest.code
    sheet.add(["File", "SHA-256", "Rows"], "header")
    for file in results.files:
        sheet.add([file.source, file.sha256, file.rows], ["text", "text", "count"])
    for header, pairs in (
        (["Code", "Version"], [("lifestudy", code.version), ("source hash", code.sha256), *code.libraries.items()]),
        (["Setting", "Value"], flat_settings(results.settings)),
    ):
        sheet.add()
        sheet.add([*header, " "], "header")
        for pair in pairs:
            sheet.add(pair)


def _grain(name: str) -> str:
    return " ".join((AGGREGATES[name].__doc__ or "").replace("`", "").split())


def _table(sheet: _Sheet, name: str, rows: pl.DataFrame, widths: Sequence[int]) -> None:
    declared = declared_columns(AGGREGATES[name], rows.schema)
    descriptions = [
        (declared[column].description or "").replace("`", "") if column in declared else "A factor or group"
        for column in rows.columns
    ]
    sheet.add([name], "title")
    sheet.add([_grain(name)], "note")
    lines = max(len(description) // width + 1 for description, width in zip(descriptions, widths, strict=True))
    sheet.sheet.set_row(sheet.row, 12 * lines + 6)
    sheet.add(descriptions, "description")
    sheet.add(rows.columns, ["header" if column.dtype == pl.String else "number header" for column in rows])
    sheet.sheet.freeze_panes(_HEADER_ROWS, 0)
    sheet.sheet.repeat_rows(_HEADER_ROWS - 1)
    sheet.sheet.autofilter(_HEADER_ROWS - 1, 0, _HEADER_ROWS - 1 + rows.height, rows.width - 1)
    styles = [_style(name, column) for column in rows]
    for row in rows.iter_rows():
        sheet.add(row, styles)


def _width(column: pl.Series) -> int:
    longest: Any = column.str.len_chars().max() if column.dtype == pl.String else 0
    if column.dtype.is_float():
        longest = len(f"{_sizes(column).to_numpy().max(initial=0):,.4f}")
    return min(max(len(column.name) + 5, (longest or 0) + 4, 13), 60)


def _sizes(column: pl.Series) -> pl.Series:
    return column.filter(column.is_finite() & (column != 0)).abs()


def _style(table: str, column: pl.Series) -> str:
    """A number format that shows a column's smaller values to a few digits."""
    if column.dtype.is_integer():
        return "whole" if column.name in ("year", "age", "issue_age") else "count"
    if not column.dtype.is_float():
        return "cell"
    if column.name == "p_value":
        return "small"
    if column.name == "interest":
        return "interest"
    is_interval = column.name.startswith(("lower", "upper")) and table not in ("kaplan_meier", "incidence")
    if is_interval or column.name.startswith(_RATIOS):
        return "ratio"
    small: Any = _sizes(column).quantile(0.1) or 1
    return "rate" if small >= 1 else "fine" if small >= 0.05 else "small" if small >= 1e-4 else "tiny"
