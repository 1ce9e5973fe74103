"""A file as columns of text."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from pipeline.core.errors import InputError
from pipeline.core.wording import suggestion
from pipeline.settings.base import fold_header

MISSING_LEVEL = "(missing)"
NUMBERED_HEADER = re.compile(r"(.+) \(([1-9][0-9]*)\)")


@dataclass(frozen=True)
class TextTable:
    """The columns of one file, all text."""

    name: str
    headers: list[str]
    columns: list[pl.Series]
    rows: pl.Series
    """Each row's number in the file. The first below the header is 1."""
    malformed: pl.Series
    """Whether the row has more or fewer fields than the header."""
    stored_dates: frozenset[int] = frozenset()
    stored_numbers: frozenset[int] = frozenset()
    """Columns that the file stores as dates, or as numbers, whose text is therefore in the standard form."""
    sure_of_header: bool = True
    """Whether the header is known to be one, and not the first person in a file that has none."""
    delimiter: str | None = None
    warnings: tuple[str, ...] = ()
    """Warnings from reading."""
    files: tuple[tuple["TextTable", int, int], ...] = ()
    """For a pattern, each file's table without rows, and the numbers of its first and last rows."""
    titles: tuple[tuple[str, ...], ...] = ()
    """The cells of the lines above the header."""

    def without_blank_rows(self) -> "TextTable":
        """The rows that hold anything."""
        if not all(column.has_nulls() for column in self.columns):
            return self
        return self.where(self.frame().select(pl.any_horizontal(pl.all().is_not_null())).to_series())

    def where(self, mask: pl.Series) -> "TextTable":
        """The rows that a mask keeps."""
        columns = self.frame().filter(mask).get_columns()
        return replace(self, columns=columns, rows=self.rows.filter(mask), malformed=self.malformed.filter(mask))

    def row_hashes(self) -> pl.Series:
        """What tells apart rows that differ only in unused columns, or in the spelling of a value."""
        # Adding a column to the frame would make Polars copy all the others.
        return self.frame().hash_rows() ^ self.malformed.cast(pl.UInt64)

    def for_file(self, one: "TextTable") -> "TextTable":
        """A pattern's table under the name and stored types of one of its files."""
        return replace(self, name=one.name, stored_dates=one.stored_dates, stored_numbers=one.stored_numbers, files=())

    def find(self, header: str) -> int | None:
        """The position of the column with this name; failing that, ignoring case and spacing.

        Of several columns named qx, the second is `qx (2)`.
        """
        found = [index for index, name in enumerate(self.headers) if name.strip() == header] or [
            index for index, name in enumerate(self.headers) if fold_header(name) == fold_header(header)
        ]
        if not found and (numbered := NUMBERED_HEADER.fullmatch(header)):
            found = [index for index, name in enumerate(self.headers) if fold_header(name) == fold_header(numbered[1])]
            found = found[int(numbered[2]) - 1 :][:1]
        if len(found) > 1:
            raise InputError(
                f"{self.name}: {len(found)} columns are named '{header}'. Choose under `columns`, as '{header} (1)'."
            )
        return found[0] if found else None

    def hint(self, header: str) -> str:
        """The nearest column name. A first line that holds data, and so perhaps names, is not quoted."""
        datum = (
            r"^\s*(\d{6,}|\d+[-/. ]?[A-Za-z]{3,9}[-/. ]?\d+|\d+[-/.]\d+[-/.]\d+)" if self.sure_of_header else r"\d\d"
        )
        if any(re.search(datum, name) for name in self.headers):
            return "The first line may be data: the file needs a header line."
        return suggestion(header, self.headers)

    def frame(self) -> pl.DataFrame:
        """The columns, named by their positions."""
        return pl.DataFrame({str(index): column for index, column in enumerate(self.columns)})


def trimmed(frame: pl.DataFrame) -> list[pl.Series]:
    """Columns of text without padding, and with null for empty text."""
    return frame.select(pl.all().str.strip_chars().replace("", None)).get_columns()


def heading(name: str, headers: list[str], **facts: Any) -> TextTable:
    """A table without rows."""
    columns = [pl.Series(dtype=pl.String) for _ in headers]
    return TextTable(name, headers, columns, pl.Series(dtype=pl.Int64), pl.Series(dtype=pl.Boolean), **facts)


def stacked(like: TextTable, tables: Sequence[TextTable]) -> TextTable:
    """The tables' rows one below another, under the name and headers of `like`."""
    tables = tables or [heading(like.name, like.headers)]
    return replace(
        like,
        columns=[pl.concat(columns) for columns in zip(*(table.columns for table in tables), strict=True)],
        rows=pl.concat(table.rows for table in tables),
        malformed=pl.concat(table.malformed for table in tables),
    )
