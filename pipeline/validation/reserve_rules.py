"""The contract for a row of reserves. `start` is its time or amount paid, and `used` marks those that give knots."""

import polars as pl
from polars import col

from pipeline.tables.base import Input, nullable
from pipeline.tables.rules import WRONG_FIELD_COUNT, Rule

_ADVICE = "is blank, negative or not a number. Correct it."
_usable = col("expectancy").filter((col("expectancy") > 0) & ~col("malformed"))


def _outside(name: str, least: float = 0) -> pl.Expr:
    return ~col(name).is_between(least, 1e15).fill_null(False)


_BEYOND_LIMIT = Rule(
    "beyond_limit",
    col("used") & pl.when("closed_basis").then(col("start") > col("limit")).otherwise(col("start") >= col("limit")),
    "The age, duration or amount paid is past the limit, or at it while still open. Correct it, or the limit.",
)

EXPECTANCY_RULES = (
    WRONG_FIELD_COUNT,
    Rule("bad_age", _outside("start"), f"The age {_ADVICE}"),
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
    Rule("bad_reserve", _outside("reserve"), f"The reserve, or incurred less paid, {_ADVICE}", col("needs_reserve")),
    Rule("bad_paid", _outside("paid"), f"The amount paid {_ADVICE}", col("needs_paid")),
    Rule(
        "bad_annual_payment",
        _outside("annual_payment", 1e-12),
        "An open claim's annual payment is blank, not above zero or not a number. Correct it.",
        col("needs_annual_payment"),
    ),
    Rule(
        "bad_date",
        col("first_day").is_null() | col("last_day").is_null(),
        "A date is blank, or not a real date with a four-digit year. Correct it, or set date_format.",
        col("needs_dates"),
    ),
    Rule(
        "incident_after_valuation",
        col("last_day") < col("first_day"),
        "The incident comes after the valuation or closing date. Correct the dates.",
        col("needs_dates"),
    ),
    Rule(
        "bad_duration",
        ~col("duration").is_between(0, 130).fill_null(False),
        "The duration is not a number from 0 to 130 years. Correct it.",
        col("needs_duration"),
    ),
    Rule(
        "bad_component",
        _outside("x") | _outside("y"),
        f"A closed claim's x or y for the field {_ADVICE}",
        col("needs_components"),
    ),
    _BEYOND_LIMIT,
)


class ExpectancyInput(Input):
    """One row per row of a table of expectancies, after parsing."""

    _rules = EXPECTANCY_RULES

    start: float = nullable("The knot: an age, a duration or an amount paid", title="age")
    expectancy: float = nullable("The time or amount expected beyond the knot", title="expectancy")


class ClaimInput(Input):
    """One row per claim, after parsing. A rule applies only where the scale and the basis need its field."""

    _rules = CLAIM_RULES

    status: str = nullable("`open` or `closed`, decoded by `statuses`", title="status")
    reserve: float = nullable("The reserve, or else incurred less paid", title="reserve, incurred")
    paid: float = nullable("The amount paid so far", title="paid")
    annual_payment: float = nullable("What an open claim pays in a year", title="annual_payment")
    first_day: int = nullable("The claim's first day, in days since 1970", title="incident_date")
    last_day: int = nullable("The day of its valuation or closing", title="valuation_date, closed_date")
    duration: float = nullable("The years between those days", title="duration")
