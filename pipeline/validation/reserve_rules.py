"""The rules for a row of reserves. `start` is its time or amount paid, and `used` marks the rows that give knots."""

import polars as pl
from polars import col

from pipeline.tables.rules import WRONG_FIELD_COUNT, Rule

_usable = col("expectancy").filter((col("expectancy") > 0) & ~col("malformed"))


def _outside(name: str, least: float = 0) -> pl.Expr:
    return ~col(name).is_between(least, 1e15).fill_null(False)


def _unless_absent(name: str, broken: pl.Expr) -> pl.Expr:
    return col(f"needs_{name}") & broken


_BEYOND_LIMIT = Rule(
    "beyond_limit",
    col("used") & pl.when("closed_basis").then(col("start") > col("limit")).otherwise(col("start") >= col("limit")),
    "The age, duration or amount paid is past the limit, or at it while still open. Correct it, or the limit.",
)

EXPECTANCY_RULES = (
    WRONG_FIELD_COUNT,
    Rule("bad_age", _outside("start"), "The age is blank, negative or not a number. Correct it."),
    Rule(
        "bad_expectancy",
        col("used") & _outside("expectancy", 1e-100),
        "The expectancy is blank, negative, not a number, or zero before the group's last positive one. Correct it.",
    ),
    Rule(
        "age_with_different_expectancies",
        (_usable.min() != _usable.max()).over("group", "start") & col("start").is_not_null(),
        "Rows of one group give this age different expectancies. Add the column that tells them apart to `by`.",
    ),
    _BEYOND_LIMIT,
)

CLAIM_RULES = (
    WRONG_FIELD_COUNT,
    Rule("unknown_status", col("unknown_status"), "The status is not declared. List it under [reserves.statuses]."),
    Rule(
        "bad_reserve",
        _unless_absent("reserve", _outside("reserve")),
        "The reserve, or incurred less paid, is blank, negative or not a number. Correct it.",
    ),
    Rule(
        "bad_paid",
        _unless_absent("paid", _outside("paid")),
        "The amount paid is blank, negative or not a number. Correct it.",
    ),
    Rule(
        "bad_annual_payment",
        _unless_absent("annual_payment", _outside("annual_payment", 1e-12)),
        "An open claim's annual payment is blank, not above zero or not a number. Correct it.",
    ),
    Rule(
        "bad_date",
        _unless_absent("dates", col("first_day").is_null() | col("last_day").is_null()),
        "A date is blank, or not a real date with a four-digit year. Correct it, or set date_format.",
    ),
    Rule(
        "incident_after_valuation",
        _unless_absent("dates", col("last_day") < col("first_day")),
        "The incident comes after the valuation or closing date. Correct the dates.",
    ),
    Rule(
        "bad_duration",
        _unless_absent("duration", ~col("duration").is_between(0, 130).fill_null(False)),
        "The duration is not a number from 0 to 130 years. Correct it.",
    ),
    Rule(
        "bad_component",
        _unless_absent("components", _outside("x") | _outside("y")),
        "A closed claim's x or y for the field is blank, negative or not a number. Correct it.",
    ),
    _BEYOND_LIMIT,
)
