"""The likely column for each field: by its header where the values fit, and otherwise by the values alone."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import partial

from pipeline.drafting.columns import Column
from pipeline.drafting.dates import DateReading
from pipeline.drafting.vocabulary import (
    FILE_DATES,
    HEADERS,
    OTHER_SUBJECTS,
    SEX_WORDS,
    STATUS_WORDS,
    TERMINATION_CAUSES,
)
from pipeline.settings.base import fold_header
from pipeline.settings.sources import AGE_FIELDS, DATE_FIELDS, EXTRACT_FIELDS, PERSONAL_FIELDS

# Shorter words turn up inside unrelated headers, so they count only as the whole of one or as a word in it.
_SHORTEST_PART = 7
BY_VALUES = "guessed from its values alone"
_COVER_DATES = ("entry_date", "exit_date", "death_date", "issue_date")


@dataclass(frozen=True)
class Guess:
    """A field's column, with the others that could be it."""

    column: Column
    rivals: tuple[Column, ...] = ()
    caveat: str = ""
    suffix: Column | None = None
    """The second column of an id that has two."""


def guess_fields(columns: list[Column]) -> dict[str, Guess]:
    """At most one column for each field, and one field for each column."""
    uses = Counter(fold_header(column.header) for column in columns)
    usable = [column for column in columns if column.header and uses[fold_header(column.header)] == 1]
    # A run takes a column named as its field whether or not the draft says so.
    guesses = {name: Guess(column) for column in usable if (name := fold_header(column.header)) in EXTRACT_FIELDS}
    usable = [column for column in usable if not re.search(OTHER_SUBJECTS, column.key)]
    if dated := [column for column in usable if re.fullmatch(FILE_DATES, column.key) and column.holds_dates]:
        guesses["as_at"] = Guess(dated[0], tuple(dated[1:]), "confirm that this is the day the file is made up to")
    for field in HEADERS:
        fitting = (column for column in _free(usable, guesses) if _fits(field, column))
        likeness = partial(_likeness, field)
        ranked = sorted(filter(likeness, fitting), key=likeness, reverse=True)
        if ranked and field not in guesses:
            caveat = "" if likeness(ranked[0]) == 1 else "guessed from part of its name"
            guesses[field] = Guess(ranked[0], tuple(ranked[1:]), caveat)
    if "entry_date" not in guesses and "issue_date" in guesses:
        guesses["entry_date"] = guesses.pop("issue_date")
    for field, words in (("sex", SEX_WORDS), ("status", STATUS_WORDS)):
        pattern = f"(?i)^({'|'.join(words)})$"
        found = [column for column in _free(usable, guesses) if column.holds_codes and column.mostly(pattern)]
        if found and field not in guesses:
            guesses[field] = Guess(found[0], tuple(found[1:]), BY_VALUES)
    for column in _free(usable, guesses):
        if re.fullmatch(TERMINATION_CAUSES, column.key) and _fits("status", column):
            guesses.setdefault("status", Guess(column))
    if "entry_age" not in guesses or not guesses.keys().isdisjoint(_COVER_DATES):
        _guess_dates_by_order(usable, guesses)
    return _on_one_timeline(guesses)


def personal_columns(columns: list[Column]) -> list[Column]:
    """Every column whose header suggests a personal field, chosen for it or not."""
    return [each for each in columns if "name" in each.key or any(_likeness(field, each) for field in PERSONAL_FIELDS)]


def _free(columns: list[Column], guesses: dict[str, Guess]) -> list[Column]:
    return [column for column in columns if all(guess.column is not column for guess in guesses.values())]


def _likeness(field: str, column: Column) -> float:
    """The share of the header that is a usual name for the field."""
    pattern, key = HEADERS[field], column.key
    if re.fullmatch(pattern, key):
        return 1.0
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", column.header)]
    parts = ["".join(words[start:stop]) for stop in range(len(words) + 1) for start in range(stop)]
    # Whose id, age or time it is lies in the rest of the header.
    parts = [part for part in parts if part not in ("id", "ref", "policy", "contract", "age", "time")]
    parts += [
        found[0] for found in re.finditer(pattern, key) if len(found[0]) >= _SHORTEST_PART and found[0] != "contract"
    ]
    return max((len(part) / len(key) for part in parts if re.fullmatch(pattern, part)), default=0.0)


def _fits(field: str, column: Column) -> bool:
    if field in DATE_FIELDS:
        # A header such as "Death benefit" names a date only in part.
        is_named = _likeness(field, column) == 1 or re.search("date|dob", column.key)
        if column.could_hold_counted_dates and is_named:
            return True
        if column.month_form and (is_named or not column.holds_numbers or "month" in column.key):
            return True
        return column.holds_dates or (column.values.is_empty() and field in ("exit_date", "death_date"))
    if field in (*AGE_FIELDS, "issue_age"):
        return column.holds_ages
    if field in ("sex", "status"):
        return column.holds_codes and not column.values.is_empty()
    if field == "amount":
        return column.holds_numbers and not column.holds_dates
    if field in ("policy_id", "cause") and personal_columns([column]):
        return False
    if field in ("policy_id", "client_id"):
        # Eight digits may be an id, however much they look like a date.
        is_date = column.holds_dates and not column.mostly(r"^\d+$")
        return not is_date and 20 * column.sample.n_unique() > column.sample.len() > 0
    return not column.values.is_empty()


def _guess_dates_by_order(columns: list[Column], guesses: dict[str, Guess]) -> None:
    """Birth, entry and exit come in that order, and the first two are seldom blank."""
    free = [column for column in _free(columns, guesses) if column.holds_dates and not personal_columns([column])]
    reading = DateReading({column.header: column for column in free})
    free = sorted((column for column in free if reading.dates(column).len()), key=reading.typical_day)
    for field in ("birth_date", "entry_date", "exit_date"):
        if field in guesses or (field == "exit_date" and ("death_date" in guesses or "entry_date" not in guesses)):
            continue
        if field == "birth_date" and not guesses.keys().isdisjoint(("issue_age", "entry_age")):
            continue
        if found := [column for column in free if column.is_filled or field == "exit_date"]:
            guesses[field] = Guess(found[0], tuple(found[1:]), BY_VALUES)
            free.remove(found[0])


def _on_one_timeline(guesses: dict[str, Guess]) -> dict[str, Guess]:
    """Cover is given by dates or by ages, and the settings may not name both."""
    if "entry_date" in guesses and "birth_date" not in guesses and "issue_age" not in guesses:
        if "entry_age" in guesses and guesses.keys().isdisjoint(("exit_age", "duration")):
            guesses["issue_age"] = guesses.pop("entry_age")
    elif guesses.keys().isdisjoint(("entry_date", "entry_age")) and guesses.keys() >= {"issue_age", "duration"}:
        guesses["entry_age"] = guesses.pop("issue_age")
    has_dates = "entry_date" in guesses and not guesses.keys().isdisjoint(("birth_date", "issue_age"))
    if "entry_age" in guesses and not has_dates:
        unused = [*_COVER_DATES, "as_at", "issue_age", *["duration"] * ("exit_age" in guesses)]
        # Ages need no birth date, so one whose form has to be confirmed is left out, unless a run would take it.
        birth = guesses.get("birth_date")
        if birth and birth.column.could_hold_counted_dates and fold_header(birth.column.header) != "birth_date":
            unused.append("birth_date")
    else:
        unused = [*AGE_FIELDS, *["issue_age"] * ("birth_date" in guesses)]
    return {field: guesses[field] for field in (*EXTRACT_FIELDS, "as_at") if field in guesses and field not in unused}
