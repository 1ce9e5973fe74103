"""The exits and observed days of policies whose extracts hold their dead as well as their living.

Rows with the same entry are versions of one stretch. An episode is a run of its versions, up to an exit that no later
version replaces.
"""

import polars as pl
from polars import col

from pipeline.core.neighbours import at_last_mark, at_next_mark, following, is_first, is_last, previous, rises
from pipeline.core.statuses import DEATH
from pipeline.core.timeline import FOREVER
from pipeline.histories.rows import EXIT, cover_stop, ending, in_force, known_until
from pipeline.histories.schemas import RESTATED

_STRETCH = ("policy", "entry")
# An exits file comes after a snapshot of the same date.
_VERSION = (*_STRETCH, "as_at", "is_exits")
_dead = col("death").is_not_null()


def with_exits_placed(rows: pl.DataFrame, exits: pl.DataFrame) -> pl.DataFrame:
    """Each row of an exits file, as a version of the stretch in which it falls. It adds no days and describes none."""
    if exits.is_empty():
        return rows
    held = rows.join(exits, on="policy", how="semi").sort("entry", "as_at", "values").select("policy", "entry", "donor")
    held = held.with_columns(begun=pl.when(col("entry") > col("entry").min().over("policy")).then("entry"))
    held = held.with_columns(col("begun").fill_null(-FOREVER)).sort("begun", maintain_order=True)
    exits = exits.drop("entry", "donor", "factors").with_columns(day=ending).sort("day")
    placed = exits.join_asof(held, left_on="day", right_on="begun", by="policy", check_sortedness=False)
    return pl.concat([rows, placed.drop("day", "begun")], how="diagonal")


def resolve_snapshots(rows: pl.DataFrame) -> pl.DataFrame:
    """Give each row the exit that takes precedence, and the days on which it is observed."""
    # Of several rows of one version, the last takes precedence: a death before another exit, and the earlier of two.
    if not (rises(rows, "as_at", "policy") and rises(rows, "entry", "policy", strictly=False)):
        rows = rows.sort(*_VERSION, _dead, ~in_force, -ending, "position")
    return _with_observed_days(_with_final_exits(_with_episodes(_with_death_replaced(rows))))


def _with_death_replaced(rows: pl.DataFrame) -> pl.DataFrame:
    """A death is replaced by any later exit. It takes precedence over a later extract that has the policy in force."""
    rows = rows.with_columns(is_decisive=is_last(*_VERSION))
    policies = rows.filter(_dead, "is_decisive", ~is_last(*_STRETCH))["policy"]
    disputed = rows.filter(col("policy").is_in(policies.implode()))
    in_force_to = pl.when(in_force).then(pl.when(in_force).then(cover_stop).max().over("policy", "as_at"))
    versions = disputed.with_columns(in_force_to=in_force_to.fill_null(-FOREVER)).filter("is_decisive")
    soonest = following(col("in_force_to").cum_min(reverse=True).over(_STRETCH), *_STRETCH)
    replaced = versions.filter(soonest <= col("death") + 1)["position"]
    return rows.with_columns(death_replaced=col("position").is_in(replaced.implode()))


def _with_episodes(rows: pl.DataFrame) -> pl.DataFrame:
    """Another exit is replaced only by one that its own extract could have known. Otherwise it was reinstated."""
    next_ending = following(at_next_mark(ending, col("is_decisive")), *_STRETCH)
    reinstated = ~in_force & ~_dead & (col("exit") <= col("as_at")) & (next_ending > col("as_at"))
    rows = rows.with_columns(reinstated=(col("is_decisive") & reinstated).fill_null(False))
    closes = is_last(*_STRETCH) | col("reinstated") | (col("is_decisive") & _dead & ~col("death_replaced"))
    rows = rows.with_columns(closes=closes).with_columns(opens=col("closes").shift(fill_value=True))
    # Cover resumes on the day after the as_at that shows the policy in force again.
    resumed = pl.when(col("reinstated").shift(fill_value=False)).then(col("as_at") + 1)
    return rows.with_columns(resumed=at_last_mark(resumed, col("opens")))


def _with_final_exits(rows: pl.DataFrame) -> pl.DataFrame:
    """An episode's earlier versions take the exit of its last, and say what that `restated`."""
    last = at_next_mark(pl.int_range(pl.len()), col("closes"))
    rows = rows.with_columns(
        superseded=pl.any_horizontal(col(name) < col(name).gather(last) for name in ("as_at", "is_exits"))
    )
    # A change that is dated before its own extract's usable days must not end the cover that earlier ones gave.
    changes_too_early = in_force & col("is_continued") & (col("exit") < col("usable_from"))
    is_replaced = col("superseded") & ~(in_force & changes_too_early.gather(last)).fill_null(False)
    final = rows.select(EXIT)[
        rows.select(pl.when(is_replaced).then(last).otherwise(pl.int_range(pl.len()))).to_series()
    ]
    now = final.select(
        final_status="status", final_day=ending, final_death="death", has_left=~in_force & (col("status") != DEATH)
    )
    differs = (col("status") != col("final_status")) | (ending != col("final_day"))
    reported_late = col("has_left") & (col("final_day") <= col("as_at"))
    restated = (
        pl.when(_dead & col("death").ne_missing(col("final_death")))
        .then(pl.lit("death", RESTATED))
        .when(pl.when(in_force).then(reported_late).otherwise(differs))
        .then(pl.lit("exit", RESTATED))
    )
    rows = rows.hstack(now).with_columns(
        was_open=in_force & (ending >= col("as_at")),
        restated=pl.coalesce(restated, "restated"),
        factor_changed=is_first(*_VERSION) & ~col("restates") & (col("factors") != previous(col("factors"), *_STRETCH)),
    )
    return rows.drop(now.columns).with_columns(final)


def _with_observed_days(rows: pl.DataFrame) -> pl.DataFrame:
    # The deaths before a period file are in the files before it, which must have held the policy and been usable.
    first_held = pl.when("is_period").then(pl.max_horizontal(col("absent_at") + 1, "trusted_from"))
    # Such a file would show an exit, so a policy that it holds from a later entry was in force until then.
    until_change = pl.when(in_force, "held_next", "next_is_period").then("next_entry")
    limit = pl.max_horizontal(pl.when("superseded").then(col("as_at") + 1).otherwise(known_until), until_change)
    # Survivors are observed to the next snapshot, so a policy that it lacks is observed to an exit reported elsewhere.
    limit = (
        pl.when("superseded", "was_open", ~col("held_next"), ending <= col("next_snapshot"))
        .then(FOREVER)
        .otherwise(limit)
    )
    rows = rows.with_columns(
        observed_from=pl.when("is_exits").then(FOREVER).otherwise(pl.max_horizontal("entry", "resumed", first_held)),
        observed_to=pl.when("is_exits").then(FOREVER).otherwise(limit),
    )
    goes_on = col("held_next") & (col("next_entry") <= col("observed_to"))
    is_due = col("was_open") & col("named") & (ending > col("next_snapshot")) & ~col("is_exits")
    vanishes = is_due & ~goes_on.fill_null(False) & (~col("superseded") | col("is_period"))
    seen_to = pl.min_horizontal("observed_to", "usable_to")
    return rows.with_columns(
        vanished_at=pl.when(vanishes).then("observed_to"),
        repeats_to=pl.when(~col("opens"), col("observed_from").shift() < FOREVER).then(seen_to.shift()),
    )
