"""The contract for a row of a policy extract: its columns, their types, and the rules that reject it."""

import polars as pl
from polars import col

from pipeline.core.statuses import DEATH, IN_FORCE
from pipeline.core.timeline import OLDEST_AGE, TICKS_PER_YEAR
from pipeline.tables.base import Input, nullable
from pipeline.tables.rules import WRONG_FIELD_COUNT, Rule

LARGEST_AMOUNT = 1e15
WHOLE_ISSUE_AGE = col("issue_age").is_in([float(age) for age in range(OLDEST_AGE + 1)]).fill_null(False)

_dated, _by_ages = col("dated"), ~col("dated")
_dead = col("status").eq_missing(DEATH)
_DATE_ADVICE = "is not a real date with a four-digit year. Correct it, or set date_format or none_markers."
_CODE_ADVICE = "is blank or not declared. List its code under"
_AGE_ADVICE = f"is not a number from 0 to {OLDEST_AGE} years. Correct it, or set age_unit."


def _unparsed(time: str) -> pl.Expr:
    return col(f"{time}_given") & col(time).is_null()


def _outside_a_lifetime(time: str) -> pl.Expr:
    return ~col(time).is_between(0, OLDEST_AGE * TICKS_PER_YEAR)


POLICY_RULES = (
    WRONG_FIELD_COUNT,
    Rule("missing_birth_date", col("has_birth") & ~col("birth_given"), "The birth date is blank. Supply it.", _dated),
    Rule("impossible_birth_date", _unparsed("birth"), f"The birth date {_DATE_ADVICE}"),
    Rule(
        "bad_issue_age",
        ~WHOLE_ISSUE_AGE,
        f"The issue age is not a whole number from 0 to {OLDEST_AGE}. Correct it.",
        _dated & ~col("has_birth") & ~col("is_exits"),
    ),
    Rule("impossible_issue_date", _unparsed("issue"), f"The issue date {_DATE_ADVICE}"),
    Rule(
        "issue_out_of_order",
        (col("issue") > col("entry")) | (col("issue") < col("birth")),
        "The issue date comes after the entry or before the birth. Correct the dates.",
        col("issue").is_not_null(),
    ),
    Rule("missing_entry_date", col("has_entry") & ~col("entry_given"), "The entry date is blank. Supply it.", _dated),
    Rule("impossible_entry_date", _unparsed("entry"), f"The entry date {_DATE_ADVICE}", _dated),
    Rule(
        "missing_exit_date",
        _dated & ~_dead & (col("is_exits") | (col("status") != IN_FORCE)) & ~col("exit_given"),
        "The policy has ended but has no exit date. Supply it.",
    ),
    Rule("impossible_exit_date", _unparsed("exit"), f"The exit date {_DATE_ADVICE}", _dated),
    Rule(
        "death_without_date",
        _dead & ~col("exit_given") & ~col("death_given"),
        "A death has no date or age. Supply it: rates are too low without this death.",
    ),
    Rule("impossible_death_date", _unparsed("death"), f"The death date {_DATE_ADVICE}"),
    Rule(
        "death_contradicts_status",
        ~_dead
        & col("status").is_not_null()
        & pl.when(_dated).then(col("death") <= col("last_day")).otherwise("death_given")
        & (col("exit").is_null() | (col("death") <= col("exit"))),
        "The death date or death_duration falls within cover, yet the status is not death. Correct one of them.",
        col("death").is_not_null() | col("death_given"),
    ),
    Rule("bad_as_at", col("as_at").is_null(), f"The as_at date is blank, or {_DATE_ADVICE}", col("has_as_at")),
    Rule(
        "exit_in_list",
        (col("status") != IN_FORCE) | (col("exit") < col("as_at")) | (col("death") <= col("as_at")),
        'A row of a list of those in force has ended. Remove it or, if the file holds its exits, set kind = "period".',
        col("is_list"),
    ),
    Rule(
        "missing_policy_id",
        (col("is_list") | col("is_exits")) & col("policy_id").is_null(),
        "The policy id is blank, so the row cannot be found in the other lists and exits. Supply it.",
    ),
    Rule("missing_entry_age", ~col("entry_given"), "The entry age is blank. Supply it.", _by_ages),
    Rule(
        "impossible_entry_age",
        pl.when(_dated)
        .then(col("entry") - col("birth") > OLDEST_AGE * 365.25)
        .otherwise(_unparsed("entry") | _outside_a_lifetime("entry")),
        f"The age at entry {_AGE_ADVICE}",
    ),
    Rule(
        "missing_exit_age",
        ~_dead & ~col("exit_given"),
        "The exit age or duration is blank. Supply it, for survivors too.",
        _by_ages,
    ),
    Rule(
        "impossible_exit_age",
        (_unparsed("exit") & col("entry").is_not_null()) | _outside_a_lifetime("exit"),
        f"The age at exit {_AGE_ADVICE}",
        _by_ages,
    ),
    Rule(
        "exit_before_entry",
        (col("exit") < col("entry")) | (col("death") < col("entry")),
        "The exit or death comes before the entry. Correct the dates or ages, or list a date that means none, such as "
        "a workbook's 0, in none_markers.",
    ),
    Rule(
        "entry_before_birth",
        _dated & (col("entry") < col("birth")),
        "The entry comes before the birth. Check the century of the birth date.",
    ),
    Rule("unknown_status", col("status").is_null(), f"The status {_CODE_ADVICE} [extracts.statuses]."),
    Rule("unknown_sex", col("sex").is_null(), f"The sex {_CODE_ADVICE} [extracts.sexes].", col("has_sex")),
    Rule(
        "bad_amount",
        col("has_amount") & ~col("amount").is_between(0, LARGEST_AMOUNT).fill_null(False),
        "The amount is blank, negative, above 1e15 or not a number. Correct it, or set decimal.",
    ),
    Rule(
        "policy_id_on_different_people",
        col("mixed_people"),
        "Rows with this policy id differ in birth date or sex. Correct them or, if people share a number, make the id "
        'of several columns under [extracts.columns], as in policy_id = ["policy_id", "sex"].',
    ),
)


OPTIONAL_RULES = {
    "rating": Rule(
        "bad_rating",
        ~col("rating").is_between(0, 100, closed="right"),
        "The rating is not a number, or is not above 0 and at most 100 times q. Correct it, set rating_unit, or list "
        "its code under [extracts.ratings].",
    ),
    "flat_extra": Rule(
        "bad_flat_extra",
        ~col("flat_extra").is_between(0, 1),
        "The flat extra is not a number, or does not add from 0 to 1 to q. Correct it, or set flat_extra_unit.",
    ),
    "claim_amount": Rule(
        "bad_claim_amount",
        ~col("claim_amount").is_between(0, LARGEST_AMOUNT),
        "The claim amount is negative, above 1e15 or not a number. Correct it, or leave it blank to use the amount.",
    ),
}
"""Each applies only in a study that reads its field."""


class PolicyInput(Input):
    """One row per row of an extract, after parsing. A value that is blank or cannot be parsed is null.

    A date is held as days since 1970. In an extract with ages, `entry`, `exit` and `death` are ages, held as whole
    numbers of a small fraction of a day.
    """

    _rules = POLICY_RULES

    policy_id: str = nullable("The policy's id within its extract or system", title="policy_id")
    birth: int = nullable("The date of birth", title="birth_date")
    sex: str = nullable("F or M, decoded by `sexes`", title="sex")
    issue: int = nullable("When the policy was issued, if not at its entry", title="issue_date")
    issue_age: float = nullable("The whole age at issue; beside a birth date, the rated age", title="issue_age")
    entry: int = nullable("The start of cover", title="entry_date, entry_age")
    exit: int = nullable("The end of cover, whatever its cause", title="exit_date, exit_age, duration")
    death: int = nullable("When the life died; by default the exit of a death", title="death_date, death_duration")
    status: str = nullable("`in_force`, `death` or another exit, decoded by `statuses`", title="status")
    cause: str = nullable("The cause of death", title="cause")
    amount: float = nullable("The pension or sum assured", title="amount")
    as_at: int = nullable("The date at which the row was extracted", title="as_at")
    forename: str = nullable("For deduplication", title="forename")
    surname: str = nullable("For deduplication", title="surname")
    postcode: str = nullable("For deduplication", title="postcode")
    national_id: str = nullable("For deduplication", title="national_id")
    client_id: str = nullable("For deduplication within one system", title="client_id")

    malformed: bool = nullable("Whether the row has more or fewer fields than the header")
    mixed_people: bool = nullable("Whether the rows of its policy id differ in birth date or sex")
    birth_given: bool = nullable("Whether `birth` has any text, parsed or not")
    issue_given: bool = nullable("Whether `issue` has any text, parsed or not")
    entry_given: bool = nullable("Whether `entry` has any text, parsed or not")
    exit_given: bool = nullable("Whether `exit` has any text, parsed or not")
    death_given: bool = nullable("Whether `death` has any text, parsed or not")
    has_birth: bool = nullable("Whether the extract must give a birth date")
    has_entry: bool = nullable("Whether the extract must give an entry date")
    has_sex: bool = nullable("Whether the extract must give a sex")
    has_amount: bool = nullable("Whether the extract must give an amount")
    has_as_at: bool = nullable("Whether the extract must give an as_at on each row")
    dated: bool = nullable("Whether the extract has dates, and not ages")
    is_list: bool = nullable("Whether the extract is a list of those in force")
    is_exits: bool = nullable("Whether the extract is a file of exits")
    last_day: int = nullable("The study's last day")


# Applied once lives are known, by marking rows in the column that it names.
CONFLICTING_LIFE = Rule(
    "conflicting_life",
    col("conflicting"),
    'The life\'s rows disagree about its death. Correct them, or set conflicts = "earliest_death".',
)
