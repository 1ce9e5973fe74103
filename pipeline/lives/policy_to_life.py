"""Which life holds which policy, and the summaries of that."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from polars import col

from pipeline.core.neighbours import is_last
from pipeline.lives.persistent_ids.assignment import life_ids_of
from pipeline.partitions.mapping import map_partitions
from pipeline.partitions.partition import Partition, gather_result
from pipeline.store.work import Work
from pipeline.tables.base import Table
from pipeline.tables.records import Conflicts, MergesByRule, PoliciesPerLife, PolicyLives, Restatements

# Round numbers, so that bands compare across versions and no edge is anybody's own amount.
_BAND_STARTS = np.array([0, *(step * 10.0**power for power in range(25) for step in (1, 2, 5))])


Summaries = tuple[pl.DataFrame, pl.DataFrame]
"""A part's merges by rule, and its policies per life."""


def keep_holdings(
    partition: Partition, rows: pl.DataFrame, lives: pl.DataFrame, conflicts: pl.DataFrame, latest_by: Sequence[str]
) -> Summaries:
    """Write a part's policies and conflicts, to await their life ids.

    `lives` is the result of matching. A policy's amount is that of its last row by the columns `latest_by`, and
    then the largest.
    """
    policies = rows.select("policy", "source", "policy_id", "life", has_policy_id="named")
    policies = policies.filter(col("policy").ne_missing(col("policy").shift()))
    held = policies.with_columns(lives.select("matched", "rule")[policies["policy"]])
    place = pl.repeat(None, lives.height, dtype=pl.Int64, eager=True).scatter(held["policy"], np.arange(held.height))
    held = held.with_columns(col("source", "policy_id").gather(place.gather(held["matched"])).name.prefix("matched_"))
    partition.pass_on("holdings", held.drop("policy", "matched"))
    listed = conflicts.sort("policy", "row", "conflict", maintain_order=True)
    partition.pass_on("conflicts", listed.select("life", "source", "policy_id", "row", "conflict"))
    if "restated" in rows.columns:
        restated = rows.filter(col("restated").is_not_null(), ~col("dropped"))
        as_at = col("as_at").cast(pl.Date).cast(pl.String)
        partition.pass_on("restatements", restated.select("life", "source", "row", "policy_id", as_at, "restated"))
    merges = held.select("rule", "life").drop_nulls("rule")
    by_rule = merges.group_by("rule").agg(merges=pl.len(), lives=col("life").n_unique())
    return by_rule, _policies_per_life(rows, latest_by)


def write_holdings(work: Work, partitions: Sequence[Partition], summaries: Sequence[Summaries]) -> None:
    """Write `policy_lives`, `conflicts`, `policies_per_life` and `merges_by_rule`, once lives have their ids."""
    tables = {"holdings": PolicyLives, "conflicts": Conflicts}
    tables |= {"restatements": Restatements} if partitions[0].has("restatements") else {}
    map_partitions(_add_life_ids, partitions, tables=tables)
    for table in tables.values():
        gather_result(work, table, partitions)
    for partition in partitions:
        partition.remove("holdings")
    merges, bands = (pl.concat(frames) for frames in zip(*summaries, strict=True))
    by_rule = merges.group_by("rule").sum()
    work.write_result(MergesByRule, by_rule.sort("merges", "rule", descending=[True, False]))
    bands = bands.group_by("amount_from", "amount_to").agg(
        col("lives", "policies", "lives_with_several").sum(), col("most_policies").max()
    )
    bands = bands.with_columns(policies_per_life=col("policies") / col("lives"))
    work.write_result(PoliciesPerLife, bands.sort("amount_from", nulls_last=True))


def _add_life_ids(partition: Partition, tables: dict[str, type[Table]]) -> None:
    for name, table in tables.items():
        rows = partition.read(name)
        rows = rows.with_columns(life_ids_of(partition, rows["life"]))
        # One plain sort of keys that end in the row's place is several times faster than a stable one.
        keys = np.sort(rows["life_id"].to_numpy() * rows.height + np.arange(rows.height))
        partition.write_result(table, rows[keys % max(rows.height, 1)])


def _policies_per_life(rows: pl.DataFrame, latest_by: Sequence[str]) -> pl.DataFrame:
    policies = rows.select("policy", "life", "amount", *latest_by)
    if (policies["policy"].diff() == 0).any():
        policies = policies.sort("policy", *latest_by, "amount").filter(is_last("policy"))
    life, amount = policies["life"].to_numpy(), policies["amount"]
    lives = pl.DataFrame(
        {
            "amount": np.bincount(life, amount.fill_null(0).to_numpy()).round(6),
            "policies": np.bincount(life),
            "known": np.bincount(life, amount.is_not_null().to_numpy()) > 0,
        }
    ).filter(col("policies") > 0)
    band = np.searchsorted(_BAND_STARTS, lives["amount"].to_numpy(), side="right") - 1
    starts = pl.lit(pl.Series(_BAND_STARTS))
    return (
        lives.group_by(band=pl.when("known").then(pl.Series(band)))
        .agg(
            lives=pl.len(),
            policies=col("policies").sum(),
            lives_with_several=(col("policies") > 1).sum(),
            most_policies=col("policies").max(),
        )
        .with_columns(amount_from=starts.gather("band"), amount_to=starts.gather(col("band") + 1))
    )
