"""Accepted rows to numbered policies, gathered into parts that each hold whole lives."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import Integers
from pipeline.histories.rows import policy_rows
from pipeline.lives.deduplication.decisions import Decisions, read_decisions
from pipeline.lives.persistent_ids.previous_ids import Inheritance, deal_previous_ids, with_previous_ids
from pipeline.lives.policies.numbering import number_policies
from pipeline.lives.policies.routing import Routes, plan_routes
from pipeline.partitions.mapping import map_partitions
from pipeline.partitions.partition import Partition, check_partitions, partitions_of
from pipeline.partitions.shuffle import shuffle, shuffled_to
from pipeline.store.work import Work
from pipeline.validation.verdicts import VALIDATION_ONLY

GATHERED = "policies"
# Until every part has counted its policies, a policy's number is its part's number and its place in that part.
_PART_BITS = 32


@dataclass(frozen=True)
class Gathering:
    """What a part of `lives` needs to take up its rows."""

    content: Sequence[str]
    """What tells apart rows without a policy id."""
    firsts: Integers
    """The serial number of the first policy in each part of `policies`, and then the number of policies."""
    decisions: Decisions
    """By serial number."""
    all_named: bool

    def rows(self, partition: Partition) -> pl.DataFrame:
        """The part's rows in order. `serial` counts all the run's policies from 0, and `policy` the part's own."""
        rows = shuffled_to(partition, GATHERED, partitions_of(partition.work, "policies"))
        serial = _serials(rows["policy"].to_numpy(), self.firsts)
        return rows.with_columns(serial=serial, policy=np.cumsum(np.diff(serial, prepend=serial[0]) > 0))


def gather_lives(work: Work, content: Sequence[str]) -> tuple[list[Partition], Gathering, Inheritance]:
    """The parts of `lives`. Each row comes with any `previous_life_id` that its policy had."""
    partitions = partitions_of(work, "policies")
    inheritance = deal_previous_ids(work, partitions)
    decisions, decided = resolve_decisions(work, partitions, content)
    routes = plan_routes(work, partitions, decisions, decided)
    dealt = map_partitions(_deal_policies, partitions, content=content, routes=routes)
    counts = np.zeros(partitions[-1].number + 2, np.int64)
    counts[[partition.number + 1 for partition in partitions]] = [policies for _, policies, _ in dealt]
    firsts = counts.cumsum()
    together, apart = (
        tuple(map(tuple, _serials(np.array(pairs, np.int64), firsts).tolist()))
        for pairs in (decisions.together, decisions.apart)
    )
    gathering = Gathering(content, firsts, Decisions(together, apart), all(named for _, _, named in dealt))
    lives = check_partitions(work, "lives", np.sum([sizes for sizes, _, _ in dealt], axis=0), routes.crowded)
    return lives, gathering, inheritance


def _serials(policies: Integers, firsts: Integers) -> Integers:
    return np.asarray(firsts[policies >> _PART_BITS] + (policies & ((1 << _PART_BITS) - 1)))


def _numbered(partition: Partition, content: Sequence[str]) -> pl.DataFrame:
    rows = policy_rows(partition)
    if "issue" in rows.columns:
        rows = rows.with_columns(issue=pl.coalesce("issue", "entry"))
    rows = number_policies(rows.drop(VALIDATION_ONLY), content, partition.settings.deduplication)
    return rows.with_columns(col("policy") + (partition.number << _PART_BITS))


def _deal_policies(partition: Partition, content: Sequence[str], routes: Routes) -> tuple[Integers, int, bool]:
    rows = with_previous_ids(partition, _numbered(partition, content))
    sizes = shuffle(partition, GATHERED, rows, routes.targets(partition.work, rows), routes.count)
    return sizes, rows["policy"].n_unique(), rows["named"].all()


def resolve_decisions(
    work: Work, partitions: Sequence[Partition], content: Sequence[str]
) -> tuple[Decisions, pl.DataFrame | None]:
    """The user's decisions by provisional policy number, and the rows that they name."""
    if (source := work.settings.deduplication.decisions) is None:
        return Decisions(), None

    def rows_with(policy_ids: pl.Series) -> pl.DataFrame:
        work.write("decided_ids", policy_ids.to_frame())
        map_partitions(_keep_decided, partitions, content=content)
        return decided()

    def decided() -> pl.DataFrame:
        return pl.concat((partition.read("decided") for partition in partitions), how="diagonal")

    return read_decisions(work, source, rows_with), decided()


def _keep_decided(partition: Partition, content: Sequence[str]) -> None:
    is_decided = col("policy_id").is_in(partition.work.read("decided_ids")["policy_id"].implode())
    partition.write("decided", _numbered(partition, content).filter(is_decided | col("source").is_first_distinct()))
