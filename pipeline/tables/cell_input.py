"""The contract for the typed rows of a file of cells."""

from typing import Any

from polars import col

from pipeline.tables.base import Input, column, nullable
from pipeline.tables.rules import WRONG_FIELD_COUNT, Rule

_WELL_FORMED = ~col("malformed")
_AS_FACTOR = 'To keep bands of them, make that column a factor, as in `columns = {{ {0}_band = "My Column" }}`.'


def _unread(name: str, field: str, advice: str) -> Rule:
    return Rule(name, col(field).is_null() & col(f"{field}_given"), advice, _WELL_FORMED)


def _negative(field: str, what: str) -> Rule:
    advice = (
        f"{what} must be a number of at least 0, by count and by any amounts. Correct it; or, if a blank means 0, "
        "set blanks_are_zero = true."
    )
    return Rule(f"bad_{field}", (col(field) < 0).fill_null(True), advice, _WELL_FORMED)


CELL_RULES = (
    WRONG_FIELD_COUNT,
    Rule(
        "bad_age",
        col("age").is_null(),
        "The age is not a whole age up to 150, a band such as 60-64 or an open group such as 85+. Correct it. To leave "
        'out rows of totals, set where = "age IS NOT NULL" under [study].',
        _WELL_FORMED,
    ),
    _unread("bad_year", "year", f"The year is not one calendar year. Correct it. {_AS_FACTOR.format('year')}"),
    _unread(
        "unknown_sex",
        "sex",
        "The sex is not a known code. List the codes under `sexes`. To leave out rows for both sexes together, set "
        "where = \"sex IN ('F', 'M')\" under [study].",
    ),
    _unread(
        "bad_duration",
        "duration",
        f"The duration is not one policy year, or a last group such as 26+. {_AS_FACTOR.format('duration')}",
    ),
    _unread("bad_issue_age", "issue_age", f"The issue age is not a whole age. {_AS_FACTOR.format('issue_age')}"),
    _negative("deaths", "Deaths"),
    _negative("exposure", "Exposure"),
    _negative("expected", "Expected deaths"),
)


def _given() -> Any:
    return column("Whether the row must have that value")


class CellInput(Input):
    """One row per row of the file, or per column of figures in it where they lie side by side."""

    _rules = CELL_RULES

    malformed: bool = column("Whether the row has more or fewer fields than the header")
    age: int = nullable("The age, or the first of a band", title="age, age_width")
    year: int = nullable("The calendar year", title="year")
    year_given: bool = _given()
    sex: str = nullable("F or M", title="sex")
    sex_given: bool = _given()
    duration: int = nullable("The policy year, from 1", title="duration")
    duration_given: bool = _given()
    issue_age: int = nullable("The age at issue", title="issue_age")
    issue_age_given: bool = _given()
    deaths: float = nullable("The least of its figures of deaths; null if one is unread", title="deaths")
    exposure: float = nullable("The same for its exposure", title="exposure")
    expected: float = nullable("The same for its expected deaths", title="expected")
