"""Which of a file's columns hold the keys and which the rates, from the lines that head them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import polars as pl

from pipeline.core.errors import InputError
from pipeline.core.wording import listing
from pipeline.expected.published.advice import setting, where_with
from pipeline.expected.published.headings import Heading, read_heading
from pipeline.extracts.fields import Fields, match_fields
from pipeline.extracts.parsing.age_ranges import age_range
from pipeline.extracts.text import TextTable
from pipeline.settings.base import fold_header
from pipeline.settings.expected import TableFile

RATE_FIELDS = {"qx": "probability", "rate": "rate", "mx": "central_rate", "mux": "some_force"}
KEY_FIELDS = ("age", "duration", "year", "sex")
AGE_ROLES = ("age", "issue_age", "attained_age")
_NAMED_PLAINLY = ("qx", "q", "q(x)", "rate")
_PREFERRED = ("probability", "rate", "improvement", "central_rate", "force", "some_force")
_MOST_HEADER_LINES = 3
_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)? ?[%‰]?")
_WHOLE = re.compile(r"\d+([.,]0+)?")


@dataclass(frozen=True)
class Layout:
    """A file's rows, less the further lines of its header and the notes below it, and what its columns are."""

    fields: Fields
    """The keys that have a column or a constant."""
    headings: list[Heading]
    rates: list[int]
    """The columns of rates; none if a constant gives the rate."""
    across: str | None
    """`year`, `duration` or `age`, if that runs across the columns."""
    named: str | None
    """The field under which the settings give the rates."""
    titles: list[str]

    def label(self, place: int) -> str:
        """A column as `columns` would name it."""
        return column_label(self.fields.table, place)

    def age_column(self, place: int) -> int | None:
        """Tables side by side may each have their own ages, to the left of their rates."""
        first = self.fields.positions.get("age")
        if first is None or "age" in self.fields.source.columns:
            return first
        role = self.headings[first].role
        return max((n for n in range(place) if role and self.headings[n].role == role), default=first)


def column_label(text: TextTable, place: int) -> str:
    """A column's heading, numbered if there are several like it."""
    folded = [fold_header(header) for header in text.headers]
    number = f" ({folded[: place + 1].count(folded[place])})" if folded.count(folded[place]) > 1 else ""
    return text.headers[place].strip() + number


def find_layout(text: TextTable, choice: TableFile, is_scale: bool | None) -> Layout:
    """What the settings name takes precedence, then a column named as its field, then what the headings say."""
    where = [key for key in choice.where if fold_header(key) not in KEY_FIELDS or key in choice.columns]
    fields = match_fields(text, choice, choice.constants, where)
    text, below = _without_header_and_notes(text, fields.positions.get("age"))
    headings = _headings(text, below)
    free = [n for n in range(len(headings)) if n not in {fields.positions.get(name) for name in choice.columns}]
    named = next((name for name in RATE_FIELDS if name in fields and (name == "rate" or not is_scale)), None)
    if named:
        rates, across = [fields.positions[named]] if named in fields.positions else [], None
    else:
        rates, across = _rate_columns(text, headings, free, choice, bool(is_scale), bool(below))
    keys = _key_columns(text, headings, [n for n in free if n not in rates], fields, across)
    if across == "duration" and "age" not in keys and "age" not in fields and "year" in keys:
        across = "age"
    titles = [" ".join(filter(None, line)).strip() for line in text.titles]
    fields = replace(fields, table=text, positions={**keys, **fields.positions})
    if "age" not in fields and across != "age":
        unused = [column_label(text, n) for n in free if n not in rates and text.headers[n].strip()]
        raise InputError(
            f"{choice.path}: no column gives age. "
            + (
                f"Name it, as in {setting('columns', {**choice.columns, 'age': unused[0]})}. The columns are "
                f"{listing(unused, 12)}."
                if unused and not _NUMBER.fullmatch(unused[0])
                else "The file needs a header line, with a column headed age."
            )
        )
    if not named and not rates:
        raise _no_rates(text, [n for n in free if n not in fields.positions.values()], choice, bool(is_scale))
    layout = Layout(fields, headings, rates, across, named, [title for title in titles if title])
    fields.warnings.extend(_unread_columns(layout))
    return layout


def _without_header_and_notes(text: TextTable, ages: int | None) -> tuple[TextTable, list[list[str]]]:
    """The rows of the table, and the lines of its header that follow the first."""
    if ages is None:
        headed = (n for n, header in enumerate(text.headers) if read_heading(header).role in AGE_ROLES)
        ages = next(headed, next((n for n, column in enumerate(text.columns) if column.count()), 0))
    frame, below, stop = text.frame(), [], text.rows.len()

    def numbers(row: int) -> list[str]:
        return [cell for cell in frame.row(row) if cell and _NUMBER.fullmatch(cell)]

    def has_key(row: int) -> bool:
        cell = frame.item(row, ages) or ""
        return bool(_NUMBER.fullmatch(cell) or age_range(cell))

    for row in range(min(_MOST_HEADER_LINES, stop - 1)):
        if has_key(row) or not all(map(_WHOLE.fullmatch, numbers(row))):
            break
        below.append([cell or "" for cell in frame.row(row)])
    while stop > len(below) + 1 and not has_key(stop - 1) and not numbers(stop - 1):
        stop -= 1
    # A table that was printed repeats its header on each page.
    is_header = pl.all_horizontal(
        pl.col(name).fill_null("") == header.strip() for name, header in zip(frame.columns, text.headers, strict=True)
    )
    kept = frame.select(pl.int_range(pl.len()).is_between(len(below), stop - 1) & ~is_header).to_series()
    return text.where(kept), below


def _headings(text: TextTable, below: list[list[str]]) -> list[Heading]:
    """Each column's own cells, and those that span it from the left, as a merged cell does."""
    width = len(text.headers)
    above = [list(line) for line in text.titles if any(line[1:]) and text.delimiter != " "][-2:]
    cells = [[*line, *[""] * width][:width] for line in (*above, text.headers, *below)]
    lines = [[read_heading(cell) for cell in line] for line in cells]
    own, headings = lines[len(above) :], []
    spans = [_spanning(line) for line in lines[:-1]]
    for place in range(width):
        said = [line[place] for line in reversed(own) if line[place] != Heading()]
        said = said or [line[place] for line in lines[len(above) - 1 : len(above)]]
        heading = reduce(Heading.over, said, Heading())
        if heading.is_across or heading.measure:
            heading = replace(heading, role=None)
        if heading.role == "year" and any(line[place].role == "birth_year" for line in lines):
            heading = replace(heading, role="birth_year")
        if said and not heading.role and heading != Heading():
            heading = reduce(Heading.over, (line[place] for line in reversed(spans)), heading)
        headings.append(heading)
    # Whether they are flush left or centred, two labels head the two columns of each kind in their order.
    for line in ([*map(read_heading, title)] for title in (*text.titles[-3:], *cells[len(above) : -1])):
        sexes = [cell.sex for cell in line if cell.sex]
        for measure in _PREFERRED if sorted(sexes) == ["F", "M"] else ():
            places = [n for n, heading in enumerate(headings) if heading.measure == measure]
            for place, sex in zip(places, sexes, strict=True) if len(places) == 2 else ():
                headings[place] = replace(headings[place], sex=own[-1][place].sex or sex)
    # Without an f beside it, m may be a central rate.
    if not any(heading.sex == "F" for heading in headings):
        lone = (n for n, header in enumerate(text.headers) if fold_header(header) == "m")
        for place in lone:
            headings[place] = Heading(is_unknown=True)
    return headings


def _spanning(line: Sequence[Heading]) -> list[Heading]:
    has_both, spread, last = {"F", "M"} <= {cell.sex for cell in line}, [], Heading()
    for cell in line:
        if cell != Heading():
            last = Heading(measure=cell.measure, sex=cell.sex if has_both else None, unit=cell.unit, year=cell.year)
        spread.append(last)
    return spread


def _rate_columns(
    text: TextTable, headings: list[Heading], free: list[int], choice: TableFile, is_scale: bool, has_more_lines: bool
) -> tuple[list[int], str | None]:
    free = [n for n in free if not headings[n].role]
    has_symbols = any(headings[n].is_symbol for n in free)
    if not (has_symbols or has_more_lines or choice.measure):
        for name in ("rate",) if is_scale else _NAMED_PLAINLY:
            if len(found := [n for n in free if fold_header(text.headers[n]) == name]) == 1:
                headings[found[0]] = Heading(measure=headings[found[0]].measure, unit=headings[found[0]].unit)
                return found, None
    for place in (n for n in free if has_symbols and headings[n].measure and not headings[n].is_across):
        headings[place] = replace(headings[place], is_ultimate=True, listed_by="attained_age")
    years = [n for n in free if headings[n].year is not None]
    durations = [n for n in free if headings[n].is_across and n not in years]
    across = "duration" if len(durations) > 1 else "year" if years else None
    places = durations if across == "duration" else years or free
    wanted = {"force_at_age": "some_force", "force": "some_force"}.get(choice.measure or "", choice.measure)
    for measure in ("improvement", "rate") if is_scale else filter(None, (wanted, *_PREFERRED)):
        if any(headings[n].measure == measure for n in places):
            return [n for n in places if headings[n].measure in (measure, *[None] * bool(across))], across
    unnamed = (n for n in places if not headings[n].measure)
    return [n for n in unnamed if across or (headings[n].sex and not headings[n].is_unknown)], across


def _key_columns(
    text: TextTable, headings: list[Heading], free: list[int], fields: Fields, across: str | None
) -> dict[str, int]:
    def first(*roles: str) -> int | None:
        return next((n for role in roles for n in free if headings[n].role == role), None)

    def named(name: str) -> int | None:
        return next((n for n in free if fold_header(text.headers[n]) == name), None)

    ages = (named("age"), named("x"), first("age", "attained_age", "issue_age"))
    if across == "duration":
        ages = (first("issue_age"), *ages)
    keys = {"age": next((n for n in ages if n is not None), None)}
    corner = next((n for n in free if text.columns[n].count()), None)
    if keys["age"] is None and "age" not in fields and corner is not None and not text.headers[corner].strip():
        labels = text.columns[corner].drop_nulls()
        # Beside a single column of rates, numbers without a heading may be those of the rows.
        if across or not labels.str.contains(r"^\d+$").all():
            keys["year" if labels.str.contains(r"^\d{4}$").all() else "age"] = corner
    place = fields.positions.get("age", keys["age"])
    # A column in other words is a key only if it is needed, so that one which just dates a table is not.
    is_needed = place is None or text.columns[place].drop_nulls().is_duplicated().any()
    asked = {fold_header(key) for key in fields.source.where} if isinstance(fields.source, TableFile) else set()
    for name, roles in (("year", ("year", "birth_year")), ("duration", ("duration",)), ("sex", ("sex",))):
        found = named(name)
        if found is None and (is_needed or name in asked):
            found = first(*roles)
        if found is not None and name != across:
            keys[name] = found
    if "duration" in keys and "age" not in fields:
        keys["issue_age"] = first("issue_age")
    return {name: place for name, place in keys.items() if place is not None and name not in fields}


def _no_rates(text: TextTable, places: list[int], choice: TableFile, is_scale: bool) -> InputError:
    labels = [column_label(text, n) for n in places if text.headers[n].strip() and text.columns[n].count()]
    others = [label for label in labels if not re.fullmatch(r"[ldtep] ?\(?x\)?", fold_header(label).replace("_", ""))]

    def naming(field: str) -> str:
        return setting("columns", {**choice.columns, field: others[0] if len(others) == 1 else "My Column"})

    if not others:
        remedy = "Survivors and expectancies are not read. " * bool(labels) + "Add a column of rates with that heading."
    elif is_scale:
        remedy = f"Name the column of improvement rates, as in {naming('rate')}."
    else:
        remedy = f"For probabilities, set {naming('qx')}; for central rates, set {naming('mx')}."
    choices = f" The columns are {listing(others, 12)}." if len(others) > 1 else ""
    return InputError(f"{choice.path}: no column gives {'rate' if is_scale else 'qx'}. {remedy}{choices}")


def _unread_columns(layout: Layout) -> list[str]:
    """Warnings of columns that look like more of the same table."""
    text, headings, choice = layout.fields.table, layout.headings, layout.fields.source
    rest = [n for n in range(len(headings)) if n not in (*layout.rates, *layout.fields.positions.values())]
    if layout.across:
        filled = (n for n in rest if headings[n].is_unknown or not text.headers[n].strip())
        unread = [n for n in filled if text.columns[n].str.contains(r"^-?\d*[.,]\d+%?$").any() and not headings[n].role]
        names = listing(repr(text.headers[n].strip()) for n in unread if not headings[n].measure)
        remedy = f"If any holds rates, head it with just its {layout.across}."
        return [f"{text.name}: these columns of numbers are not read: {names}. {remedy}"] if names else []
    if not (layout.named and layout.rates and isinstance(choice, TableFile)):
        return []
    chosen, others = headings[layout.rates[0]], [headings[n] for n in rest]
    opening = f"{text.name}: only the column '{layout.label(layout.rates[0])}' is read, and it serves for every"
    remedy = f"To read them all, remove {layout.named} from `columns`."
    if chosen.year and (years := sorted({other.year for other in others if other.year} - {chosen.year})):
        return [
            f"{opening} year, though the file also has {listing(years, 4)}. {remedy} To confirm the one year, remove "
            f"it and set {where_with(choice, year=chosen.year)}."
        ]
    if chosen.number is not None and not chosen.is_ultimate and any(other.is_across for other in others):
        return [f"{opening} duration, though the file has others. {remedy}"]
    return []
