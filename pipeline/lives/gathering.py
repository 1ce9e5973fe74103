"""Accepted rows to numbered policies, gathered into parts that each hold whole lives."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from polars import col

from pipeline.arrays import Integers
from pipeline.histories.rows import policy_rows
from pipeline.lives.decisions import Decisions, read_decisions
from pipeline.lives.inheritance import Inheritance, deal_previous_ids, with_previous_ids
from pipeline.lives.numbering import number_policies
from pipeline.lives.routing import Routes, plan_routes
from pipeline.partitions.mapping import map_parts
from pipeline.partitions.parts import Part, parts_of
from pipeline.partitions.shuffle import deal, dealt_to
from pipeline.partitions.sizing import settle_parts
from pipeline.store.work import Work
from pipeline.validation.verdicts import SPENT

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

    def rows(self, part: Part) -> pl.DataFrame:
        """The part's rows in order. `serial` counts all the run's policies from 0, and `policy` the part's own."""
        rows = dealt_to(part, GATHERED, parts_of(part.work, "policies"))
        serial = _serials(rows["policy"].to_numpy(), self.firsts)
        return rows.with_columns(serial=serial, policy=np.cumsum(np.diff(serial, prepend=serial[0]) > 0))


def gather_lives(work: Work, content: Sequence[str]) -> tuple[list[Part], Gathering, Inheritance]:
    """The parts of `lives`. Each row comes with any `previous_life_id` that its policy had."""
    parts = parts_of(work, "policies")
    inheritance = deal_previous_ids(work, parts)
    decisions, decided = resolve_decisions(work, parts, content)
    routes = plan_routes(work, parts, decisions, decided)
    dealt = map_parts(_deal_policies, parts, content=content, routes=routes)
    counts = np.zeros(parts[-1].number + 2, np.int64)
    counts[[part.number + 1 for part in parts]] = [policies for _, policies, _ in dealt]
    firsts = counts.cumsum()
    together, apart = (
        tuple(map(tuple, _serials(np.array(pairs, np.int64), firsts).tolist()))
        for pairs in (decisions.together, decisions.apart)
    )
    gathering = Gathering(content, firsts, Decisions(together, apart), all(named for _, _, named in dealt))
    lives = settle_parts(work, "lives", np.sum([sizes for sizes, _, _ in dealt], axis=0), routes.crowded)
    return lives, gathering, inheritance


def _serials(policies: Integers, firsts: Integers) -> Integers:
    return np.asarray(firsts[policies >> _PART_BITS] + (policies & ((1 << _PART_BITS) - 1)))


def _numbered(part: Part, content: Sequence[str]) -> pl.DataFrame:
    rows = policy_rows(part)
    if "issue" in rows.columns:
        rows = rows.with_columns(issue=pl.coalesce("issue", "entry"))
    rows = number_policies(rows.drop(SPENT), content, part.settings.deduplication)
    return rows.with_columns(col("policy") + (part.number << _PART_BITS))


def _deal_policies(part: Part, content: Sequence[str], routes: Routes) -> tuple[Integers, int, bool]:
    rows = with_previous_ids(part, _numbered(part, content))
    sizes = deal(part, GATHERED, rows, routes.targets(part.work, rows), routes.count)
    return sizes, rows["policy"].n_unique(), rows["named"].all()


def resolve_decisions(
    work: Work, parts: Sequence[Part], content: Sequence[str]
) -> tuple[Decisions, pl.DataFrame | None]:
    """The user's decisions by provisional policy number, and the rows that they name."""
    if (source := work.settings.deduplication.decisions) is None:
        return Decisions(), None

    def rows_with(policy_ids: pl.Series) -> pl.DataFrame:
        work.write("decided_ids", policy_ids.to_frame())
        map_parts(_keep_decided, parts, content=content)
        return decided()

    def decided() -> pl.DataFrame:
        return pl.concat((part.read("decided") for part in parts), how="diagonal")

    return read_decisions(work, source, rows_with), decided()


def _keep_decided(part: Part, content: Sequence[str]) -> None:
    is_decided = col("policy_id").is_in(part.work.read("decided_ids")["policy_id"].implode())
    part.write("decided", _numbered(part, content).filter(is_decided | col("source").is_first_distinct()))
