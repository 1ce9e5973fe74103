"""The exits and observed days of policies that are kept as lists of those in force, with files of exits.

Those who left before a list are absent from it, so each row of a list is observed only from the day after it, until
the next list or an exit.
"""

from functools import partial

import polars as pl
from polars import col

from pipeline.core.statuses import DEATH, IN_FORCE
from pipeline.core.timeline import FOREVER
from pipeline.histories.rows import EXIT, ending
from pipeline.histories.schemas import RESTATED

_dead = col("death").is_not_null()


def resolve_lists(lists: pl.DataFrame, exits: pl.DataFrame) -> pl.DataFrame:
    """The rows of both, each with the days on which it is observed. Those of the exits files have none."""
    exits = _with_replacements(_with_last_list(exits.with_columns(day=ending), lists))
    reported = exits.filter(~col("superseded")).sort("day", ~_dead, "status", "position")
    lists = _with_observed_days(_with_next_exit(lists, reported))
    # A replaced exit is kept only to be counted.
    withdrawn = {name: pl.when(~col("superseded")).then(name) for name in ("exit", "death")}
    exits = exits.with_columns(
        **withdrawn,
        status=pl.when("superseded").then(pl.lit(IN_FORCE)).otherwise("status"),
        observed_from=pl.lit(FOREVER, pl.Int64),
        observed_to=pl.lit(FOREVER, pl.Int64),
        unlisted_exit=pl.when(~col("superseded"), col("listed_at").is_null()).then("day"),
        late_death=pl.when(~col("superseded"), col("dropped_at") < col("day")).then("death"),
    )
    return pl.concat([lists, exits], how="diagonal")


def _with_last_list(exits: pl.DataFrame, lists: pl.DataFrame) -> pl.DataFrame:
    """Add the dates of the last list before each exit that holds the policy, and of the list after that.

    That list, or else the first, is the `donor` of the exit's entry, amount and factors.
    """
    held = lists.select("policy", "donor", "entry", "values", listed_at="as_at", dropped_at="next_snapshot")
    held = held.join(exits, on="policy", how="semi").sort("listed_at", -col("entry"), "values").drop("entry", "values")
    first = held.group_by("policy").agg(first_donor=col("donor").first())
    exits = exits.drop("donor").sort("day")
    exits = exits.join_asof(
        held, left_on="day", right_on="listed_at", by="policy", allow_exact_matches=False, check_sortedness=False
    )
    return exits.join(first, on="policy").with_columns(donor=pl.coalesce("donor", "first_donor"))


def _with_replacements(exits: pl.DataFrame) -> pl.DataFrame:
    """A later file's exit replaces a death. It replaces another exit unless the policy was reinstated between."""
    same = ("policy", "status", "day", "death")
    latest = exits.group_by(same).agg(col("as_at", "listed_at").max())
    pairs = latest.join(latest, on="policy", suffix="_later").filter(col("as_at_later") > col("as_at"))
    reinstated = (col("day_later") > col("as_at")) | (col("listed_at_later") >= col("day")).fill_null(False)
    # Nor is an exit a correction if a list after it holds the member, and the exit to be replaced came later still.
    is_older = col("death_later").is_null() & (col("listed_at") >= col("day_later")).fill_null(False)
    # Of a policy's several exits, each later one can be a correction of only the nearest.
    distance = (col("day_later") - col("day")).abs()
    nearest = pairs.filter(_dead | ~reinstated, ~is_older).filter(
        distance == distance.min().over("policy", "day_later")
    )
    replaced = nearest.select(same).unique().with_columns(replaced=True)
    exits = exits.join(replaced, on=same, how="left", nulls_equal=True)
    return exits.with_columns(
        superseded=col("replaced").is_not_null() | (col("as_at") < col("as_at").max().over(same)),
        restated=pl.when("replaced").then(
            pl.when(_dead).then(pl.lit("death", RESTATED)).otherwise(pl.lit("exit", RESTATED))
        ),
    )


def _with_next_exit(lists: pl.DataFrame, exits: pl.DataFrame) -> pl.DataFrame:
    """Give each row of a list the first exit before the next list, and the day of the last exit that it outlived."""
    later = exits.select("policy", *EXIT, exit_at="day")
    earlier = exits.group_by("policy", exit_before="day").agg(col("death").min()).sort("exit_before")
    earlier = earlier.select("policy", "exit_before", died_before=col("death").is_not_null().cum_max().over("policy"))
    nearest = partial(pl.DataFrame.join_asof, left_on="as_at", by="policy", check_sortedness=False)
    lists = nearest(lists.drop(EXIT), later, right_on="exit_at", strategy="forward", allow_exact_matches=False)
    lists = nearest(lists, earlier, right_on="exit_before")
    has_exit = (col("exit_at") <= col("next_snapshot").fill_null(FOREVER)).fill_null(False)
    return lists.with_columns(*(pl.when(has_exit).then(name) for name in EXIT), superseded=has_exit, later_exit="death")


def _with_observed_days(lists: pl.DataFrame) -> pl.DataFrame:
    is_missing = col("next_snapshot").is_not_null() & ~col("held_next") & ~col("superseded")
    # A list that still holds a member who has just left shows a reinstatement, unless it was merely late to drop them.
    just_left = col("exit_before") > col("previous_snapshot").fill_null(-FOREVER)
    left_that_day = (col("exit_before") == col("as_at")) & ~col("superseded") & ~col("held_next")
    is_stale = (just_left & is_missing) | left_that_day
    lists = lists.with_columns(is_stale=(is_stale & ~col("died_before")).fill_null(False))
    lists = lists.with_columns(vanishes=is_missing & ~col("is_stale") & ~col("died_before").fill_null(False))
    assumed_dead = col("vanishes") & col("leavers_died")
    next_list = (col("next_snapshot") + 1).fill_null(FOREVER)
    return lists.with_columns(
        status=pl.when(assumed_dead).then(pl.lit(DEATH)).otherwise(col("status").fill_null(IN_FORCE)),
        death=pl.when(assumed_dead).then("gone_at").otherwise("death"),
        exit_day=col("exit_day").fill_null(0),
        assumed_dead=assumed_dead,
        observed_from=pl.when("is_stale").then(FOREVER).otherwise(pl.max_horizontal("entry", col("as_at") + 1)),
        observed_to=pl.when(col("vanishes") & ~assumed_dead).then("gone_at").otherwise(next_list),
        # A death after the member was dropped is counted apart.
        vanished_at=pl.when(
            "vanishes", "exits_reported", col("later_exit").is_null() | col("next_as_at").is_not_null()
        ).then("gone_at"),
    )
