"""Dates given to the month: which day each stands for, and the setting that reads them."""

from collections.abc import Mapping
from itertools import combinations

import polars as pl
from polars import col

from pipeline.core.statuses import DEATH
from pipeline.core.wording import count
from pipeline.extracts.fields import Fields
from pipeline.extracts.parsing.month_names import MONTH_NAME

_MIDDLE_DAY = 15
# A file as at June knows about the whole of June.
_LAST_DAY_FIELDS = ("as_at",)
_IN_ORDER = (
    *combinations(("birth_date", "issue_date", "entry_date", "death_date", "exit_date"), 2),
    ("incident_date", "closed_date"),
    ("incident_date", "valuation_date"),
)
_YEAR, _MONTH = r"(1[89]|2[01])\d\d", "(0?[1-9]|1[0-2])"
_NAME = f"{MONTH_NAME}[.,]?"
MONTH_SHAPES = {
    **{f"%m{mark}%Y": rf"^{_MONTH}[{mark}]{_YEAR}$" for mark in "/-. "},
    **{f"%Y{mark}%m": rf"^{_YEAR}[{mark}]{_MONTH}$" for mark in "/-"},
    **{f"%Y{mark}%m": rf"^{_YEAR}{mark.replace('.', '[.]')}(0[1-9]|1[0-2])(\.0+)?$" for mark in ("", ".", "M")},
    **{f"%B{mark}%Y": rf"(?i)^{_NAME}{mark}{_YEAR}$" for mark in ("-", " ", "/", "")},
    **{f"%B{mark}%y": rf"(?i)^{_NAME}{mark}\d\d$" for mark in ("-", " ", "")},
    "%m/%y": rf"^{_MONTH}/\d\d$",
}
"""The format that reads each usual way to write a month."""


def format_table(formats: Mapping[str, str], declared: Mapping[str, str]) -> str:
    """The value of `date_format` that gives fields these formats, beside those already declared."""
    every = {**formats, **{field: form for field, form in declared.items() if field not in formats}}
    keys = (field if field.isascii() and field.isidentifier() else f'"{field}"' for field in every)
    table = ", ".join(f'{key} = "{form}"' for key, form in zip(keys, every.values(), strict=True))
    return f"{{ {table} }}"


def month_advice(formats: Mapping[str, str], declared: Mapping[str, str]) -> str:
    """The sentence that gives the setting for dates without a day."""
    century = ", and century_start, the earliest year that two digits can mean" * ("%y" in "".join(formats.values()))
    return f"If so, set date_format = {format_table(formats, declared)}{century}."


def place_in_months(fields: Fields, dates: dict[str, pl.Series], months: dict[str, pl.Series]) -> dict[str, pl.Series]:
    """The dates, with a day chosen wherever `months` says that only the month is known.

    That is the 15th, moved no further than keeps it in order with the whole dates that fall in the same month.
    """
    given = pl.DataFrame(dates)
    whole = {name: pl.when(~months[name]).then(col(name)) if name in months else col(name) for name in dates}
    placed = dict(dates)
    for name, is_month in months.items():
        first = col(name).dt.month_start()
        day = col(name).dt.month_end() if name in _LAST_DAY_FIELDS else first + pl.duration(days=_MIDDLE_DAY - 1)
        for earlier, later in _IN_ORDER:
            if name in (earlier, later) and (other := later if name == earlier else earlier) in dates:
                binds = whole[other].dt.month_start() == first
                if (earlier, later) == ("death_date", "exit_date"):
                    binds &= _ends_in_death(fields)
                day = (pl.min_horizontal if name == earlier else pl.max_horizontal)(day, pl.when(binds).then(other))
        placed[name] = given.select(pl.when(is_month).then(day).otherwise(name).alias(name)).to_series()
        rows = fields.total(f"months of {name}", {"rows": int((is_month & dates[name].is_not_null()).sum())})["rows"]
        if rows and name not in _LAST_DAY_FIELDS:
            fields.warnings.append(
                f"{fields.table.name}: {name} is given only to the month on {count(rows, 'row')}. Each is taken as "
                "the 15th, or the nearest day that keeps the row's dates in order."
            )
    return placed


def _ends_in_death(fields: Fields) -> pl.Expr:
    """Cover that ended otherwise may well have ended before a death in the same month."""
    return pl.lit(fields.decoded["status"]).eq_missing(DEATH) if "status" in fields.decoded else pl.lit(True)
