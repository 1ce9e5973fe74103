"""The matching of one part's policies, with its warnings."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl
from polars import col

from pipeline.lives.deduplication.dummy_ids import shared_id_warning
from pipeline.lives.deduplication.matching import match_lives
from pipeline.lives.deduplication.particulars import settle_particulars
from pipeline.lives.policies.shuffle import Gathering
from pipeline.partitions.flagged_rows import FlaggedRows
from pipeline.partitions.partition import Partition


@dataclass(frozen=True)
class MatchingWarnings:
    """Only one part can have `warnings`. A rule is idle if it is so in every part."""

    warnings: list[str]
    idle_rules: list[str]
    shared_ids: dict[str, FlaggedRows]

    @staticmethod
    def together(found: Sequence["MatchingWarnings"]) -> list[str]:
        """The whole run's warnings."""
        idle = [words for words in found[0].idle_rules if all(words in own.idle_rules for own in found)]
        shared = [
            shared_id_warning(rule, FlaggedRows.total(own.shared_ids.get(rule, FlaggedRows()) for own in found))
            for rule in sorted({rule for own in found for rule in own.shared_ids})
        ]
        return idle + shared + [words for own in found for words in own.warnings]


def link_policies(partition: Partition, gathering: Gathering) -> tuple[pl.DataFrame, pl.DataFrame, MatchingWarnings]:
    """The part's rows, each with its `life` and whether that is `ambiguous`, and the result of matching.

    A row's `birth` and `sex` become its life's.
    """
    rows = gathering.rows(partition)
    decisions = gathering.decisions.among(
        rows.select(col("serial").filter(col("serial").diff().ne_missing(0)))["serial"].to_numpy()
    )
    matching = match_lives(rows, partition.settings.deduplication, decisions, partition.work.folder)
    lives, warnings = settle_particulars(rows, matching.lives)
    rows = rows.with_columns(lives.select("ambiguous", life="life_id")[rows["policy"]])
    if lives["life_birth"].count() or lives["life_sex"].count():
        rows = rows.with_columns(lives.select("life_birth", "life_sex")[rows["policy"]])
        rows = rows.with_columns(birth=pl.coalesce("life_birth", "birth"), sex=pl.coalesce("life_sex", "sex"))
    return rows, lives, MatchingWarnings(matching.warnings + warnings, matching.idle_rules, matching.shared_ids)
