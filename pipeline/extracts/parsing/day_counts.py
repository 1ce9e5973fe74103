"""Dates written as numbers: spreadsheet and SAS serials, and decimal years."""

from collections.abc import Callable
from datetime import date

import polars as pl

from pipeline.core.timeline import day_number

_DAY_ZERO = {"excel": date(1899, 12, 30), "excel_1904": date(1904, 1, 1), "sas": date(1960, 1, 1)}
_PHANTOM_LEAP_DAY = 60
_LAST_DAY = day_number(date.max)


def counted_dates(text: pl.Series, form: str, in_every_row: Callable[[bool], bool] = bool) -> pl.Series:
    """The date that each number stands for; null for anything else.

    `in_every_row` says whether what is true of these numbers is true of the whole file.
    """
    numbers = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False).fill_nan(None).to_frame("number")
    number = pl.col("number").clip(-1e7, 1e7)
    if form == "decimal_year":
        years = numbers.select(pl.when(number.is_between(1000, 9999, "left")).then(number)).to_series()
        days = _decimal_years(years, in_every_row)
    else:
        whole = number.floor()
        if form == "excel":
            # Excel counts from 1, and counts a 29 February 1900.
            whole = pl.when(whole >= 1, whole != _PHANTOM_LEAP_DAY).then(whole + (whole < _PHANTOM_LEAP_DAY))
        days = whole + day_number(_DAY_ZERO[form])
    return numbers.select(
        pl.when(days.is_between(day_number(date.min), _LAST_DAY)).then(days).cast(pl.Int32).cast(pl.Date)
    ).to_series()


def _decimal_years(years: pl.Series, in_every_row: Callable[[bool], bool]) -> pl.Expr:
    """R's Epi writes 1970 + days / 365.25. Unless every value is such a day, the fraction is of the calendar year."""
    days = (years - 1970) * 365.25
    if in_every_row(((days - days.round()).abs() < 1e-3).all()):
        return pl.lit(days.round())
    year = pl.lit(years).floor()
    opening, closing = (pl.date(year + later, 1, 1).cast(pl.Int32) for later in (0, 1))
    # A quarter of a day allows for rounding, whether a day is written by its start or its middle.
    return (opening + (pl.lit(years) - year) * (closing - opening) + 0.25).floor()
