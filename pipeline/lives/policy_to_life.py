"""The policy-to-life map, and its summaries."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from polars import col

from pipeline.core.neighbours import is_first, is_last, rises, sorted_by
from pipeline.lives.persistent_ids.assignment import life_ids_of
from pipeline.lives.schemas import CONFLICTS, POLICY_TO_LIFE, RESTATEMENTS
from pipeline.partitions.mapping import map_partitions
from pipeline.partitions.partition import Partition, gather_result
from pipeline.store.frames import FrameSchema
from pipeline.store.work import Work
from pipeline.tables.base import Table
from pipeline.tables.records import Conflicts, MergesByRule, PoliciesPerLife, PolicyLives, Restatements

# Round numbers, so that bands compare across versions and no edge is anybody's amount.
_BAND_STARTS = np.array([0, *(step * 10.0**power for power in range(25) for step in (1, 2, 5))])
_TABLES = ((CONFLICTS, Conflicts), (RESTATEMENTS, Restatements), (POLICY_TO_LIFE, PolicyLives))

Summaries = tuple[pl.DataFrame, pl.DataFrame]
"""A partition's merges by rule, and its policies per life."""


def map_policies_to_lives(
    partition: Partition, rows: pl.DataFrame, lives: pl.DataFrame, conflicts: pl.DataFrame, latest_by: Sequence[str]
) -> Summaries:
    """Write a partition's policies, conflicts and restatements, to await their life ids.

    `lives` is the result of matching. A policy's amount is that of its last row by the columns `latest_by`, and
    then the largest.
    """
    policies = rows.select("policy", "life", "source", "policy_id", has_policy_id="named").filter(is_first("policy"))
    links = lives.select("rule", "matched")
    if policies.height < lives.height:
        position = col("matched").replace_strict(policies["policy"], np.arange(policies.height), default=None)
        links = links[policies["policy"]].with_columns(position)
    policies = policies.drop("policy").hstack(links)
    partition.pass_on(POLICY_TO_LIFE, policies)
    conflicts = conflicts.sort("policy", "row", "conflict", maintain_order=True)
    partition.pass_on(CONFLICTS, conflicts.select(*CONFLICTS.columns))
    if "restated" in rows.columns:
        restated = rows.select(*RESTATEMENTS.columns).filter(col("restated").is_not_null(), ~rows["dropped"])
        partition.pass_on(RESTATEMENTS, restated.with_columns(col("as_at").cast(pl.Date).cast(pl.String)))
    merges = policies.select("rule", "life").drop_nulls("rule")
    by_rule = merges.group_by("rule").agg(merges=pl.len(), lives=col("life").n_unique()).cast({"rule": pl.String})
    return by_rule, _policies_per_life(rows, latest_by)


def write_policy_tables(work: Work, partitions: Sequence[Partition], summaries: Sequence[Summaries]) -> None:
    """Write `policy_lives` and the other tables about each life's policies, once lives have their ids."""
    merges, bands = (pl.concat(frames) for frames in zip(*summaries, strict=True))
    by_rule = merges.group_by("rule").sum()
    work.write_result(MergesByRule, by_rule.sort("merges", "rule", descending=[True, False]))
    bands = bands.group_by("amount_from", "amount_to").agg(
        col("lives", "policies", "lives_with_several").sum(), col("most_policies").max()
    )
    bands = bands.with_columns(policies_per_life=col("policies") / col("lives"))
    work.write_result(PoliciesPerLife, bands.sort("amount_from", nulls_last=True))
    tables = [(schema, table) for schema, table in _TABLES if partitions[0].has(schema)]
    map_partitions(_add_life_ids, partitions, tables=tables)
    for _, table in tables:
        gather_result(work, table, partitions)
    for partition in partitions:
        partition.remove(POLICY_TO_LIFE)


def _add_life_ids(partition: Partition, tables: Sequence[tuple[FrameSchema, type[Table]]]) -> None:
    for schema, table in tables:
        rows = partition.read(schema)
        rows = rows.with_columns(life_ids_of(partition, rows["life"])).drop("life")
        ordered = sorted_by(rows, "life_id")
        if table is PolicyLives:
            matched = rows.select(col("source", "policy_id").gather(ordered["matched"]).name.prefix("matched_"))
            ordered = ordered.hstack(matched)
        partition.write_result(table, ordered)


def _policies_per_life(rows: pl.DataFrame, latest_by: Sequence[str]) -> pl.DataFrame:
    policies = rows.select("policy", "life", "amount", *latest_by)
    if (policies["policy"].diff() == 0).any():
        is_ordered = policies[latest_by[0]].count() == policies.height and rises(policies, latest_by[0], "policy")
        policies = (policies if is_ordered else policies.sort("policy", *latest_by, "amount")).filter(is_last("policy"))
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
