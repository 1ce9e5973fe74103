"""Everything that a name in an expression can mean, for one chunk: an added column, a field or a file's column."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import cache, partial

import polars as pl

from pipeline.core.conditions import DATE, NUMBER
from pipeline.core.errors import InputError
from pipeline.extracts.fields import Fields
from pipeline.extracts.preparation.conversion import Converted, cast_as, read_as
from pipeline.extracts.preparation.fields import field_values
from pipeline.settings.base import fold_header
from pipeline.settings.sources import AS_AT, PERSONAL_FIELDS, RATING_FIELDS, Extract

_OUTCOMES = ("status", "cause", "exit_date", "death_date", "exit_age", "duration", "death_duration")
_CODED = ("sex", "status")


@dataclass(frozen=True)
class Column:
    """A value for each row, and what it was made from."""

    values: pl.Series
    convert: Callable[[str], Converted] | None = None
    """For text, how it is read as a number or a date."""
    field_name: str | None = None
    """The field that it is, if it is one."""
    outcomes: frozenset[str] = frozenset()
    """The fields that it reads which tell how or when a policy ended."""
    personal: tuple[tuple[str, pl.Series], ...] = ()
    """The personal fields that it reads, with their values."""
    literals: str = ""
    """The quoted text of the expressions that made it."""


def plain_column(values: pl.Series) -> Column:
    """One that no file holds as it is."""
    return Column(values, partial(cast_as, values) if values.dtype == pl.String else None)


@dataclass
class ExtractColumns:
    """The fields and other columns of one chunk. Names ignore case, and the choice of spaces or underscores."""

    rows: pl.DataFrame
    fields: Fields
    extract: Extract
    source: str
    optional_fields: Collection[str]
    """Those that are read from this extract. Any other column of such a name is the user's own."""
    _found: dict[str, Column] = field(default_factory=dict)

    def get(self, name: str, others: Collection[str]) -> Column:
        """The column of this name. A `ValueError` says that there is none, and offers `others` too."""
        if name not in self._found:
            self._found[name] = self._find(name, others)
        return self._found[name]

    def _find(self, name: str, others: Collection[str]) -> Column:
        fields, folded = self.fields, fold_header(name)
        if self._has_field(folded):
            return self._field(folded)
        declared = (*fields.source.columns, *fields.source.constants)
        if mapped := next((key for key in declared if fold_header(key) == folded), None):
            return self._text(fields, mapped)
        if (position := fields.table.find(name)) is not None:
            return self._text(replace(fields, positions=fields.positions | {name: position}), name)
        if folded == "source":
            return Column(pl.repeat(self.source, self.rows.height, dtype=pl.String, eager=True), field_name=folded)
        if folded == AS_AT and (self.extract.as_at or self.extract.as_at_in_name):
            return Column(self.rows[AS_AT].cast(pl.Date))
        known = [*filter(self._has_field, field_values()), *declared, *others]
        hint = replace(fields.table, headers=[*known, *fields.table.headers]).hint(name)
        raise ValueError(
            f"{fields.table.name} has no field or column '{name}'. {hint} Text goes in single quotes. If this "
            "extract calls it something else, or lacks it, give it under the extract's `columns` or `constants`."
        )

    def _has_field(self, name: str) -> bool:
        fields = self.fields
        if name in ("exit_date", "death_date"):
            return "entry_date" in fields or "birth_date" in fields
        # Beside a birth date an issue age may go unread, so it is taken as any other column is.
        is_read = name in fields and (name != "issue_age" or "birth_date" not in fields)
        return name in field_values() and (is_read or name in ("status", "entry_age", "exit_age"))

    def _field(self, name: str) -> Column:
        values = self.rows.select(field_values()[name]).to_series()
        return replace(
            Column(values) if name in _CODED else plain_column(values),
            field_name=name,
            outcomes=frozenset({name}.intersection(_OUTCOMES)),
            personal=((name, values),) if name in PERSONAL_FIELDS else (),
        )

    def _text(self, fields: Fields, name: str) -> Column:
        """A column as the file has it. If a field comes from it, it tells whatever that field does."""
        text, position = fields.text(name), fields.positions.get(name)
        behind = {key for key in self.fields.positions if position in self.fields.places(key)}
        header = set() if position is None else {fold_header(fields.table.headers[position])}

        @cache
        def convert(kind: str) -> Converted:
            # These are parsed already, and the amount is revalued.
            parsed = (key for key in sorted(behind) if (key == "amount" if kind == NUMBER else key.endswith(DATE)))
            if key := next(filter(self._has_field, parsed), None):
                values = self._field(key).values
                return Converted(values, pl.repeat(False, values.len(), eager=True))
            return read_as(fields, name, kind)

        personal = [(key, text) for key in PERSONAL_FIELDS if key in behind | header]
        personal += [(key, self._field(key).values) for key in behind if key == "birth_date"]
        outcomes = behind & {*_OUTCOMES, *(key for key in self.optional_fields if key not in RATING_FIELDS)}
        return Column(text, convert, outcomes=frozenset(outcomes), personal=tuple(personal))


def looked_up_column(matches: pl.DataFrame, number: int, header: str, keys: dict[str, Column]) -> Column:
    """A look-up's column, from its rows for a chunk. `keys` are the chunk's, by the look-up's headers."""
    text = matches[str(number)]

    def convert(kind: str) -> Converted:
        if isinstance(fault := matches.schema.get(f"{number} {kind} fault"), pl.Enum):
            raise InputError(fault.categories[0])
        return Converted(matches[f"{number} {kind}"], matches[f"{number} no {kind}"].fill_null(False))

    folded = fold_header(header)
    personal = [pair for key in keys.values() for pair in key.personal]
    personal += [(folded, text)] if folded in PERSONAL_FIELDS else []
    outcomes = frozenset(name for key in keys.values() for name in key.outcomes)
    return Column(text, convert, outcomes=outcomes, personal=tuple(personal))
