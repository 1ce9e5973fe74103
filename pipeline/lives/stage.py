"""The step that turns accepted rows into policies and lives."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from polars import col

from pipeline.extracts.policies import factor_columns
from pipeline.histories.rows import with_plain_history
from pipeline.histories.schemas import MARKS
from pipeline.lives.counts import count_rows, rows_to_lives
from pipeline.lives.cover import find_conflicts, with_cover, with_notional_births
from pipeline.lives.deduplication.linking import MatchingWarnings, link_policies
from pipeline.lives.persistent_ids.assignment import assign_persistent_ids, keep_claims, life_ids_of
from pipeline.lives.policies.shuffle import GATHERED, Gathering, gather_lives
from pipeline.lives.policy_to_life import Summaries, keep_holdings, write_holdings
from pipeline.lives.schemas import CELLS, COVER
from pipeline.lives.warnings import DoubleCounting, conflict_warnings, double_counting_warnings, reinstatement_warnings
from pipeline.partitions.mapping import map_partitions
from pipeline.partitions.partition import Partition, partitions_of
from pipeline.partitions.shuffle import clear
from pipeline.settings.sources import IDENTITY_FIELDS
from pipeline.store.work import Work
from pipeline.tables.policy_input import CONFLICTING_LIFE
from pipeline.validation.partitioning import LEADING_CONTENT
from pipeline.validation.schemas import PARTITION_REJECTS, ROW_REJECTS
from pipeline.validation.stage import account_for_rejects, stop_if_too_many_to_list

_CONTENT = (*LEADING_CONTENT, "issue", "issue_age", "sex", "amount")


@dataclass(frozen=True)
class _Findings:
    matching: MatchingWarnings
    double_counting: DoubleCounting
    conflicting_lives: int
    reinstated_policies: int
    ambiguous_policies: int
    rows_rejected: int
    fingerprint: int
    summaries: Summaries
    tally: dict[str, tuple[int, int]]


def build_lives(work: Work) -> None:
    """Write the tables about lives, and for the next step `cells` and what `cover_of` reads."""
    settings = work.settings
    partitions, gathering, inheritance = gather_lives(
        work, (*_CONTENT, *factor_columns(settings.study), *IDENTITY_FIELDS)
    )
    found = map_partitions(_merge_part, partitions, gathering=gathering)
    clear(GATHERED, partitions_of(work, "policies"))
    work.warn("matching", MatchingWarnings.together([own.matching for own in found]))
    assign_persistent_ids(work, partitions, inheritance, int(gathering.firsts[-1]), [own.fingerprint for own in found])
    conflicting, ambiguous = np.sum([(own.conflicting_lives, own.ambiguous_policies) for own in found], axis=0).tolist()
    doubts = double_counting_warnings([own.double_counting for own in found])
    reinstated = reinstatement_warnings(sum(own.reinstated_policies for own in found), settings.study.decrement)
    work.warn("lives", doubts + conflict_warnings(conflicting, ambiguous, settings) + reinstated)
    if settings.deduplication.conflicts == "reject":
        stop_if_too_many_to_list(work, sum(own.rows_rejected for own in found))
        rejects = (
            pl.concat(partition.read(PARTITION_REJECTS) for partition in partitions)
            .sort("extract", "row")
            .drop("extract")
        )
        account_for_rejects(work, pl.concat([work.read(ROW_REJECTS), rejects]))
    write_holdings(work, partitions, [own.summaries for own in found])
    work.put(rows_to_lives([own.tally for own in found], work))
    work.write(CELLS, _numbered_cells(pl.concat(partition.read(CELLS).drop("cell") for partition in partitions)))


def cover_of(partition: Partition) -> pl.DataFrame:
    """A part's rows of cover, in order of policy, each with its `place`, `life_id` and row of the run's `cells`.

    A `unit` is what the study counts: the life or the policy. Units and policies are numbered within the part, and
    may index arrays; a `life_id` may not.
    """
    cover, own = partition.read(COVER), partition.read(CELLS).drop("cell")
    cells = own.join(partition.work.read(CELLS), on=own.columns, nulls_equal=True, maintain_order="left")["cell"]
    cover = cover.with_columns(life_ids_of(partition, cover["life"]), cells.gather(cover["partition_cell"]))
    return with_plain_history(cover.drop("partition_cell")).with_row_index("place")


def _numbered_cells(rows: pl.DataFrame) -> pl.DataFrame:
    return rows.unique().sort(pl.all()).with_row_index("cell")


def _merge_part(partition: Partition, gathering: Gathering) -> _Findings:
    settings = partition.settings
    rows, lives, matching = link_policies(partition, gathering)
    study = settings.study
    rows = with_cover(with_plain_history(rows), [study.decrement], study)
    rows = with_notional_births(rows.with_columns(unit="life" if study.by_life else "policy"), study)

    conflicts = find_conflicts(rows.filter(~col("dropped")), study)
    ambiguous = rows.filter("ambiguous").with_columns(conflict=pl.lit("ambiguous_match"))
    disputed, reinstated = conflicts.filter(~col("is_reinstated")), conflicts.filter("is_reinstated")
    rejected = disputed["life"].to_list() if settings.deduplication.conflicts == "reject" else []
    fingerprint = keep_claims(partition, rows, gathering, rejected)
    double_counting = DoubleCounting.among(rows, settings)
    rows_before, rows = rows.height, _without_conflicting(partition, rows, rejected)
    listed = pl.concat([conflicts, ambiguous], how="diagonal")
    summaries = keep_holdings(partition, rows, lives, listed, ("as_at", "entry"))

    distinct = rows.filter(~col("dropped"))
    risk_factors = distinct.select("sex", *factor_columns(settings.study))
    cells = _numbered_cells(risk_factors)
    partition_cell = risk_factors.join(cells, on=risk_factors.columns, nulls_equal=True, maintain_order="left")["cell"]
    partition.write(CELLS, cells)
    # What rows without a history share is quicker to work out again than to read.
    history = COVER.optional if MARKS[0] in rows.columns else []
    partition.write(COVER, distinct.with_columns(partition_cell=partition_cell).select(*COVER.columns, *history))
    counts = (
        disputed["life"].n_unique(),
        reinstated["policy"].n_unique(),
        ambiguous["policy"].n_unique(),
        rows_before - rows.height,
    )
    return _Findings(matching, double_counting, *counts, fingerprint, summaries, count_rows(rows, distinct, study))


def _without_conflicting(partition: Partition, rows: pl.DataFrame, lives: list[int]) -> pl.DataFrame:
    rows = rows.with_columns(conflicting=col("life").is_in(lives))
    rejects = rows.filter(CONFLICTING_LIFE.broken).select("extract", "source", "row", "died")
    partition.write(PARTITION_REJECTS, rejects.with_columns(rule=pl.lit(CONFLICTING_LIFE.name)))
    return rows.filter(~CONFLICTING_LIFE.broken)
