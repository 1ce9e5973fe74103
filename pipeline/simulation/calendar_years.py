"""Whole calendar years as day numbers, and who is on the books at their ends."""

from dataclasses import dataclass
from datetime import date

import polars as pl
from polars import col

from pipeline.core.errors import InputError
from pipeline.core.timeline import day_number


@dataclass(frozen=True)
class History:
    """What to simulate, from the start of `first_year` to the end of `last_year`."""

    lives: int = 20_000
    """Those in force as the history starts."""
    seed: int = 1
    first_year: int = 2015
    last_year: int = 2019

    def __post_init__(self) -> None:
        if not 1200 <= self.first_year <= self.last_year < 9000:
            raise InputError("The first year must not come after the last, and both must be from 1200 to 8999.")

    def exits(self) -> dict[str, pl.Expr]:
        """`exit` and `status`, from days of `death` and `lapse`. Those who see out the last year have no exit."""
        ending = pl.min_horizontal("death", "lapse")
        status = pl.when(col("death") < col("lapse")).then(pl.lit("death")).otherwise(pl.lit("lapse"))
        has_left = pl.when(ending <= year_end(self.last_year))
        return {"exit": has_left.then(ending), "status": has_left.then(status).otherwise(pl.lit("in_force"))}


def new_year(year: int) -> int:
    return day_number(date(year, 1, 1))


def year_end(year: int) -> int:
    return day_number(date(year, 12, 31))


def in_force_at(day: int) -> pl.Expr:
    """Whether a policy is on the books at the end of a day. It is there from `known` until its `exit`, if any."""
    return (col("known") <= day) & (col("exit") > day).fill_null(True)


def left_between(after: int, through: int) -> pl.Expr:
    return col("exit").is_between(after, through, closed="right").fill_null(False)
