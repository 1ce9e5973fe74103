"""What ends each unit's exposure: its first exit by a decrement studied, or the death of its life."""

from collections.abc import Sequence

import polars as pl
from polars import col

from pipeline.core.arrays import is_repeated, looked_up
from pipeline.core.statuses import DEATH
from pipeline.core.timeline import FOREVER, TICKS_PER_DAY
from pipeline.extracts.text import MISSING_LEVEL


def with_endings(cover: pl.DataFrame, decrements: Sequence[str], *, by_life: bool, gross: bool) -> pl.DataFrame:
    """Give each row its unit's `first_event`, the `first_stop` at which that ends exposure, and its `cause`.

    The times are `FOREVER` if there is no event. In a `gross` study every exit counts, so each row keeps its event.
    """
    key = "place" if gross else "unit"
    events = cover.select(key, "event", "event_stop", "cause").drop_nulls("event")
    if not by_life:
        cover = _until_death(cover, is_studied=DEATH in decrements)
        if DEATH in decrements:
            events = pl.concat([events, _deaths_under_cover(cover, key)])
    event, stop, cause = _earliest(events, cover[key])
    return cover.with_columns(cause, first_event=event.fill_null(FOREVER), first_stop=stop.fill_null(FOREVER))


def _earliest(events: pl.DataFrame, keys: pl.Series) -> pl.DataFrame:
    """For each of the keys, its first `event`, `event_stop` and `cause`, or nulls.

    Of the causes given for one moment, a known one is preferred to a blank, and then the first in sort order.
    """
    has_several = is_repeated(events[keys.name])
    several = events.filter(has_several).sort("event", col("cause") == MISSING_LEVEL, "cause").group_by(keys.name)
    first = several.agg(col("event", "cause").first(), col("event_stop").min()).select(events.columns)
    events = pl.concat([events.filter(~has_several), first], rechunk=True)
    return looked_up(events, keys).select("event", "event_stop", "cause")


def _until_death(cover: pl.DataFrame, *, is_studied: bool) -> pl.DataFrame:
    """A death on one of a life's policies ends them all."""
    studied_moment = pl.when("dated").then(1).when(col("death") == col("entry")).then(TICKS_PER_DAY).otherwise(0)
    stop = col("death") + (studied_moment if is_studied else col("exit_day"))
    deaths = cover.select("life", "cause", "status", event="death", event_stop=stop).drop_nulls("event")
    # In a study of several decrements a row's cause is its status, and a lapsed policy can report a later death.
    cause = pl.when(col("cause") == col("status")).then(pl.lit(DEATH)).otherwise("cause")
    death, stop_at, cause_of = _earliest(deaths.select("life", "event", "event_stop", cause=cause), cover["life"])
    cover = cover.with_columns(life_death=death, life_stop=stop_at, life_cause=cause_of)
    return cover.with_columns(stop=pl.min_horizontal("stop", "life_stop"))


def _deaths_under_cover(cover: pl.DataFrame, key: str) -> pl.DataFrame:
    """Each policy that covers the day of its life's death counts it."""
    covering = cover.filter(col("start") < col("life_stop"), col("stop") == col("life_stop"))
    return covering.select(key, event="life_death", event_stop="life_stop", cause="life_cause")
