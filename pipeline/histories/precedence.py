"""The days for which each row gives its policy's amount and factors.

A day takes them from the extract with the latest `as_at` before it, or else from the earliest. Anything carried back
from a later extract would mark the survivors, since only they are in it.
"""

import polars as pl
from polars import col

from pipeline.core.neighbours import (
    at_last_mark,
    at_next_mark,
    following,
    highest_so_far,
    is_first,
    is_last,
    previous,
    rises,
)
from pipeline.core.timeline import FOREVER
from pipeline.histories.calendar import Calendar
from pipeline.histories.rows import cover_stop
from pipeline.histories.schemas import RESTATED

_FILE = ("policy", "as_at")


def with_neighbouring_files(rows: pl.DataFrame) -> pl.DataFrame:
    """Sort the rows by policy and date, and add what the policy's files before and after say."""
    rows = rows.with_columns(stop=cover_stop)
    if not rises(rows, "as_at", "policy"):
        rows = rows.sort(*_FILE, "entry", "stop", "position")
    rows = rows.with_columns(opens_file=is_first(*_FILE), closes_file=is_last(*_FILE))
    rows = rows.with_columns(
        previous_as_at=_from_before(col("as_at")),
        next_as_at=_from_after(col("as_at")),
        next_entry=_from_after(pl.min_horizontal("entry", col("as_at") + 1)),
        next_is_period=_from_after(col("is_period")),
    )
    unusable_to = pl.max_horizontal("usable_from", pl.when(col("usable_to") <= col("as_at")).then(col("as_at") + 1))
    was_absent = col("previous_as_at").fill_null(-FOREVER) < col("previous_snapshot")
    return rows.with_columns(
        trusted_from=_from_before(highest_so_far(rows, unusable_to, "policy")),
        is_continued=(following(col("entry"), *_FILE) == col("stop")).fill_null(False),
        held_next=(col("next_as_at") <= col("next_snapshot")).fill_null(False),
        absent_at=at_last_mark(col("previous_snapshot"), was_absent | col("previous_as_at").is_null()),
    )


def _from_before(value: pl.Expr) -> pl.Expr:
    """The value on the last row of the policy's file before."""
    return at_last_mark(previous(value, "policy"), col("opens_file"))


def _from_after(value: pl.Expr) -> pl.Expr:
    """The value on the first row of its next file."""
    return at_next_mark(following(value, "policy"), col("closes_file"))


def with_described_days(rows: pl.DataFrame, calendar: Calendar) -> pl.DataFrame:
    """Add [describes_from, describes_to) to the rows of `with_neighbouring_files`, and marks for the warnings."""
    after_as_at, is_earliest = col("as_at") + 1, col("previous_as_at").is_null()
    rows = rows.with_columns(
        reach=highest_so_far(rows, col("stop"), *_FILE),
        is_dated_change=(col("entry") > _from_before(highest_so_far(rows, col("entry"), "policy"))).fill_null(False),
    )
    covered_before = _from_before(pl.min_horizontal("reach", after_as_at, "usable_to"))
    first_day = (
        pl.when("is_list")
        .then(after_as_at)
        .when(is_earliest | col("is_dated_change"))
        .then("entry")
        .when("restates")
        .then(pl.max_horizontal("entry", "usable_from"))
        .when("overrides")
        .then(
            pl.max_horizontal("entry", pl.min_horizontal(after_as_at, pl.max_horizontal("usable_from", covered_before)))
        )
        .otherwise(pl.max_horizontal("entry", after_as_at))
    )
    rows = rows.with_columns(describes_from=first_day)
    # The row that reaches furthest also describes any gap after it, and the days until the next file takes over.
    next_entry = following(col("entry"), *_FILE).fill_null(FOREVER)
    ends_run = next_entry >= col("reach")
    is_furthest = col("stop") == at_next_mark(col("reach"), ends_run)
    last_day = pl.when(is_furthest).then(at_next_mark(next_entry, ends_run)).otherwise("stop")
    taken_over = _from_after(pl.when("closes_file").then("describes_from").otherwise(after_as_at))
    is_only_file = is_earliest & col("next_as_at").is_null() & ~col("is_list")
    rows = rows.with_columns(describes_to=pl.when(~is_only_file).then(pl.min_horizontal(last_day, taken_over)))
    return _with_marks(rows, calendar)


def _with_marks(rows: pl.DataFrame, calendar: Calendar) -> pl.DataFrame:
    """Each mark is the time until which the row's days are of a kind that can bias a study."""
    after_as_at, is_earliest = col("as_at") + 1, col("previous_as_at").is_null()
    may_backdate = ~is_earliest & ~col("is_list") & ~col("is_dated_change")
    differs = col("values") != _from_before(col("values"))
    restates_values = pl.lit(False)
    if rows["restates"].any():
        restates_values = col("restates") & (col("values").n_unique().over("policy", "entry") > 1)
    backdates = col("is_dated_change") & (col("entry") <= col("previous_as_at")) & ~col("is_list")
    return rows.with_columns(
        carried_back_to=pl.when(is_earliest, ~col("is_list"), col("as_at") < FOREVER).then(after_as_at),
        overridden_to=pl.when(may_backdate, "overrides", differs).then(after_as_at),
        unlisted_to=_missed_snapshot(rows, calendar) + 1,
        restated=pl.when((may_backdate & restates_values) | backdates).then(pl.lit("values", RESTATED)),
    )


def _missed_snapshot(rows: pl.DataFrame, calendar: Calendar) -> pl.Series:
    """For a policy's earliest extract, if it has no kind: the last snapshot before it that lacked the policy."""
    dates = [(system, day) for system in calendar.systems for day in calendar.snapshots(system)]
    snapshots = pl.DataFrame(dates, {"system": pl.Int64, "snapshot": pl.Int64}, orient="row").sort("snapshot")
    late = (
        rows.select("system", "policy", "entry", "stop", "previous_snapshot", "previous_as_at", "is_list", "is_period")
        .with_row_index()
        .filter(col("previous_as_at").is_null(), col("entry") <= col("previous_snapshot"))
        .filter(~col("is_list"), ~col("is_period"))
        .with_columns(day=pl.min_horizontal("previous_snapshot", col("stop").max().over("policy") - 2))
        .sort("day")
        .join_asof(snapshots, left_on="day", right_on="snapshot", by="system", check_sortedness=False)
    )
    return pl.repeat(None, rows.height, dtype=pl.Int64, eager=True).scatter(late["index"], late["snapshot"])
