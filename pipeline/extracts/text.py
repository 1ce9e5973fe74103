"""A file as text, and the matching of its columns to fields."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from dataclasses import field as attribute
from typing import Any

import polars as pl

from pipeline.core.errors import Faults, InputError
from pipeline.core.wording import count, suggestion
from pipeline.extracts.parsing.decoding import decode, without_zero_decimals
from pipeline.extracts.parsing.format_inference import Choice, Evidence, Judge
from pipeline.extracts.parsing.joined_ids import join_id
from pipeline.settings.base import fold_code, fold_header
from pipeline.settings.sources import EVERY_FIELD, PERSONAL_FIELDS, Extract, Source

MISSING_LEVEL = "(missing)"
_NUMBERED = re.compile(r"(.+) \(([1-9][0-9]*)\)")
_ALL_THERE_IS = Evidence()
_BLANK_WORDS = ["null", "na", "n/a", "nan", "nat", "none", "\\n", "."]
# How spreadsheets and databases write a date of 0. None of these is a real date.
_ZERO_DATE = r"^([0/.:\- ]+|(0?0[/.-](0?1|Jan)|0?1[/.-]0?0)[/.-](19)?00|1900-01-00)([ T]0?0:00(:00)?)?$|^12:00:00 AM$"
# No program writes a blank in these ways, and people have these names.
_NAMES = {"forename": ["Na", "Nan", "NAN", "Nat", "NAT"], "surname": ["Na", "Nan", "NAN", "Null"]}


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
    doubts: tuple[str, ...] = ()
    """Warnings from reading."""
    files: tuple[tuple["TextTable", int, int], ...] = ()
    """For a pattern, each file's table without rows, and the numbers of its first and last rows."""

    def without_blank_rows(self) -> "TextTable":
        """The rows that hold anything."""
        if not all(column.has_nulls() for column in self.columns):
            return self
        return self.where(self.frame().select(pl.any_horizontal(pl.all().is_not_null())).to_series())

    def where(self, kept: pl.Series) -> "TextTable":
        """The rows that a mask keeps."""
        columns = self.frame().filter(kept).get_columns()
        return replace(self, columns=columns, rows=self.rows.filter(kept), malformed=self.malformed.filter(kept))

    def row_hashes(self) -> pl.Series:
        """What tells apart rows that differ only in unused columns, or in the spelling of a value."""
        return self.frame().with_columns(malformed=self.malformed).hash_rows()

    def as_part(self, own: "TextTable") -> "TextTable":
        """A pattern's table under the name and stored types of one of its files."""
        return replace(self, name=own.name, stored_dates=own.stored_dates, stored_numbers=own.stored_numbers, files=())

    def find(self, header: str) -> int | None:
        """The position of the column with this name; failing that, ignoring case and spacing.

        Of several columns named qx, the second is `qx (2)`.
        """
        found = [index for index, name in enumerate(self.headers) if name.strip() == header] or [
            index for index, name in enumerate(self.headers) if fold_header(name) == fold_header(header)
        ]
        if not found and (numbered := _NUMBERED.fullmatch(header)):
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
        columns=[pl.concat(own) for own in zip(*(table.columns for table in tables), strict=True)],
        rows=pl.concat(table.rows for table in tables),
        malformed=pl.concat(table.malformed for table in tables),
    )


@dataclass(frozen=True)
class Fields:
    """The text of each field that a file or its constants give."""

    table: TextTable
    source: Source
    positions: dict[str, int]
    """Each field's column, or the first of an id's several."""
    doubts: list[str]
    """Warnings, which parsing adds to."""
    marked: dict[str, pl.Series]
    """For each field of dates that has been parsed, where it holds a marker in another spelling."""
    evidence: Evidence = _ALL_THERE_IS
    joined: dict[str, tuple[int, ...]] = attribute(default_factory=dict)
    """The columns of each id that has several."""

    def settle(self, matter: str, seen: Mapping[str, int], judge: Judge[Choice], guess: Choice) -> Choice:
        """What `judge` makes of the whole file's counts, to which these rows add `seen`. See `evidence`."""
        return self.evidence.settle(None if self.table.files else self.table.name, matter, seen, judge, guess)

    def total(self, matter: str, seen: Mapping[str, int]) -> Counter[str]:
        """The whole file's counts, or in a block its own: for warnings, and for faults that no other row can undo."""
        totals = [Counter(seen)]
        self.settle(matter, seen, totals.append, None)
        return totals[-1]

    def __contains__(self, field: str) -> bool:
        return field in self.positions or field in self.source.constants

    def text(self, field: str) -> pl.Series:
        """The field's text; all null if it is not given."""
        if field in self.joined:
            return self._joined_id(field)
        if field in self.positions:
            return self.table.columns[self.positions[field]].alias(field)
        constant = self.source.constants.get(field, "").strip() or None
        return pl.repeat(constant, self.table.rows.len(), dtype=pl.String, eager=True).alias(field)

    def places(self, field: str) -> tuple[int, ...]:
        """The positions of all the columns that give a field."""
        return self.joined.get(field) or ((self.positions[field],) if field in self.positions else ())

    def _joined_id(self, field: str) -> pl.Series:
        """A policy id is blank if all its columns are. An id that merges lives is blank if any is."""
        parts, blanks = [], []
        for place in self.joined[field]:
            part = without_zero_decimals(_without_blank_words(self.table.columns[place], field))
            if place == self.positions.get("sex") and isinstance(self.source, Extract):
                # A sex identifies nobody, and one file's `m` is another's `Male`.
                part = decode(part, self.source.sex_codes).fill_null(part)
            else:
                blanks.append(part.is_null() | self._is_marker(part, field))
            parts.append(part)
        is_blank = pl.select(pl.all_horizontal(blanks or False)).to_series()
        if field in ("client_id", "national_id") and blanks:
            is_partial = pl.select(pl.any_horizontal(blanks)).to_series() & ~is_blank
            if rows := self.total(f"partial {field}", {"rows": int(is_partial.sum())})["rows"]:
                self.doubts.append(
                    f"{self.table.name}: {field} is blank in some of its columns on {count(rows, 'row')}, and so "
                    "matches no other policy. If such an id is whole, fill in those columns."
                )
            is_blank |= is_partial
        return pl.select(pl.when(~is_blank).then(join_id(parts)).alias(field)).to_series()

    def refuse_personal(self, published: Iterable[str]) -> None:
        """Stop if a field whose values appear in results takes them from a personal column."""
        personal = {place: name for name in PERSONAL_FIELDS for place in self.places(name)}
        headers = map(fold_header, self.table.headers)
        personal |= {place: header for place, header in enumerate(headers) if header in PERSONAL_FIELDS}
        for name in published:
            for place in personal.keys() & self.places(name):
                raise InputError(
                    f"{self.table.name}: {name} comes from the column that holds {personal[place]}, which must not "
                    "appear in results. Use another column."
                )

    def by_file(self) -> list["Fields"]:
        """The rows of each file that a pattern matched, so that one does not settle how another is read."""
        parts = []
        for own, first, last in self.table.files:
            start, stop = self.table.rows.search_sorted(pl.Series([first, last + 1]))
            table = replace(
                self.table.as_part(own),
                columns=[column[start:stop] for column in self.table.columns],
                rows=self.table.rows[start:stop] - (first - 1),
                malformed=self.table.malformed[start:stop],
            )
            parts.append(replace(self, table=table, marked={}))
        return parts or [self]

    def value(self, field: str) -> pl.Series:
        """The text of a date, number, id or name, in which words such as NULL mean a blank."""
        text = _without_blank_words(self.text(field), field)
        if self.markers(field):
            text = text.set(self._is_marker(text, field) | self.marked.get(field, False), None)
        return text

    def _is_marker(self, text: pl.Series, field: str) -> pl.Series:
        markers = pl.Series(self.markers(field), dtype=pl.String)
        whole = without_zero_decimals(markers)
        spellings = pl.concat([markers, *(whole + ending for ending in ("", ".0", ".00", ",0", ",00"))])
        found = text.is_in(spellings.implode())
        if field.endswith("_date") and "0" in whole:
            found |= text.str.contains(_ZERO_DATE)
        return found.fill_null(False)

    def markers(self, field: str) -> list[str]:
        """The values that the settings declare to mean a blank in this field."""
        return [marker.strip() for key in (field, EVERY_FIELD) for marker in self.source.none_markers.get(key, [])]

    def matching(self, where: Mapping[str, Sequence[str]]) -> pl.Series:
        """Whether each row has one of each field's values, in any case. A value that no row has is an error."""
        chosen = pl.repeat(True, self.table.rows.len(), eager=True)
        for field, values in where.items():
            found = decode(self.text(field), {fold_code(value): fold_code(value) for value in values})
            for value in values:
                if not (found == fold_code(value)).any():
                    raise InputError(f"{self.table.name}: no row has {field} = '{value}'. Write it as the file does.")
            chosen &= found.is_not_null()
        if not chosen.any():
            raise InputError(f"{self.table.name}: no row matches all of {', '.join(where)} at once. Check the values.")
        return chosen

    def levels(self, field: str) -> pl.Series:
        """The text of a factor or group, in one Unicode form and with a level for blanks."""
        text = self.text(field).fill_null(MISSING_LEVEL)
        distinct = text.unique()
        composed = distinct.str.normalize("NFC")
        seen = self.total(f"levels of {field}", dict.fromkeys(composed, 1))
        levels = pl.Series("level", list(seen), pl.String)
        folded = (
            without_zero_decimals(levels).str.normalize("NFKC").str.to_lowercase().str.replace_all(r"[\s_]|\.$", "")
        )
        ordered = levels.to_frame().with_columns(folded=folded).sort("folded", "level")
        if (alike := ordered.filter(pl.col("folded").is_duplicated())["level"]).len():
            self.doubts.append(
                f"{self.table.name}: {field} has levels that look alike but are kept apart, such as "
                f"{alike[0]!r} and {alike[1]!r}. If they are one, correct the file."
            )
        return text if composed.equals(distinct) else text.replace_strict(distinct, composed)

    def require(self, field: str, alternative: str = "") -> None:
        """Stop unless the field is given."""
        if field not in self:
            raise InputError(
                f"{self.table.name}: no column gives {field}{alternative}. Name it under `columns`, as in "
                f'{field} = "My Column". {self.table.hint(field)}'
            )


def _without_blank_words(text: pl.Series, field: str) -> pl.Series:
    if text.count() and (short := text.filter(text.str.len_bytes() <= 4).unique()).len():
        words = short.filter(short.str.to_lowercase().is_in(_BLANK_WORDS) & ~short.is_in(_NAMES.get(field, [])))
        return text.set(text.is_in(words.implode()).fill_null(False), None) if words.len() else text
    return text


def wanted_headers(source: Source, fields: Iterable[str]) -> set[str]:
    """The folded names under which the fields would appear in a header."""
    headers = [header for field in fields for header in source.headers_of(field)]
    return {fold_header(name) for header in headers for name in (header, _NUMBERED.sub(r"\1", header))}


def match_fields(table: TextTable, source: Source, fields: Iterable[str], kept: Iterable[str]) -> Fields:
    """Find the column of each field, and of each column `kept` under its own name, which must exist.

    A column that the settings assign to one field is not also taken for another because of its name, unless
    it is only a part of an id.
    """
    places: dict[str, tuple[int, ...]] = {}
    faults = Faults()
    for field in source.columns:
        for header in source.headers_of(field):
            with faults.noted():
                position = table.find(header)
                if position is None:
                    raise InputError(f"{table.name}: there is no column '{header}' for {field}. {table.hint(header)}")
                places[field] = (*places.get(field, ()), position)
    positions = {field: found[0] for field, found in places.items()}
    joined = {field: found for field, found in places.items() if len(source.headers_of(field)) > 1}
    kept = list(kept)
    assigned = {position for field, position in positions.items() if field not in (*kept, *joined)}
    for field in (*fields, *kept):
        if field in positions or field in source.columns:
            continue
        position = table.find(field)
        if position is None or (position in assigned and field not in kept):
            continue
        if field in source.constants:
            raise InputError(
                f"{table.name}: {field} is both a column of the file and a constant in the settings. "
                "Remove the constant, or rename the column."
            )
        positions[field] = position
    matched = Fields(table, source, positions, list(table.doubts), {}, joined=joined)
    for field in (name for name in kept if name not in source.columns):
        with faults.noted():
            matched.require(field)
    faults.raise_all()
    return matched


def near_misses(fields: Fields, known: Iterable[str]) -> list[str]:
    """A warning for each field that is not given, though an unused column all but has its name."""
    used, table = {place for field in fields.positions for place in fields.places(field)}, fields.table
    # A unit in brackets is no part of the name.
    unused = {
        re.sub(r"\(.*\)|[\W_]", "", header.casefold()): header.strip()
        for place, header in enumerate(table.headers)
        if place not in used and table.sure_of_header
    }
    return [
        f"{table.name}: the column {header!r} is not used. If it is {field}, name it under `columns`."
        for field in known
        if field not in fields and (header := unused.get(field.replace("_", "")))
    ]
