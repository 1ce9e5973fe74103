"""A policy's rows to segments: the stretches of its cover that do not overlap, each described by one row.

Times are intervals [start, stop). A `place` is a row's position in the cover.
"""

import polars as pl
from polars import col

from pipeline.core.arrays import is_repeated, looked_up
from pipeline.core.neighbours import following, is_first, is_last, previous, sorted_by
from pipeline.core.timeline import FOREVER


def value_changes(cover: pl.DataFrame) -> pl.DataFrame:
    """For each policy of several rows, every `time` from which another row gives its amount and factors.

    A day that no row describes keeps the values before it, or else takes the first that follow.
    """
    several = cover.lazy().filter(~(is_first("policy") & is_last("policy")))
    rows = several.select(
        *("policy", "place", "as_at", "entry", "amount", "cell", "included"),
        time="describes_from",
        until=pl.coalesce("describes_to", "stop"),
    ).collect()
    if rows.is_empty():
        return rows.select("policy", "time", "place")
    describing = sorted_by(rows.filter(col("time") < col("until")), "policy", "time")
    # In order of time, if any two of a policy's rows overlap then two neighbours do.
    overlapping = describing.filter(col("time") < previous(col("until"), "policy"))["policy"]
    is_contested = col("policy").is_in(overlapping.implode())
    changes = describing.filter(~is_contested).select("policy", "time", "place")
    if overlapping.len():
        changes = pl.concat([changes, _by_precedence(describing.filter(is_contested))])
    undescribed = rows.filter(~col("policy").is_in(changes.filter(is_first("policy"))["policy"].implode()))
    undescribed = undescribed.sort("policy", "as_at", "entry", "amount", "cell").filter(is_first("policy"))
    changes = pl.concat([changes, undescribed.select(changes.columns)])
    return changes.with_columns(time=pl.when(is_first("policy")).then(-FOREVER).otherwise("time"))


def _by_precedence(rows: pl.DataFrame) -> pl.DataFrame:
    """Where several rows describe a day, the later `as_at` takes precedence, then the later entry and larger amount."""
    ranked = rows.with_columns(col("as_at").fill_null(FOREVER)).sort(
        "as_at", "entry", "amount", "cell", "included", descending=[True, True, True, False, True], nulls_last=True
    )
    moments = pl.concat([rows.select("policy", moment="time"), rows.select("policy", moment="until")]).unique()
    # Rows that all overlap make pairs by the square of their number, so the pairs are streamed.
    best = (
        moments.lazy()
        .join(ranked.lazy().with_row_index("rank").select("policy", "time", "until", "rank"), on="policy")
        .filter(col("time") <= col("moment"), col("moment") < col("until"))
        .group_by("policy", "moment")
        .agg(col("rank").min())
        .collect(engine="streaming")
        .sort("policy", "moment")
    )
    return best.select("policy", time="moment", place=ranked["place"].gather(best["rank"]))


def policy_segments(intervals: pl.DataFrame, changes: pl.DataFrame) -> pl.DataFrame:
    """The union of each policy's intervals, cut wherever its values change, and with each policy's rows in order.

    Both have `policy`, `place`, `start`, `stop`, and `ending`: a number that says how an interval ends, or null. A
    segment has the greatest `ending` of the intervals that stop with it.
    """
    intervals = intervals.select("policy", "place", "start", "stop", "ending").filter(col("start") < col("stop"))
    has_changes = col("policy").is_in(changes.filter(is_first("policy"))["policy"].implode())
    single = intervals.filter(~has_changes)
    if not single["policy"].is_sorted():
        single = single.sort("policy", "start")
    if changes.is_empty():
        return single
    chained = _chained(intervals.filter(has_changes))
    is_unbroken = pl.Series(~is_repeated(chained["policy"]))
    unbroken, broken = chained.filter(is_unbroken), chained.filter(~is_unbroken)
    swept = _swept(broken, changes.filter(col("policy").is_in(broken["policy"].implode())))
    return pl.concat([single, _cut_at_changes(unbroken, changes), swept])


def _cut_at_changes(intervals: pl.DataFrame, changes: pl.DataFrame) -> pl.DataFrame:
    """The segments of policies that have one interval each, as most have. They need no sorting."""
    rows = changes.hstack(looked_up(intervals.drop("place"), changes["policy"])).lazy().drop_nulls("start")
    until = following(col("time"), "policy").fill_null(FOREVER)
    segments = rows.with_columns(
        start=pl.max_horizontal("start", "time"),
        stop=pl.min_horizontal("stop", until),
        ending=pl.when(col("stop") <= until).then("ending"),
    )
    return segments.filter(col("start") < col("stop")).select(intervals.columns).collect()


def _swept(intervals: pl.DataFrame, changes: pl.DataFrame) -> pl.DataFrame:
    """The segments of any policies, from every start, stop and change in order of time."""
    stops = intervals.select("policy", "ending", time="stop", opened=pl.lit(-1, pl.Int32))
    moments = [
        changes.select("policy", "time", "place", opened=pl.lit(0, pl.Int32)),
        intervals.select("policy", time="start", opened=pl.lit(1, pl.Int32)),
        stops.filter(col("ending").is_null()),
        stops.drop_nulls("ending").sort("ending"),
    ]
    swept = sorted_by(pl.concat(moments, how="diagonal"), "policy", "time")
    # Every interval that opens also closes, so the running sum returns to 0 between policies.
    return (
        swept.lazy()
        .with_columns(col("place").forward_fill(), open=col("opened").cum_sum())
        .filter(is_last("policy", "time"))
        .with_columns(start="time", stop=following(col("time"), "policy"), ending=col("ending").shift(-1))
        .filter(col("open") > 0)
        .select(intervals.columns)
        .collect()
    )


def _chained(intervals: pl.DataFrame) -> pl.DataFrame:
    """Yearly rows mostly take up where the one before left off, and joining those first leaves less to sort."""
    start, stop = (previous(col(end), "policy") for end in ("start", "stop"))
    goes_on = col("start").is_between(start, stop) & (col("stop") >= stop) & col("ending").shift().is_null()
    marked = intervals.with_columns(goes_on=goes_on.fill_null(False))
    last = marked.filter(~col("goes_on").shift(-1, fill_value=False))
    return marked.filter(~col("goes_on")).drop("goes_on").with_columns(last["stop", "ending"])
