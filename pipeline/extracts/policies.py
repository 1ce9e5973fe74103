"""One extract to typed rows. A value that cannot be parsed becomes null, for validation to reject."""

import polars as pl

from pipeline.core.errors import Faults, InputError
from pipeline.core.statuses import DEATH, IN_FORCE
from pipeline.core.timeline import OLDEST_AGE, TICKS_PER_DAY, TICKS_PER_YEAR
from pipeline.extracts.fields import Fields
from pipeline.extracts.figures import cells_advice
from pipeline.extracts.parsing.as_at import as_at_days
from pipeline.extracts.parsing.dates import parse_dates
from pipeline.extracts.parsing.numbers import parse_numbers
from pipeline.extracts.schemas import TIMES
from pipeline.extracts.text import MISSING_LEVEL
from pipeline.settings.sources import (
    AGE_FIELDS,
    DATE_FIELDS,
    EVERY_FIELD,
    IDENTITY_FIELDS,
    Extract,
    formats_by_field,
    lacks_day,
)
from pipeline.settings.study import Study

_COVER_DATES = ("entry_date", "exit_date", "death_date")
# Polars stores a literal once, however many rows it has.
_NO_TEXT = pl.lit(None, pl.String)
_TIME_COLUMNS = [time + ending for time in TIMES for ending in ("", "_given")]
_TICKS_PER_UNIT = {
    "years": TICKS_PER_YEAR,
    "quarters": TICKS_PER_YEAR // 4,
    "months": TICKS_PER_YEAR // 12,
    "weeks": 7 * TICKS_PER_DAY,
}


def factor_columns(study: Study) -> list[str]:
    """What the factors are called until the results are written, so that no name of the user's clashes."""
    return [f"factor_{number}" for number in range(len(study.factors))]


def parse_policies(fields: Fields, extract: Extract, study: Study) -> pl.DataFrame:
    """One row per row of the file.

    `birth`, `entry`, `exit` and `death` are times (see `timeline`); each has a `_given` column that
    tells a blank from text that could not be parsed. `exit` is the end of cover, whatever its cause.
    """
    dated = _has_dates(fields, extract)
    fields.refuse_personal(("policy_id", "cause", *study.factors))
    is_exits = extract.kind == "exits"
    by_issue_age = dated and "birth_date" not in fields and not is_exits
    is_rated = dated and not is_exits and "issue_age" in extract.columns
    if (study.age_basis == "fiscal" and not dated) or (by_issue_age and study.age_basis not in ("last", "insuring")):
        raise InputError(f'{extract.path} has no birth dates, which age_basis = "{study.age_basis}" needs. Change it.')
    if not dated and (study.exclude or study.anniversary_exits == "previous_year"):
        raise InputError(f"{extract.path} has ages, and exclude and anniversary_exits need dates. Remove them.")
    has_issue_age = by_issue_age or is_rated
    issue_age = parse_numbers(fields, "issue_age", thousands=False) if has_issue_age else pl.lit(None, pl.Float64)
    faults, amount, as_at = Faults(), None, pl.lit(None, pl.Int64)
    with faults.noted():
        as_at = as_at_days(fields, extract, study)
    with faults.noted():
        if dated and (study.start is None or study.end is None):
            raise InputError(f"{extract.path} has dates, so the settings need `start` and `end` under [study].")
    with faults.noted():
        amount = parse_numbers(fields, "amount", thousands=True) if "amount" in fields and not is_exits else None
    rows = fields.table.rows.to_frame("row").with_columns(
        _policy_ids(fields, extract),
        *(fields.value(name) if name in fields else _NO_TEXT.alias(name) for name in IDENTITY_FIELDS),
        *(fields.levels(factor).alias(name) for factor, name in zip(study.factors, factor_columns(study), strict=True)),
        cause=fields.levels("cause") if "cause" in fields else pl.lit(MISSING_LEVEL),
        has_cause=pl.lit("cause" in fields),
        issue_age=issue_age,
        issue_age_given=fields.value("issue_age").is_not_null() if is_rated else pl.lit(False),
        malformed=fields.table.malformed,
        row_hash=fields.table.row_hashes(),
        dated=pl.lit(dated),
        has_policy_id=pl.lit("policy_id" in fields),
        is_list=pl.lit(extract.kind == "in_force"),
        is_exits=pl.lit(is_exits),
        has_birth=pl.lit("birth_date" in fields and not is_exits),
        has_entry=pl.lit("entry_date" in fields and not is_exits),
        has_sex=pl.lit("sex" in fields and not is_exits),
        has_amount=pl.lit(amount is not None),
        has_as_at=pl.lit(extract.has_as_at_column(study.factors)),
        has_status=pl.lit("status" in fields),
        as_at=as_at,
        exit_day=pl.lit(int(extract.exit_day == "included"), pl.Int64),
        sex=fields.decoded.get("sex", pl.lit(extract.sex_codes.get(""), pl.String)),
        status=fields.decoded.get("status", pl.lit(extract.status_codes.get(""), pl.String)),
        amount=pl.lit(None, pl.Float64) if amount is None else amount,
    )
    with faults.noted():
        rows = _with_dates(rows, fields, extract) if dated else _with_ages(rows, fields, extract)
    faults.raise_all()
    return rows.select(pl.exclude(_TIME_COLUMNS), *_TIME_COLUMNS)


def _policy_ids(fields: Fields, extract: Extract) -> pl.Series:
    """Files of a kind must find each other's policies, though one was saved with `7.0` for `7`."""
    ids = fields.value("policy_id")
    return ids.str.replace(r"^(\d+)\.0$", "$1") if extract.kind and ids.str.ends_with(".0").any() else ids


def _has_dates(fields: Fields, extract: Extract) -> bool:
    declared = extract.columns.keys() | extract.constants.keys()
    if extract.kind and declared.intersection(AGE_FIELDS):
        raise InputError(f"{extract.path} has ages, and a kind needs dates. Remove one.")
    if extract.kind == "in_force":
        entry = [] if "birth_date" in fields or "issue_date" in fields else [("entry_date",)]
        _require(fields, ("policy_id",), ("birth_date", "issue_age"), *entry)
        return True
    if extract.kind == "exits":
        _require(fields, ("policy_id",), ("death_date", "exit_date"), ("status", "death_date"))
        return True
    if declared.intersection(AGE_FIELDS) and declared.intersection(_COVER_DATES):
        raise InputError(f"{extract.path}: its settings give both cover dates and ages. Keep one kind.")
    whole_dates = ("birth_date" in fields or "issue_age" in fields) and "entry_date" in fields
    if declared.intersection(AGE_FIELDS) or (
        "entry_age" in fields and not whole_dates and not extract.kind and not declared.intersection(_COVER_DATES)
    ):
        _require(fields, ("entry_age",), ("status",), ("exit_age", "duration"))
        if {"exit_age", "duration"} <= declared:
            raise InputError(f"{extract.path}: its settings give both exit_age and duration. Keep one.")
        limits = (extract.as_at, extract.as_at_in_name, extract.usable_from, extract.usable_to)
        if any(limits) or extract.exit_day == "included":
            raise InputError(f"{extract.path} has ages, and as_at, exit_day and usable dates need dates. Remove them.")
        return False
    _require(
        fields, ("entry_date",), ("birth_date", "issue_age"), ("status", "death_date"), ("exit_date", "death_date")
    )
    if extract.statuses:
        fields.require("status", ", though the settings list its codes")
    return True


def _require(fields: Fields, *choices: tuple[str, ...]) -> None:
    """One field of each choice must be given."""
    faults = Faults()
    for field, *others in choices:
        if not any(other in fields for other in others):
            with faults.noted():
                fields.require(
                    field, "".join(f" or {other}" for other in others or ["entry_age"] * (field == "entry_date"))
                )
    if faults.errors and (advice := cells_advice(fields)):
        faults.errors.append(InputError(advice))
    faults.raise_all()


def _times(fields: Fields, extract: Extract, names: tuple[str, ...]) -> dict[str, pl.Series | pl.Expr]:
    formats = formats_by_field(extract.date_format)
    # A declared format is checked even where the file lacks its field.
    dates = parse_dates(fields, [name for name in names if name in fields or formats], extract.date_format)
    columns: dict[str, pl.Series | pl.Expr] = {}
    for name in names:
        time = name.removesuffix("_date")
        columns[time] = dates[name].cast(pl.Int64) if name in fields else pl.lit(None, pl.Int64)
        columns[f"{time}_given"] = fields.value(name).is_not_null() if name in fields else pl.lit(False)
    return columns


def _with_dates(rows: pl.DataFrame, fields: Fields, extract: Extract) -> pl.DataFrame:
    rows = rows.with_columns(**_times(fields, extract, DATE_FIELDS))
    formats = formats_by_field(extract.date_format)
    for time in ("entry", "exit", "death"):
        if lacks_day(formats.get(f"{time}_date", formats.get(EVERY_FIELD))):
            # A file cannot know of the 15th of its own month before that day.
            month, as_at_month = (pl.col(name).cast(pl.Date).dt.month_start() for name in (time, "as_at"))
            rows = rows.with_columns(pl.min_horizontal(time, pl.when(month == as_at_month).then("as_at")).alias(time))
    if extract.kind == "exits":
        # The lists give these, so no fault in them can lose a death.
        unread = dict.fromkeys(("entry", "issue"), pl.lit(None, pl.Int64))
        rows = rows.with_columns(**unread, entry_given=False, issue_given=False, birth_given=False)
    if "status" not in fields:
        ended_first = (pl.col("exit") < pl.col("death")).fill_null(False)
        died = pl.col("death_given") & ~ended_first
        return rows.with_columns(status=pl.when(died).then(pl.lit(DEATH)).otherwise(pl.lit(IN_FORCE)))
    dated_by_exit = pl.col("status").eq_missing(DEATH) & ~pl.col("death_given")
    return rows.with_columns(death=pl.when(dated_by_exit).then("exit").otherwise("death"))


def _with_ages(rows: pl.DataFrame, fields: Fields, extract: Extract) -> pl.DataFrame:
    per_unit = _TICKS_PER_UNIT[extract.age_unit]

    def ticks(name: str) -> pl.Series:
        # The clip keeps absurd ages absurd, and their sums within 64 bits.
        numbers = parse_numbers(fields, name, thousands=False).clip(-1e5, 1e5)
        return (numbers * per_unit).round().cast(pl.Int64)

    declared = extract.columns.keys() | extract.constants.keys()
    exit_field = "duration" if "duration" in declared or "exit_age" not in fields else "exit_age"
    entry = ticks("entry_age")
    dead = pl.col("status").eq_missing(DEATH)
    rows = rows.with_columns(
        **_times(fields, extract, ("birth_date",)),
        entry=entry,
        entry_given=fields.value("entry_age").is_not_null(),
        exit=ticks(exit_field) + (entry if exit_field == "duration" else 0),
        exit_given=fields.value(exit_field).is_not_null(),
        death_given=pl.lit(False),
        issue=pl.lit(None, pl.Int64),
        issue_given=pl.lit(False),
    )
    if "death_duration" not in fields:
        return rows.with_columns(death=pl.when(dead).then("exit"))
    death = entry + ticks("death_duration")
    # On a row of another status, 0 or a number beyond any lifetime is the file's way to say that nobody died.
    is_death = ((death > entry) & (death <= OLDEST_AGE * TICKS_PER_YEAR)).fill_null(False)
    return rows.with_columns(
        exit=pl.when(dead).then(death).otherwise("exit"),
        exit_given=pl.when(dead).then(fields.value("death_duration").is_not_null()).otherwise("exit_given"),
        death=pl.when(dead | is_death).then(death),
        death_given=~dead & is_death,
    )
