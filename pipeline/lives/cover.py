"""What each row says about cover and the decrement, and where rows of one life disagree."""

from collections.abc import Sequence

import polars as pl
from polars import col

from pipeline.settings.sources import DEATH, IN_FORCE
from pipeline.settings.study import Study
from pipeline.timeline import FOREVER, TICKS_PER_DAY, exact_age, notional_birth


def with_cover(rows: pl.DataFrame, decrements: Sequence[str], study: Study) -> pl.DataFrame:
    """Add `stop`, so that cover is [entry, stop), and the `event` time and `event_stop` of the decrements.

    A decrement studied is exposed through its day. Other exits stop as their day begins.
    """
    status = col("status")
    ending = pl.when(status == DEATH).then("death").otherwise("exit")
    studied = status.is_in(decrements)
    event = col("death") if list(decrements) == [DEATH] else pl.when(studied).then(ending)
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
        .otherwise(ending + col("exit_day"))
    )
    # An extract cannot know of deaths after its as_at date, even if cover is due to run on.
    runs_on = (status == IN_FORCE) | (ending > col("last_day"))
    stop = pl.when(runs_on).then(pl.min_horizontal(stop, col("as_at") + 1, FOREVER)).otherwise(stop)
    # A lazy query works out each shared expression once.
    return rows.with_columns(rows.lazy().select(event=event, event_stop=event + moment, stop=stop).collect())


def with_notional_births(rows: pl.DataFrame, study: Study) -> pl.DataFrame:
    """Give each unit that has only issue ages the birth that its first policy implies."""
    if not rows["issue_age"].is_not_null().any():
        return rows
    # An age next birthday is one more than the years completed.
    completed = (col("issue_age") - int(study.issue_age_basis == "next")).clip(0)
    # Beside these rows there may be some with ages, whose times are not days.
    first = notional_birth(pl.when("dated").then("issue"), completed).sort_by("issue", "issue_age").first().over("unit")
    return rows.with_columns(birth=pl.coalesce("birth", first))


def find_conflicts(rows: pl.DataFrame) -> pl.DataFrame:
    """The rows that disagree with the earliest event of their `unit`, each with its `conflict`."""
    event = col("event")
    rows = rows.filter(col("unit").is_in(col("unit").filter(event.is_not_null()).implode())).with_columns(
        first_event=event.min().over("unit"),
        first_stop=col("event_stop").min().over("unit"),
        reported_as_at=pl.when(event.is_not_null()).then("as_at").max().over("policy"),
    )
    # An earlier snapshot that had not yet heard of the death does not contradict it.
    superseded = (col("as_at") < col("reported_as_at")).fill_null(False)
    entered_after = col("entry") > col("first_event")
    kinds = {
        "in_force_after_death": event.is_null() & ~entered_after & (col("stop") > col("first_stop")) & ~superseded,
        "different_death_dates": event > col("first_event"),
        "entry_after_death": entered_after,
    }
    return pl.concat(rows.filter(found).with_columns(conflict=pl.lit(name)) for name, found in kinds.items())
