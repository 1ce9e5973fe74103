"""The matching of a file's columns to fields, and each field's text."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from dataclasses import field as attribute
from functools import cached_property

import polars as pl

from pipeline.core.errors import Faults, InputError
from pipeline.core.wording import count
from pipeline.extracts.parsing.decoding import decode, join_id, without_zero_decimals
from pipeline.extracts.parsing.format_inference import Choice, ChunkInference, Decide, FileInference
from pipeline.extracts.text import MISSING_LEVEL, NUMBERED_HEADER, TextTable
from pipeline.settings.base import fold_code, fold_header
from pipeline.settings.sources import EVERY_FIELD, PERSONAL_FIELDS, Extract, Source

_BLANK_WORDS = ["null", "na", "n/a", "nan", "nat", "none", "\\n", "."]
# How spreadsheets and databases write a date of 0. None of these is a real date.
_ZERO_DATE = r"^([0/.:\- ]+|(0?0[/.-](0?1|Jan)|0?1[/.-]0?0)[/.-](19)?00|1900-01-00)([ T]0?0:00(:00)?)?$|^12:00:00 AM$"
# No program writes a blank in these ways, and people have these names.
_NAMES = {"forename": ["Na", "Nan", "NAN", "Nat", "NAT"], "surname": ["Na", "Nan", "NAN", "Null"]}


@dataclass(frozen=True)
class Fields:
    """The text of each field that a file or its constants give."""

    table: TextTable
    source: Source
    positions: dict[str, int]
    """Each field's column, or the first of an id's several."""
    warnings: list[str]
    """Warnings, which parsing adds to."""
    marked: dict[str, pl.Series]
    """For each field of dates that has been parsed, where it holds a marker in another spelling."""
    inference: ChunkInference | FileInference | None = None
    """None where the table is the whole file."""
    scope: str = ""
    """Added to each topic, so that a further column's counts do not mix with those of the fields."""
    joined: dict[str, tuple[int, ...]] = attribute(default_factory=dict)
    """The columns of each id that has several."""

    def infer(self, topic: str, seen: Mapping[str, int], decide: Decide[Choice], guess: Choice) -> Choice:
        """What `decide` makes of the whole file's counts, to which these rows add `seen`. See `format_inference`.

        `decide` may warn or raise. A chunk whose counts decide nothing takes `guess` until the rest are known.
        """
        if self.inference is None:
            return decide(Counter(seen))
        file = None if self.table.files else self.table.name
        return self.inference.infer((file, topic + self.scope), seen, decide, guess)

    def total(self, topic: str, seen: Mapping[str, int]) -> Counter[str]:
        """The whole file's counts, or in a chunk just `seen`: for warnings, and errors that no other row can undo."""
        totals = [Counter(seen)]
        self.infer(topic, seen, totals.append, None)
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
        return pl.Series(field, [constant], pl.String).new_from_index(0, self.table.rows.len())

    @cached_property
    def decoded(self) -> dict[str, pl.Series]:
        """An extract's status and sex, where it gives them; null for a code that is not declared."""
        if not isinstance(self.source, Extract):
            return {}
        codes = {"status": self.source.status_codes, "sex": self.source.sex_codes}
        return {field: decode(self.text(field), codes[field]) for field in codes if field in self}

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
                self.warnings.append(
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
        """The rows of each file that a pattern matched, so that one does not decide how another is read."""
        files = []
        for file, first, last in self.table.files:
            start, stop = self.table.rows.search_sorted(pl.Series([first, last + 1]))
            table = replace(
                self.table.for_file(file),
                columns=[column[start:stop] for column in self.table.columns],
                rows=self.table.rows[start:stop] - (first - 1),
                malformed=self.table.malformed[start:stop],
            )
            files.append(replace(self, table=table, marked={}))
        return files or [self]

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
            self.warnings.append(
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
    return {fold_header(name) for header in headers for name in (header, NUMBERED_HEADER.sub(r"\1", header))}


def match_fields(table: TextTable, source: Source, fields: Iterable[str], required: Iterable[str]) -> Fields:
    """Find the column of each field, and of each `required` name, which the file must have.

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
    required = list(required)
    assigned = {position for field, position in positions.items() if field not in (*required, *joined)}
    for field in (*fields, *required):
        if field in positions or field in source.columns:
            continue
        position = table.find(field)
        if position is None or (position in assigned and field not in required):
            continue
        if field in source.constants:
            raise InputError(
                f"{table.name}: {field} is both a column of the file and a constant in the settings. "
                "Remove the constant, or rename the column."
            )
        positions[field] = position
    matched = Fields(table, source, positions, list(table.warnings), {}, joined=joined)
    for field in (name for name in required if name not in source.columns):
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
