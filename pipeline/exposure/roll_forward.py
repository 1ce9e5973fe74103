"""The policies in force and their amounts, rolled forward from each year's opening to its closing.

It follows the files, whatever the study's ages and filters, so that a year closes on the figures of its year-end file.
Such a file speaks for the end of its day, so time runs here in half days: 2t opens day t, and 2t + 1 closes it.
"""

from collections.abc import Sequence
from datetime import date

import polars as pl
from polars import col

from pipeline.core.arrays import looked_up
from pipeline.core.neighbours import following, is_first, previous
from pipeline.core.statuses import DEATH
from pipeline.core.timeline import FOREVER, day_number
from pipeline.exposure.segments import policy_segments
from pipeline.histories.rows import ending, in_force
from pipeline.tables.records import MOVEMENTS

# Whole millionths add up the same in any order.
_PER_UNIT = 10**6
_LATE = FOREVER // 4


def _named(movement: str) -> pl.Expr:
    return pl.lit(movement, pl.Enum(MOVEMENTS))


def _half_days(time: pl.Expr) -> pl.Expr:
    """What a file first shows is dated to the end of the file's day, though it is observed only from the next."""
    is_shown = ((time == col("as_at") + 1) & (col("entry") < time)).fill_null(False)
    return 2 * time.clip(-_LATE, _LATE) - is_shown


def daily_movements(cover: pl.DataFrame, changes: pl.DataFrame, last_snapshots: Sequence[int]) -> pl.DataFrame:
    """The `policies` and `amount` that each `movement` adds on each `day`. `last_snapshots` are by extract."""
    dated = cover.filter("dated") if not cover["dated"].all() else cover
    timed = changes.hstack(cover.select("as_at", "entry")[changes["place"]]).with_columns(time=_half_days(col("time")))
    intervals = _in_force(dated, last_snapshots)
    segments = policy_segments(_until_death(intervals, dated) if changes.height else intervals, timed)
    amount = (pl.lit(cover["amount"].gather(segments["place"])).fill_null(0) * _PER_UNIT).round().cast(pl.Int128)
    segments = segments.with_columns(amount=amount)

    continues = col("start").eq_missing(previous(col("stop"), "policy"))
    opened = pl.when(continues).then(_named("amount_changed")).when(is_first("policy")).then(_named("new"))
    starts = segments.lazy().select(
        day=col("start") // 2,
        movement=opened.otherwise(_named("reinstated")),
        policies=(~continues).cast(pl.Int64),
        amount=col("amount") - pl.when(continues).then(col("amount").shift()).otherwise(0),
    )
    ends = segments.filter(col("stop").ne_missing(following(col("start"), "policy")), col("stop") < 2 * _LATE)
    stops = ends.lazy().select(
        day=col("stop") // 2,
        movement=pl.when(col("ending").is_null()).then(_named("unexplained")).otherwise(_named("exit")),
        status=cover["status"].gather(ends["ending"] % 2**32),
        policies=pl.lit(-1, pl.Int64),
        amount=0 - col("amount"),
    )
    frames = [starts.group_by("day", "movement").sum(), stops.group_by("day", "movement", "status").sum()]
    return pl.concat(pl.collect_all(frames), how="diagonal")


def _in_force(cover: pl.DataFrame, last_snapshots: Sequence[int]) -> pl.DataFrame:
    """When each row has its policy in force. Its `ending` ranks a death above another exit, and holds its place."""
    is_latest = col("as_at").fill_null(FOREVER) >= pl.lit(pl.Series(last_snapshots)).gather("extract")
    # Some offices give the extract's date as the exit of those in force.
    has_exit = (ending < FOREVER) & ~(in_force & (ending >= col("as_at"))).fill_null(False)
    leaves = pl.when(col("status") == DEATH).then(1).when(in_force).then(2 * col("exit_day")).otherwise("exit_day")
    exit = pl.when(has_exit).then(2 * ending + leaves)
    limit = pl.when(~is_latest | col("superseded")).then(2 * col("observed_to").clip(upper_bound=_LATE))
    rank = pl.when(col("status") == DEATH).then(2).otherwise(~in_force).cast(pl.Int64)
    rows = cover.lazy().select(
        *("policy", "place"),
        start=_half_days(col("observed_from")),
        stop=pl.min_horizontal(exit, limit, 2 * _LATE),
        exit=exit,
        ending=rank * 2**32 + col("place"),
    )
    return rows.with_columns(ending=pl.when(col("stop") == col("exit")).then("ending")).collect()


def _until_death(intervals: pl.DataFrame, cover: pl.DataFrame) -> pl.DataFrame:
    """A death takes precedence over later rows that have the policy in force."""
    dead = cover.select("policy", "place", "status", "death").filter(status=DEATH).sort("death").group_by("policy")
    deaths = dead.agg(died=2 * col("death").first() + 1, by_death=2 * 2**32 + col("place").first().cast(pl.Int64))
    return intervals.hstack(looked_up(deaths, intervals["policy"])).with_columns(
        stop=pl.min_horizontal("stop", "died"),
        ending=pl.when(col("stop") >= col("died")).then("by_death").otherwise("ending"),
    )


def roll_forward(movements: pl.DataFrame, start: date, end: date) -> pl.DataFrame:
    """One row per calendar year of the study and movement. A year's rows add up to its closing."""
    figures, day = col("policies", "amount"), col("day")
    year = pl.when(day < day_number(start)).then(start.year - 1).otherwise(day.cast(pl.Date).dt.year())
    moved = movements.filter(day <= day_number(end)).group_by("movement", "status", year=year).agg(figures.sum())
    years = pl.int_range(start.year - 1, end.year + 1, dtype=pl.Int32, eager=True).to_frame("year")
    balances = years.join(moved.group_by("year").agg(figures.sum()), on="year", how="left", maintain_order="left")
    balances = balances.with_columns(figures.fill_null(0).cum_sum())
    rows = [
        balances.with_columns(col("year") + 1, movement=_named("opening")),
        moved.filter((col("policies") != 0) | (col("amount") != 0)),
        balances.with_columns(movement=_named("closing")),
    ]
    rolled = pl.concat(rows, how="diagonal").filter(col("year").is_between(start.year, end.year))
    units = col("amount").cast(pl.Float64)
    return rolled.sort("year", "movement", "status").with_columns(amount=units / (units * 0 + _PER_UNIT))
