"""Which partition of `lives` each policy goes to, so that no life is in two.

Every rule needs the same birth date, so each partition takes a range of birth dates. Policies that could be linked in
spite of their birth dates all go to partition 0. Where nothing could link two policies, each stays where it is.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl
from polars import col

from pipeline.extracts.records import ExtractContents
from pipeline.histories.rows import policy_rows
from pipeline.lives.deduplication.decisions import Decisions
from pipeline.lives.schemas import BIRTH_ROUTES
from pipeline.partitions.mapping import each_partition
from pipeline.partitions.partition import Partition
from pipeline.partitions.sizing import partition_count
from pipeline.settings.lives import PROBABILISTIC
from pipeline.settings.periods import observed_periods
from pipeline.settings.study import Settings
from pipeline.store.records import RunRecord
from pipeline.store.work import Work

_BOUND = 0
# Exposure copies each row for every stretch between excluded periods. A row's memory allows for this many.
_PERIODS_PER_ROW = 3


@dataclass(frozen=True)
class Routes:
    """The plan. The table of birth dates that goes with it is `BIRTH_ROUTES`."""

    count: int
    why_oversized: str
    """Why a partition may be too large."""
    binds_the_birthless: bool = False
    """Whether every policy without a birth date goes to partition 0."""
    in_place: bool = False
    """Whether each partition of `policies` is a partition of `lives`, so that no row has a target."""

    def targets(self, work: Work, rows: pl.DataFrame) -> pl.Series:
        """The partition for each of some numbered policies' rows."""
        if self.count == 1:
            return pl.zeros(rows.height, pl.Int64, eager=True)
        routes = work.read(BIRTH_ROUTES)
        # An extract of ages may give a policy's birth date on only some of its rows.
        birth = col("birth").max().over("policy") if rows["birth"].has_nulls() else col("birth")
        target = birth.replace_strict(routes["birth"], routes["target"], default=None, return_dtype=pl.Int64)
        if rows["birth"].has_nulls():
            bound = self.binds_the_birthless | _matches_without_birth(work.settings).any().over("policy")
            # Copies of a dated policy in other extracts share its entry, and can be noticed only in one partition.
            spread = pl.when("dated").then(col("entry").min().over("policy")).otherwise("policy") % (self.count - 1)
            target = pl.coalesce(target, pl.when(bound).then(_BOUND).otherwise(1 + spread))
        return rows.select(target).to_series()


def plan_routes(
    work: Work, partitions: Sequence[Partition], decisions: Decisions, decided: pl.DataFrame | None
) -> Routes:
    """`decided` holds the rows of the policies that the decisions name."""
    settings = work.settings
    if settings.deduplication.method == PROBABILISTIC:
        return Routes(1, "the probabilistic method compares policies of any birth date")
    copies = max(len(observed_periods(settings.study)), _PERIODS_PER_ROW) / _PERIODS_PER_ROW
    count = partition_count(settings, int(copies * sum(partition.rows for partition in partitions)))
    if count == 1 or ((run := work.find(RunRecord)) and run.flow == "link"):
        return Routes(1, "there is one partition")
    if count <= len(partitions) and not _compares_policies(work, decisions):
        return Routes(partitions[-1].number + 1, "they share a policy id", in_place=True)
    births = pl.DataFrame()
    for counted in each_partition(_count_births, partitions):
        births = pl.concat([births, counted], how="diagonal").group_by("birth", "timeline").sum()
    if births["timeline"].drop_nulls().n_unique() > 1:
        return Routes(1, "extracts with and without dates have national ids, which must be checked against each other")
    bound = pl.concat([_bound_births(decisions, decided), births.filter(col("bridges") > 0)["birth"]])
    births = births.drop_nulls("birth").group_by("birth").agg(col("rows").sum()).sort("birth")
    is_bound = col("birth").is_in(bound.implode())
    free = pl.when(is_bound).then(0).otherwise("rows")
    target = pl.when(is_bound).then(_BOUND).otherwise(1 + (free.cum_sum() - free) * count // free.sum())
    work.write(BIRTH_ROUTES, births.select("birth", target=target))
    why_oversized = (
        "they share a birth date, or must_link decisions join their birth dates, or they have no birth date and so "
        "any of them could match by national id or client id"
    )
    return Routes(count + 1, why_oversized, bound.has_nulls())


def _compares_policies(work: Work, decisions: Decisions) -> bool:
    """Whether any two could be one life, or be one policy in two extracts."""
    extracts = sum(extract.kind != "exits" for extract in work.settings.extracts)
    return work.get(ExtractContents).has_identities or bool(decisions.together) or extracts > 1


def _matches_without_birth(settings: Settings) -> pl.Expr:
    has_id = pl.any_horizontal(col("national_id", "client_id").is_not_null())
    return has_id & col("birth").is_null() & (settings.deduplication.method != "none")


def _count_births(partition: Partition) -> pl.DataFrame:
    """`bridges` counts the rows whose birth date, or lack of one, goes to partition 0 with those matched by id."""
    rows = policy_rows(partition, ["birth", "dated", "national_id"]).with_columns(bridges=False)
    if rows["birth"].has_nulls():
        rows = rows.hstack(policy_rows(partition, ["system", "policy_id", "client_id"]))
        by_id = _matches_without_birth(partition.settings)
        same_policy = by_id.any().over("system", "policy_id") & col("policy_id").is_not_null()
        # Another extract's copy of the row may lack the id, and can be noticed only beside it.
        may_be_copied = by_id & col("dated") & (len(partition.settings.extracts) > 1)
        rows = rows.with_columns(bridges=(same_policy & col("birth").is_not_null()) | may_be_copied)
    timeline = pl.when(col("national_id").is_not_null()).then(2 * col("dated") + col("birth").is_null())
    return rows.group_by("birth", timeline=timeline).agg(col("bridges").sum(), rows=pl.len().cast(pl.Int64))


def _bound_births(decisions: Decisions, decided: pl.DataFrame | None) -> pl.Series:
    """The birth dates of pairs that must be linked though no rule could, with null for a policy that has none."""
    policies = [] if decided is None else decided.group_by("policy").agg(col("birth", "sex").max()).rows()
    people = {row[0]: row[1:] for row in policies}
    pairs = [(people[one], people[other]) for one, other in decisions.together]
    births = [person[0] for pair in pairs if pair[0] != pair[1] or pair[0][0] is None for person in pair]
    return pl.Series(births, dtype=pl.Int64)
