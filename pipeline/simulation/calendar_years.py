"""Whole calendar years as day numbers, and who is on the books at their ends."""

from datetime import date

import polars as pl
from polars import col

from pipeline.core.errors import InputError
from pipeline.core.timeline import day_number


def check_years(first: int, last: int) -> None:
    if not 1200 <= first <= last < 9000:
        raise InputError("The first year must not come after the last, and both must be from 1200 to 8999.")


def new_year(year: int) -> int:
    return day_number(date(year, 1, 1))


def year_end(year: int) -> int:
    return day_number(date(year, 12, 31))


def in_force_at(day: int) -> pl.Expr:
    """Whether a policy is on the books at the end of a day. It is there from `known` until its `exit`, if any."""
    return (col("known") <= day) & (col("exit") > day).fill_null(True)


def left_between(after: int, through: int) -> pl.Expr:
    return col("exit").is_between(after, through, closed="right").fill_null(False)
