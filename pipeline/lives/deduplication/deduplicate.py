"""The deduplication of one partition's policies into lives."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import polars as pl

from pipeline.core.arrays import Integers, stable_order
from pipeline.lives.deduplication.birth_and_sex import resolve_birth_and_sex
from pipeline.lives.deduplication.dummy_ids import shared_id_warning
from pipeline.lives.deduplication.matching import Matching, match_lives
from pipeline.lives.policies.shuffle import ShuffledPolicies
from pipeline.partitions.flagged_rows import FlaggedRows
from pipeline.partitions.partition import Partition
from pipeline.settings.sources import IDENTITY_FIELDS


def matching_warnings(partitions: Sequence[Matching]) -> list[str]:
    """The whole run's. A rule is idle if it is so in every partition."""
    idle = [words for words in partitions[0].idle_rules if all(words in found.idle_rules for found in partitions)]
    shared = [
        shared_id_warning(rule, FlaggedRows.total(found.shared_ids.get(rule, FlaggedRows()) for found in partitions))
        for rule in sorted({rule for found in partitions for rule in found.shared_ids})
    ]
    return idle + shared + [words for found in partitions for words in found.warnings]


def deduplicate(partition: Partition, shuffled: ShuffledPolicies) -> tuple[pl.DataFrame, pl.DataFrame, Matching]:
    """The rows in order of policy, the policy-to-life map of `Matching.lives`, and the rest of `Matching`.

    Each row gains its policy's `serial` number, its `life` and whether that is `ambiguous`. Its `birth` and `sex`
    become its life's.
    """
    rows, serials = shuffled.read(partition)
    decisions = shuffled.decisions.renumbered(lambda ends: _positions(ends, serials))
    with ThreadPoolExecutor(1) as pool:
        # After matching, only the fingerprint of untraceable lives needs the names and ids.
        ordered = pool.submit(_in_policy_order, rows.drop(IDENTITY_FIELDS if shuffled.all_traceable else ()))
        matching = match_lives(rows, partition.settings.deduplication, decisions, partition.work.folder)
    rows, lives = ordered.result(), matching.lives
    policy = rows["policy"]
    rows = rows.with_columns(lives.select("ambiguous", life="life_id")[policy], serial=serials[policy.to_numpy()])
    rows, warnings = resolve_birth_and_sex(rows, lives)
    return rows, lives, replace(matching, lives=pl.DataFrame(), warnings=matching.warnings + warnings)


def _positions(numbers: Integers, ordered: Integers) -> Integers:
    found = np.searchsorted(ordered, numbers).clip(max=ordered.size - 1)
    return np.where(ordered[found] == numbers, found, -1)


def _in_policy_order(rows: pl.DataFrame) -> pl.DataFrame:
    return rows if rows["policy"].is_sorted() else rows[stable_order(rows["policy"].to_numpy())]
