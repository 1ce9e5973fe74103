"""Accepted rows to numbered policies, shuffled into partitions that each hold whole lives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import Integers
from pipeline.histories.rows import policy_rows
from pipeline.lives.deduplication.decisions import SIDES, Decisions, open_decisions, read_decisions
from pipeline.lives.persistent_ids.previous_ids import PreviousIds, shuffle_previous_ids, with_previous_ids
from pipeline.lives.policies.numbering import number_policies
from pipeline.lives.policies.routing import Routes, plan_routes
from pipeline.lives.schemas import DECIDED_IDS, DECIDED_ROWS, POLICY_ROWS
from pipeline.partitions.mapping import map_partitions
from pipeline.partitions.partition import Partition, check_partitions, partitions_of
from pipeline.partitions.shuffle import shuffle, shuffled_to
from pipeline.store.work import Work
from pipeline.validation.verdicts import VALIDATION_ONLY

# Until every partition has counted its policies, a policy's number is that of its partition and its position there.
_POSITION_BITS = 32


@dataclass(frozen=True)
class ShuffledPolicies:
    """What a partition of `lives` needs to read its rows. A `serial` number counts all the run's policies from 0."""

    content: Sequence[str]
    """The columns that tell apart rows without a policy id."""
    firsts: Integers
    """The serial number of the first policy in each partition of `policies`, and then the number of policies."""
    decisions: Decisions
    """By serial number."""
    all_traceable: bool
    """Whether every policy has a policy id, and is sure to be in `policy_lives`."""
    in_place: bool
    """Whether nothing was shuffled, as each partition of `policies` already holds whole lives."""

    def read(self, partition: Partition) -> tuple[pl.DataFrame, Integers]:
        """The rows, with `policy` counting the partition's policies from 0; and the serial number of each policy."""
        if self.in_place:
            source = replace(partition, kind="policies")
            rows = POLICY_ROWS.check(with_previous_ids(source, _numbered(source, self.content)))
        else:
            rows = shuffled_to(partition, POLICY_ROWS, partitions_of(partition.work, "policies"))
        if len(partitions_of(partition.work, "lives")) == 1 and self.firsts.size == 2:
            return rows, np.arange(self.firsts[-1])
        policy = rows["policy"].rank("dense").cast(pl.Int64) - 1
        serials = np.empty(policy.to_numpy().max() + 1, np.int64)
        serials[policy.to_numpy()] = _serials(rows["policy"].to_numpy(), self.firsts)
        return rows.with_columns(policy), serials


def shuffle_policies(work: Work, content: Sequence[str]) -> tuple[list[Partition], ShuffledPolicies, PreviousIds]:
    """The partitions of `lives`. Each row comes with any `previous_life_id` that its policy had."""
    partitions = partitions_of(work, "policies")
    previous = shuffle_previous_ids(work)
    decisions, decided = resolve_decisions(work, partitions, content)
    routes = plan_routes(work, partitions, decisions, decided)
    results = map_partitions(
        _count_rows if routes.in_place else _shuffle_rows, partitions, content=content, routes=routes
    )
    sizes, policies, named = zip(*results, strict=True)
    counts = np.zeros(partitions[-1].number + 2, np.int64)
    counts[[partition.number + 1 for partition in partitions]] = policies
    firsts = counts.cumsum()
    decisions = decisions.renumbered(lambda policies: _serials(policies, firsts))
    all_traceable = all(named) and work.settings.deduplication.conflicts != "reject"
    shuffled = ShuffledPolicies(content, firsts, decisions, all_traceable, routes.in_place)
    return check_partitions(work, "lives", np.sum(sizes, axis=0), routes.why_oversized), shuffled, previous


def _serials(policies: Integers, firsts: Integers) -> Integers:
    return np.asarray(firsts[policies >> _POSITION_BITS] + (policies & ((1 << _POSITION_BITS) - 1)))


def _numbered(partition: Partition, content: Sequence[str]) -> pl.DataFrame:
    rows = policy_rows(partition)
    if "issue" in rows.columns:
        rows = rows.with_columns(issue=pl.coalesce("issue", "entry") if rows["issue"].count() else "entry")
    rows = number_policies(rows.drop(VALIDATION_ONLY), content, partition.settings.deduplication)
    return rows.with_columns(col("policy") + (partition.number << _POSITION_BITS)) if partition.number else rows


def _shuffle_rows(partition: Partition, content: Sequence[str], routes: Routes) -> tuple[Integers, int, bool]:
    rows = with_previous_ids(partition, _numbered(partition, content))
    sizes = shuffle(partition, POLICY_ROWS, rows, routes.targets(partition.work, rows), routes.count)
    return sizes, _policies_in(rows), rows["named"].all()


def _count_rows(partition: Partition, content: Sequence[str], routes: Routes) -> tuple[Integers, int, bool]:
    """What `_shuffle_rows` would return if every row stayed in its partition."""
    rows = policy_rows(partition, ["system", "policy_id", "repeat"])
    if rows["policy_id"].has_nulls():
        rows = policy_rows(partition)
    rows = number_policies(rows, content, partition.settings.deduplication)
    return rows.height * (np.arange(routes.count) == partition.number), _policies_in(rows), rows["named"].all()


def _policies_in(rows: pl.DataFrame) -> int:
    return int(np.ptp(rows["policy"].to_numpy())) + 1 if rows.height else 0


def resolve_decisions(
    work: Work, partitions: Sequence[Partition], content: Sequence[str]
) -> tuple[Decisions, pl.DataFrame | None]:
    """The user's decisions by provisional policy number, and the rows that they name."""
    if (source := work.settings.deduplication.decisions) is None:
        return Decisions(), None
    file, fields = open_decisions(work, source)
    work.write(DECIDED_IDS, pl.concat(fields.text(f"{side}policy_id").alias("policy_id") for side in SIDES).to_frame())
    map_partitions(_write_decided, partitions, content=content)
    rows = pl.concat((partition.read(DECIDED_ROWS) for partition in partitions), how="diagonal")
    return read_decisions(work, source, file, fields, rows), rows


def _write_decided(partition: Partition, content: Sequence[str]) -> None:
    is_decided = col("policy_id").is_in(partition.work.read(DECIDED_IDS)["policy_id"].implode())
    partition.write(DECIDED_ROWS, _numbered(partition, content).filter(is_decided | col("source").is_first_distinct()))
