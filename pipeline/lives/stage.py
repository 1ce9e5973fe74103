"""The step that turns accepted rows into policies, and deduplicates those into lives."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import polars as pl
from polars import col

from pipeline.extracts.policies import factor_columns
from pipeline.histories.rows import with_plain_history
from pipeline.histories.schemas import MARKS
from pipeline.lives.counts import Counts, count_rows, rows_to_lives
from pipeline.lives.cover import ambiguous_rows, find_conflicts, with_cover, with_notional_births
from pipeline.lives.deduplication.deduplicate import deduplicate, matching_warnings
from pipeline.lives.deduplication.matching import Matching
from pipeline.lives.persistent_ids.assignment import assign_persistent_ids, life_ids_of, write_candidate_ids
from pipeline.lives.policies.shuffle import ShuffledPolicies, shuffle_policies
from pipeline.lives.policy_to_life import Summaries, map_policies_to_lives, write_policy_tables
from pipeline.lives.schemas import CELLS, COVER, COVER_HISTORY, POLICY_ROWS
from pipeline.lives.warnings import DoubleCounting, conflict_warnings, double_counting_warnings
from pipeline.partitions.mapping import map_partitions
from pipeline.partitions.partition import Partition, partitions_of
from pipeline.partitions.shuffle import clear
from pipeline.settings.optional_fields import fields_read
from pipeline.settings.sources import IDENTITY_FIELDS
from pipeline.store.work import Work
from pipeline.tables.policy_input import CONFLICTING_LIFE
from pipeline.validation.partitioning import LEADING_CONTENT
from pipeline.validation.schemas import PARTITION_REJECTS, ROW_REJECTS
from pipeline.validation.stage import account_for_rejects, stop_if_too_many_to_list

_CONTENT = (*LEADING_CONTENT, "issue", "issue_age", "sex", "amount")


@dataclass(frozen=True)
class _Findings:
    matching: Matching
    double_counting: DoubleCounting
    conflicts: Counter[str]
    fingerprint: int
    summaries: Summaries
    counts: Counts


def build_lives(work: Work) -> None:
    """Write the tables about lives, and for the next step `CELLS` and what `cover_of` reads."""
    settings = work.settings
    content = (*_CONTENT, *factor_columns(settings.study), *IDENTITY_FIELDS, *fields_read(settings))
    partitions, shuffled, previous = shuffle_policies(work, content)
    results = map_partitions(_merge_partition, partitions, shuffled=shuffled)
    clear(POLICY_ROWS, partitions_of(work, "policies"))
    work.warn("matching", matching_warnings([found.matching for found in results]))
    assign_persistent_ids(work, partitions, previous, shuffled.firsts[-1], sum(found.fingerprint for found in results))
    conflicts = sum((found.conflicts for found in results), Counter[str]())
    double_counting = double_counting_warnings([found.double_counting for found in results])
    work.warn("lives", double_counting + conflict_warnings(conflicts, settings))
    if settings.deduplication.conflicts == "reject":
        stop_if_too_many_to_list(work, conflicts["rejected_rows"])
        rejects = pl.concat(partition.read(PARTITION_REJECTS) for partition in partitions).sort("extract", "row")
        account_for_rejects(work, pl.concat([work.read(ROW_REJECTS), rejects.drop("extract")], how="diagonal"))
    work.put(rows_to_lives([found.counts for found in results], work))
    cells = pl.concat(partition.read(CELLS).drop("cell") for partition in partitions)
    work.write(CELLS, cells.unique().sort(pl.all()).with_row_index("cell"))
    write_policy_tables(work, partitions, [found.summaries for found in results])


def cover_of(partition: Partition) -> pl.DataFrame:
    """A partition's `COVER`, each row with its `place`, `life_id` and row of the run's `CELLS`.

    Units and policies are numbered within the partition, and may index arrays; a `life_id` may not.
    """
    cover, levels = partition.read(COVER), partition.read(CELLS).drop("cell")
    cells = levels.join(partition.work.read(CELLS), on=levels.columns, nulls_equal=True, maintain_order="left")["cell"]
    cover = cover.with_columns(life_ids_of(partition, cover["life"]), cells.gather(cover["partition_cell"]))
    return with_plain_history(cover.drop("partition_cell")).with_row_index("place")


def _merge_partition(partition: Partition, shuffled: ShuffledPolicies) -> _Findings:
    settings, study = partition.settings, partition.settings.study
    rows, lives, matching = deduplicate(partition, shuffled)
    rows = with_cover(with_plain_history(rows), [study.decrement], study)
    rows = with_notional_births(rows.with_columns(unit="life" if study.by_life else "policy"), study)

    conflicts, ambiguous = find_conflicts(rows, study), ambiguous_rows(rows)
    disputed = conflicts["life"].filter(~conflicts["is_reinstated"])
    sizes = Counter(
        conflicting_lives=disputed.n_unique(),
        reinstated_policies=conflicts["policy"].filter(conflicts["is_reinstated"]).n_unique(),
        ambiguous_policies=ambiguous["policy"].n_unique(),
    )
    rejected = disputed.to_list() if settings.deduplication.conflicts == "reject" else []
    fingerprint = write_candidate_ids(partition, rows, shuffled, rejected)
    double_counting = DoubleCounting.among(rows, settings)
    if settings.deduplication.conflicts == "reject":
        rows = rows.with_columns(conflicting=col("life").is_in(rejected))
        rejects = rows.filter(CONFLICTING_LIFE.broken).with_columns(rule=pl.lit(CONFLICTING_LIFE.name))
        partition.write(PARTITION_REJECTS, rejects.select(*PARTITION_REJECTS.columns))
        rows, sizes["rejected_rows"] = rows.filter(~CONFLICTING_LIFE.broken), rejects.height

    with ThreadPoolExecutor(1) as pool:
        counts = pool.submit(_write_cover, partition, rows)
        listed = pl.concat([conflicts.drop("is_reinstated"), ambiguous])
        summaries = map_policies_to_lives(partition, rows, lives, listed, ("as_at", "entry"))
    return _Findings(matching, double_counting, sizes, fingerprint, summaries, counts.result())


def _write_cover(partition: Partition, rows: pl.DataFrame) -> Counts:
    """Write the `CELLS` and `COVER` of the rows that count, and count them."""
    study = partition.settings.study
    distinct = rows.filter(~col("dropped")) if rows["dropped"].any() else rows
    factors = ["sex", *factor_columns(study)]
    cells = distinct.select(factors).with_row_index().group_by(factors).agg("index").sort(factors)
    cell = np.empty(distinct.height, np.uint32)
    cell[cells["index"].explode().drop_nulls().to_numpy()] = np.arange(cells.height).repeat(cells["index"].list.len())
    partition.write(CELLS, cells.drop("index").with_row_index("cell"))
    # What rows without a history share is quicker to work out again than to read.
    optional = [*(COVER_HISTORY if MARKS[0] in rows.columns else []), *fields_read(partition.settings)]
    partition.write(COVER, distinct.with_columns(partition_cell=cell).select(*COVER.columns, *optional))
    return count_rows(rows, distinct, study)
