"""Columns of dates that need a setting to be read, and the setting for each."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from pipeline.core.errors import Faults, InputError
from pipeline.core.wording import count, listing
from pipeline.extracts.fields import Fields
from pipeline.extracts.parsing.month_names import MONTH_NAME
from pipeline.extracts.parsing.months import MONTH_SHAPES, format_table, month_advice
from pipeline.settings.sources import EVERY_FIELD

_MARKS = "/.- "
_DAY, _END = r"\d\d?(?i:st|nd|rd|th)?", "($|[ T:])"
_DAY_OR_MONTH, _YEAR = r"(0?[1-9]|[12]\d|3[01])", r"(1[89]|2[01])\d\d"
_TWO_DIGITS = "has two-digit years"


@dataclass(frozen=True)
class _Form:
    shape: str
    cause: str
    formats: tuple[str, ...]
    """Those that it could be in."""


def _both_orders(mark: str, year: str = "%Y") -> tuple[str, str]:
    return mark.join(("%d", "%m", year)), mark.join(("%m", "%d", year))


_FORMS = (
    _Form(rf"^{_YEAR}[.,]\d+$", "holds decimal years", ("decimal_year",)),
    _Form(
        r"^[1-7]\d{4}([.,]\d+)?$",
        "holds counts of days, which do not say when they start",
        ("excel", "excel_1904", "sas"),
    ),
    *(
        _Form(
            rf"^\d\d?[{mark}]\d\d?[{mark}]\d\d{_END}", _TWO_DIGITS, (*_both_orders(mark, "%y"), f"%y{mark}%m{mark}%d")
        )
        for mark in _MARKS
    ),
    _Form(rf"^{_DAY}\W*(?i:of )?{MONTH_NAME}\W*\d\d{_END}", _TWO_DIGITS, ("%d-%b-%y",)),
    _Form(rf"^{MONTH_NAME}\W*{_DAY}\W+\d\d{_END}", _TWO_DIGITS, ("%b-%d-%y",)),
    _Form(rf"^{_DAY_OR_MONTH}[0-3]\d{_YEAR}(\.0+)?$", "has dates that end in the year", _both_orders("")),
    *(
        _Form(
            rf"^{_DAY_OR_MONTH}[{mark}]{_DAY_OR_MONTH}[{mark}]{_YEAR}{_END}",
            "has dates that do not fit its date_format",
            _both_orders(mark),
        )
        for mark in _MARKS
    ),
)


def order_advice(marks: Counter[str]) -> str:
    """The two settings for dates that end in the year, written with the commonest of the file's marks."""
    day_first, month_first = _both_orders(max(_MARKS, key=marks.__getitem__))
    return f'Set date_format = "{day_first}" or date_format = "{month_first}".'


def marks_in(texts: pl.Series) -> dict[str, bool]:
    """Which marks stand between the day and the month."""
    found = texts.str.slice(1, 2).unique()
    return {mark: bool(found.str.contains(mark, literal=True).any()) for mark in _MARKS}


def report_undeclared_forms(
    fields: Fields, texts: dict[str, pl.Series], dates: dict[str, pl.Series], declared: dict[str, str]
) -> None:
    """A column that is mostly in a form that needs a setting is a fault of the settings, and not of its rows."""
    shapes = [*MONTH_SHAPES.values(), *(form.shape for form in _FORMS)]
    needed, unread_forms, rows, is_most, filled = {}, {}, 0, False, 0
    for name, text in texts.items():
        seen = {"all": text.count(), "unread": text.count() - dates[name].count()}
        if seen["unread"]:
            unread = text.filter(dates[name].is_null()).drop_nulls().alias("text").value_counts()
            seen |= {shape: int(unread.filter(pl.col("text").str.contains(shape))["count"].sum()) for shape in shapes}
        found: list[Counter[str]] = []
        # In a chunk this is never judged, as its counts may be unlike the whole file's.
        fields.infer(f"forms of {name}", seen, found.append, None)
        for total in found:
            filled += total["all"] > 0
            month_form = max(MONTH_SHAPES, key=lambda form: total[MONTH_SHAPES[form]])
            months = total[MONTH_SHAPES[month_form]]
            given = declared.get(name, declared.get(EVERY_FIELD))
            forms = [form for form in _FORMS if 2 * total[form.shape] > total["all"] and _would_help(form, given)]
            if forms and months < total["unread"]:
                unread_forms[name] = forms[0]
            # Some dates with two-digit years look like 194003, but not most of them.
            elif 4 * months > 3 * total["unread"]:
                needed[name], rows, is_most = month_form, rows + months, is_most or 2 * months > total["all"]
    faults = Faults()
    for form in dict.fromkeys(unread_forms.values()):
        names = [name for name, other in unread_forms.items() if other is form]
        advice = _advice(form, names if len(names) < filled else [], declared)
        with faults.noted():
            others = f", as {'do' if names[2:] else 'does'} {listing(names[1:])}" if names[1:] else ""
            raise InputError(f"{fields.table.name}: {names[0]} {form.cause}{others}. {advice}")
    if needed:
        words = (
            f"{fields.table.name}: {count(rows, 'date')} in {listing(needed)} cannot be read, and may be given only "
            f"to the month. {month_advice(needed, declared)}"
        )
        with faults.noted():
            if is_most:
                raise InputError(words)
            fields.warnings.append(words)
    faults.raise_all()


def _would_help(form: _Form, given: str | None) -> bool:
    """Where the form is read already, what is left unread are dates that do not exist."""
    if given is None:
        return "date_format" not in form.cause
    return not any(given.startswith(known) for known in form.formats if "%Y" in known)


def _advice(form: _Form, only: Sequence[str], declared: Mapping[str, str]) -> str:
    """`only` are the fields to give the format, where the others are read without it."""
    settings = [format_table(dict.fromkeys(only, each), declared) if only else f'"{each}"' for each in form.formats]
    century = ", with century_start = 1930 or whichever is the earliest year that they can mean"
    return f"Set {' or '.join(f'date_format = {each}' for each in settings)}{century * (form.cause == _TWO_DIGITS)}."
