"""Which of a file's columns hold the keys and which the rates, from the lines that head them."""

import re
from dataclasses import dataclass, replace

from pipeline.core.errors import InputError
from pipeline.core.wording import listing
from pipeline.expected.published.advice import setting, where_with
from pipeline.expected.published.header import (
    AGE_ROLES,
    NUMBER,
    PREFERRED_MEASURES,
    column_headings,
    without_header_and_notes,
)
from pipeline.expected.published.headings import Heading, read_heading
from pipeline.extracts.fields import Fields, match_fields
from pipeline.extracts.text import TextTable
from pipeline.settings.base import fold_header
from pipeline.settings.expected import TableFile

RATE_FIELDS = {"qx": "probability", "rate": "rate", "mx": "central_rate", "mux": "some_force"}
_BY_POLICY_YEAR = (
    " A policy year is not an age, though. For rates by policy year alone, repeat them in a row for each issue age, "
    "under the headings Issue age, 1, 2 and so on."
)
KEY_FIELDS = ("age", "duration", "year", "sex")
_OF_MORTALITY = ("probability", "central_rate", "force", "some_force")
_NAMED_PLAINLY = ("qx", "q", "q(x)", "rate")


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
    text, below = without_header_and_notes(text, fields.positions.get("age"))
    headings = column_headings(text, below)
    free = [n for n in range(len(headings)) if n not in {fields.positions.get(name) for name in choice.columns}]
    named = next((name for name in RATE_FIELDS if name in fields and (name == "rate" or not is_scale)), None)
    if named:
        rates, across = [fields.positions[named]] if named in fields.positions else [], None
    else:
        rates, across = _rate_columns(text, headings, free, choice, bool(is_scale), bool(below))
    # An age to the right of select rates is that of the ultimate ones.
    beyond = [n for n in free if across == "duration" and rates and n > rates[0] and headings[n].role in AGE_ROLES]
    free_of_rates = [n for n in free if n not in rates and (n not in beyond or headings[n].role == "issue_age")]
    keys = _key_columns(text, headings, free_of_rates, fields, choice, across)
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
                if unused and not NUMBER.fullmatch(unused[0])
                else "The file needs a header line, with a column headed age."
            )
            + _BY_POLICY_YEAR * any(headings[n].role == "duration" for n in free)
        )
    if not named and not rates:
        raise _no_rates(text, [n for n in free if n not in fields.positions.values()], choice, bool(is_scale))
    layout = Layout(fields, headings, rates, across, named, [title for title in titles if title])
    fields.warnings.extend(_unread_columns(layout, choice))
    return layout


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
    for measure in ("improvement", "rate") if is_scale else filter(None, (wanted, *PREFERRED_MEASURES)):
        if any(headings[n].measure == measure for n in places):
            return [n for n in places if headings[n].measure in (measure, *[None] * bool(across))], across
    unnamed = (n for n in places if not headings[n].measure)
    return [n for n in unnamed if across or (headings[n].sex and not headings[n].is_unknown)], across


def _key_columns(
    text: TextTable, headings: list[Heading], free: list[int], fields: Fields, choice: TableFile, across: str | None
) -> dict[str, int]:
    def first(*roles: str) -> int | None:
        return next((n for role in roles for n in free if headings[n].role == role), None)

    def named(name: str) -> int | None:
        return next((n for n in free if fold_header(text.headers[n]) == name), None)

    ages = [named("age"), named("x"), first("age", "attained_age", "issue_age")]
    if across == "duration":
        ages.insert(0, first("issue_age"))
    keys = {"age": next((n for n in ages if n is not None), None)}
    corner = next((n for n in free if text.columns[n].count()), None)
    if keys["age"] is None and "age" not in fields and corner is not None and not text.headers[corner].strip():
        labels = text.columns[corner].drop_nulls()
        # Beside a single column of rates, numbers without a heading may be those of the rows.
        if across or not labels.str.contains(r"^\d+$").all():
            keys["year" if labels.str.contains(r"^\d{4}$").all() else "age"] = corner
    keys |= {name: named(name) for name in ("year", "duration") if name != across}
    keys["sex"] = first("sex") if named("sex") is None else named("sex")
    # A column in other words is a key only if it is needed, so that one which just dates a table is not.
    chosen = {key: values for key, values in choice.where.items() if key in fields}
    rows = text.frame().filter(replace(fields, table=text).matching(chosen)) if text.rows.len() else text.frame()
    for name, roles in (("duration", ("duration",)), ("year", ("year", "birth_year"))):
        places = {str(n) for key, n in (keys | fields.positions).items() if key in KEY_FIELDS and n is not None}
        is_needed = (
            (keys["age"] is None and "age" not in fields) or not places or rows[list(places)].is_duplicated().any()
        )
        found = first(*roles)
        is_varied = found is not None and rows[str(found)].n_unique() > 1
        is_asked = name in map(fold_header, choice.where) or (name == "year" and across and keys["age"] is None)
        if name != across and keys.get(name) is None and ((is_needed and is_varied) or is_asked):
            keys[name] = found
    if keys.get("duration") is not None and "age" not in fields:
        keys["issue_age"] = first("issue_age")
    return {name: place for name, place in keys.items() if place is not None and name not in fields}


def _no_rates(text: TextTable, places: list[int], choice: TableFile, is_scale: bool) -> InputError:
    labels = [column_label(text, n) for n in places if text.headers[n].strip() and text.columns[n].count()]
    others = [label for label in labels if not re.fullmatch(r"[ldtep] ?\(?x\)?", fold_header(label).replace("_", ""))]

    def naming(field: str) -> str:
        return setting("columns", {**choice.columns, field: others[0] if len(others) == 1 else "My Column"})

    if not others:
        remedy = "Survivors and expectancies are not read. " * bool(labels) + "Add a column of rates with that heading."
    elif is_scale and (rates := [name for name in others if read_heading(name).measure in _OF_MORTALITY]):
        remedy = (
            f"Its column '{rates[0]}' is headed as in a table of rates, which goes under `tables`. If it does hold "
            f"improvement rates, set {setting('columns', {**choice.columns, 'rate': rates[0]})}."
        )
    elif is_scale:
        remedy = f"Name the column of improvement rates, as in {naming('rate')}."
    else:
        remedy = f"For probabilities, set {naming('qx')}; for central rates, set {naming('mx')}."
    choices = f" The columns are {listing(others, 12)}." if len(others) > 1 else ""
    return InputError(f"{choice.path}: no column gives {'rate' if is_scale else 'qx'}. {remedy}{choices}")


def _unread_columns(layout: Layout, choice: TableFile) -> list[str]:
    """Warnings of columns that look like more of the same table."""
    text, headings = layout.fields.table, layout.headings
    rest = [n for n in range(len(headings)) if n not in (*layout.rates, *layout.fields.positions.values())]
    if layout.across:
        filled = (n for n in rest if headings[n].is_unknown or not text.headers[n].strip())
        unread = [n for n in filled if text.columns[n].str.contains(r"^-?\d*[.,]\d+%?$").any() and not headings[n].role]
        names = listing(repr(text.headers[n].strip()) for n in unread if not headings[n].measure)
        remedy = f"If any holds rates, head it with just its {layout.across}."
        warnings = [f"{text.name}: these columns of numbers are not read: {names}. {remedy}"] * bool(names)
        empty = listing(layout.label(n) for n in layout.rates if not text.columns[n].count())
        return warnings + [f"{text.name}: these columns are empty: {empty}. Fill or remove them."] * bool(empty)
    if not (layout.named and layout.rates):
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
