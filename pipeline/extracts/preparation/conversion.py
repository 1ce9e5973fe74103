"""Columns of text as numbers or dates, read as their file's fields are; and any value as tidy text."""

from dataclasses import dataclass, replace

import polars as pl

from pipeline.core.conditions import DATE, NUMBER
from pipeline.extracts.fields import Fields
from pipeline.extracts.parsing.dates import parse_dates
from pipeline.extracts.parsing.numbers import parse_numbers
from pipeline.settings.sources import DATE_FIELDS

_SIGNIFICANT_FIGURES = 12


@dataclass(frozen=True)
class Converted:
    """Text as numbers or dates."""

    values: pl.Series
    unread: pl.Series
    """Whether the text is neither blank nor such a value."""


def read_as(fields: Fields, name: str, kind: str) -> Converted:
    """A file's column, with the file's decimal mark, date format and markers."""
    apart = replace(fields, warnings=[], marked={}, scope=f", for {name}")
    if kind == NUMBER:
        values = parse_numbers(apart, name, thousands=True)
    else:
        # The file's other dates help to show whether the day or the month comes first.
        names = dict.fromkeys([name, *(other for other in DATE_FIELDS if other in fields)])
        values = parse_dates(apart, list(names), fields.source.date_format)[name]
    fields.warnings.extend(warning for warning in apart.warnings if warning not in fields.warnings)
    return Converted(values, values.is_null() & apart.value(name).is_not_null())


def cast_as(text: pl.Series, kind: str) -> Converted:
    """Text that no file holds, such as a derived column's: plain numbers and ISO dates."""
    values = text.str.to_date("%Y-%m-%d", strict=False) if kind == DATE else text.cast(pl.Float64, strict=False)
    return Converted(values, values.is_null() & text.is_not_null())


def as_tidy_text(values: pl.Series) -> pl.Series:
    """Whole numbers without a point, others without rounding errors, dates as ISO, and null for a blank."""
    value = pl.first()
    if values.dtype.is_float() or values.dtype.is_decimal():
        number = value.cast(pl.Float64)
        rounded = pl.when(number == number.round()).then(number).otherwise(number.round_sig_figs(_SIGNIFICANT_FIGURES))
        text = rounded.cast(pl.String).str.strip_suffix(".0").replace("-0", "0")
        value = pl.when(number.is_finite()).then(text)
    elif values.dtype == pl.Datetime:
        value = value.cast(pl.Date)
    return values.to_frame().select(value.cast(pl.String).str.strip_chars().replace("", None)).to_series()
