"""What each row says about cover and the decrement, and where rows of one life disagree."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from polars import col

from pipeline.core.statuses import DEATH
from pipeline.core.timeline import FOREVER, TICKS_PER_DAY, exact_age, notional_birth
from pipeline.histories.rows import ending
from pipeline.settings.study import Study
from pipeline.tables.policy_input import WHOLE_ISSUE_AGE

_LISTED = ("policy", "life", "source", "policy_id", "row")


def with_cover(rows: pl.DataFrame, decrements: Sequence[str], study: Study) -> pl.DataFrame:
    """Add the cover [start, stop), and the `event` time and `event_stop` of the decrements.

    A decrement studied is exposed through its day. Other exits stop as their day begins.
    """
    status = col("status")
    end = pl.when(status == DEATH).then("death").otherwise("exit")
    studied = status.is_in(decrements)
    event = col("death") if list(decrements) == [DEATH] else pl.when(studied).then(end)
    moment = pl.when("dated").then(1).when(event == col("entry")).then(TICKS_PER_DAY).otherwise(0)
    if study.anniversary_exits == "previous_year":
        years = exact_age(col("issue").min().over("policy"), event)
        moment = pl.when((years % 1 == 0) & (event > col("entry")) & (status != DEATH)).then(0).otherwise(moment)
    # A death joined on to every stretch of a policy does not fill the gaps between them.
    ended_earlier = (status == DEATH) & (col("exit") < col("death"))
    if rows.select(ended_earlier.any()).item():
        ended_earlier &= col("entry") != pl.when(status == DEATH).then("entry").max().over("policy")
    stop = (
        pl.when(ended_earlier)
        .then(col("exit") + col("exit_day"))
        .when(studied)
        .then(event + moment)
        .otherwise(end + col("exit_day"))
    )
    stop = pl.min_horizontal(stop, "observed_to")
    # A lazy query works out each shared expression once.
    times = rows.lazy().select(event=event, event_stop=event + moment, start="observed_from", stop=stop).collect()
    rows = rows.with_columns(times)
    lapses = [name for name in decrements if name != DEATH]
    return _net_of_reinstatements(rows, lapses) if lapses and study.reinstatements == "net" else rows


def _net_of_reinstatements(rows: pl.DataFrame, lapses: Sequence[str]) -> pl.DataFrame:
    """A lapse that later cover reverses is no event, and leaves no gap."""
    rows = rows.with_columns(lapse=pl.when(col("status").is_in(lapses)).then("event"))
    later_cover = rows.select("policy", resumed="start", resumed_stop="stop", ending=ending)
    reversals = (
        rows.select("policy", "lapse")
        .drop_nulls()
        .unique()
        .join(later_cover, on="policy")
        .filter(col("resumed").is_between("lapse", FOREVER, closed="left"), col("ending") > col("lapse"))
        .filter(col("resumed") == col("resumed").min().over("policy", "lapse"))
        .group_by("policy", "lapse", "resumed")
        .agg(bridged_to=pl.min_horizontal("resumed", "resumed_stop").max())
    )
    # Both sides reach across the gap, as each may be usable on only some of its days. One that opened before the
    # policy was first observed stays, as only those who were reinstated would fill it.
    observed = reversals.join(rows.group_by("policy").agg(col("start").min()), on="policy")
    observed = observed.filter(col("lapse") >= col("start"))
    backdated = observed.group_by("policy", start="resumed").agg(backdated=col("lapse").min())
    rows = rows.join(reversals.drop("resumed"), on=["policy", "lapse"], how="left", maintain_order="left")
    rows = rows.join(backdated, on=["policy", "start"], how="left", maintain_order="left")
    return rows.with_columns(
        *(pl.when(col("bridged_to").is_null()).then(name) for name in ("event", "event_stop")),
        start=pl.coalesce("backdated", "start"),
        stop=pl.coalesce("bridged_to", "stop"),
    ).drop("lapse", "bridged_to", "backdated")


def with_notional_births(rows: pl.DataFrame, study: Study) -> pl.DataFrame:
    """Give each unit that has only issue ages the birth that its first policy implies, and mark it `by_issue_age`.

    An issue age beside a birth date is the `rated_age`.
    """
    rows = rows.with_columns(
        by_issue_age=col("dated") & col("birth").is_null(),
        rated_age=pl.when(col("birth").is_not_null(), WHOLE_ISSUE_AGE).then("issue_age").cast(pl.Int64),
    )
    if not rows["by_issue_age"].any():
        return rows
    # An age next birthday is one more than the years completed.
    completed = (col("issue_age") - int(study.issue_age_basis == "next")).clip(0)
    # Beside these rows there may be some with ages, whose times are not days.
    first = notional_birth(pl.when("dated").then("issue"), completed).sort_by("issue", "issue_age").first().over("unit")
    return rows.with_columns(birth=pl.coalesce("birth", first))


def find_conflicts(rows: pl.DataFrame, study: Study) -> pl.DataFrame:
    """The rows that disagree with a life's earliest death, or a policy's first other exit, each with its `conflict`.

    A row whose cover starts after such an exit `is_reinstated`, which is no fault in the data.
    """
    event, name = col("event"), "life" if study.decrement == DEATH else "policy"
    if study.decrement != DEATH and study.reinstatements == "gross":
        rows = rows.clear()
    # A unit of one row has no other to disagree with.
    unit = rows[name].to_numpy()
    has_event = np.zeros(rows.height + 1, bool)
    has_event[rows[name].filter(rows["event"].is_not_null()).to_numpy()] = True
    is_shared = (has_event & (np.bincount(unit, minlength=has_event.size) > 1))[unit]
    could_conflict = (pl.Series(is_shared) | (rows["entry"] > rows["event"])) & ~rows["superseded"] & ~rows["dropped"]
    rows = rows.select(*_LISTED, "as_at", "entry", "start", "stop", "event", "event_stop", unit=name)
    rows = rows.filter(could_conflict)
    rows = rows.with_columns(
        first_event=event.min().over("unit"),
        first_stop=col("event_stop").min().over("unit"),
        reported_as_at=pl.when(event.is_not_null()).then("as_at").max().over("policy"),
    )
    # An earlier snapshot that had not yet heard of the death does not contradict it.
    is_older = (col("as_at") < col("reported_as_at")).fill_null(False)
    entered_after = col("entry") > col("first_event")
    covers_after = (col("stop") > col("first_stop")) & (col("start") < FOREVER)
    kinds = {
        "in_force_after_death": event.is_null() & ~entered_after & covers_after & ~is_older,
        "different_death_dates": event > col("first_event"),
        "entry_after_death": entered_after,
    }
    is_reinstated = (col("start") >= col("first_event")) & (study.decrement != DEATH)
    return pl.concat(
        rows.filter(found).select(*_LISTED, conflict=pl.lit(kind), is_reinstated=is_reinstated)
        for kind, found in kinds.items()
    )


def ambiguous_rows(rows: pl.DataFrame) -> pl.DataFrame:
    """The rows of the policies that match two different people, as conflicts."""
    return rows.select(*_LISTED, conflict=pl.lit("ambiguous_match")).filter(rows["ambiguous"])
