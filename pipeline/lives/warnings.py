"""Warnings about how rows became policies and lives."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl
from polars import col

from pipeline.core.neighbours import is_first, is_last
from pipeline.core.statuses import DEATH, IN_FORCE
from pipeline.core.wording import count, listing
from pipeline.partitions.flagged_rows import FlaggedRows
from pipeline.settings.study import Settings


@dataclass(frozen=True)
class DoubleCounting:
    """Signs in one partition that some time or deaths are counted twice, or after cover had ended."""

    identical: int
    alike: pl.DataFrame
    """By `source`: its dated `rows`, those `repeated` in another extract, and those with the `same_id` too."""
    overrun: FlaggedRows

    @classmethod
    def among(cls, rows: pl.DataFrame, settings: Settings) -> "DoubleCounting":
        """What a partition's rows show."""
        identical = int((rows["repeat"] & ~rows["dropped"]).sum())
        has_several = sum(extract.kind != "exits" for extract in settings.extracts) > 1
        return cls(identical, _alike(rows if has_several else rows.clear()), _overrun(rows))


def _alike(rows: pl.DataFrame) -> pl.DataFrame:
    def in_several(*keys: str) -> pl.Expr:
        return col("extract").min().over(keys) != col("extract").max().over(keys)

    dated = rows.lazy().filter("dated", ~col("is_exits"))
    alike = pl.struct("birth", "sex", "entry").hash()
    keyed = dated.select("extract", "source", "policy", "policy_id", "named", alike=alike).collect()
    confined = keyed.select(~in_several("policy")).to_series()
    rivals = keyed.with_columns(confined=confined).filter(col("alike").is_in(keyed["alike"].filter(confined).implode()))
    repeated = in_several("alike") & col("confined")
    marked = rivals.select(
        "source", repeated=repeated, same_id=repeated & col("named") & in_several("policy_id", "alike")
    )
    return keyed.group_by("source").agg(rows=pl.len()).join(marked.group_by("source").sum(), on="source", how="left")


def _overrun(rows: pl.DataFrame) -> FlaggedRows:
    """The rows still in force after another row of their policy has ended."""
    columns = ("policy", "serial", "source", "row", "died", "status", "exit", "event", "start", "stop", "last_day")
    several = ~(is_first("policy") & is_last("policy"))
    rows = rows.lazy().filter(several, ~col("superseded")).select(columns).collect()
    ended = pl.when(~col("status").is_in([IN_FORCE, DEATH]), col("event").is_null()).then("stop").max().over("policy")
    overrun = rows.filter(
        col("status") == IN_FORCE,
        col("exit").is_null(),
        col("start") < ended,
        col("stop") > ended,
        ended <= col("last_day"),
    )
    return FlaggedRows.of(overrun, ("serial",), overrun["policy"].n_unique())


def double_counting_warnings(partitions: Sequence[DoubleCounting]) -> list[str]:
    """The whole run's signs, in words."""
    warnings = []
    if identical := sum(found.identical for found in partitions):
        warnings.append(
            f"Kept {count(identical, 'row')} identical to an earlier one, as without a policy id they may be "
            'different people. If they are repeats, set identical_rows = "drop" under [deduplication].'
        )
    # The same id is proof enough. Without it, dates can coincide by chance, but not on most rows.
    suspect = pl.when(2 * col("repeated") > col("rows")).then("repeated").otherwise("same_id")
    alike = pl.concat(found.alike for found in partitions).group_by("source").sum()
    if (suspects := alike.select("source", rows=suspect).filter(col("rows") > 0)).height:
        warnings.append(
            f"{listing(suspects['source'].sort())}: {count(int(suspects['rows'].sum()), 'row')} have the birth date, "
            "sex and entry of a row in another extract, yet count as other policies. If the extracts are "
            "snapshots of one book, give them the same `system`, and check that their policy ids agree."
        )
    if (overrun := FlaggedRows.total(found.overrun for found in partitions)).count:
        warnings.append(
            f"{count(overrun.count, 'policy', 'policies')} (first {overrun.place}) ended on one row, yet in force on "
            "another, and so still exposed. Remove the stale rows, or give each snapshot its as_at date."
        )
    return warnings


def conflict_warnings(sizes: Counter[str], settings: Settings) -> list[str]:
    """What the conflicts table holds."""
    warnings, decrement = [], settings.study.decrement
    if lives := sizes["conflicting_lives"]:
        outcome = "were rejected" if settings.deduplication.conflicts == "reject" else "end at the earliest"
        warnings.append(
            f"Rows disagree about the {decrement} of {count(lives, 'life', 'lives')}, which {outcome}. See the "
            "conflicts table."
        )
    if policies := sizes["ambiguous_policies"]:
        warnings.append(
            f"Left {count(policies, 'policy', 'policies')} unmerged, which match two "
            "different people. See the conflicts table; full forenames, ids or a must_link would decide them."
        )
    if policies := sizes["reinstated_policies"]:
        warnings.append(
            f"{count(policies, 'policy', 'policies')} had cover again after a {decrement}, which is listed in "
            f'conflicts and not studied. To count every {decrement}, set reinstatements = "gross" under [study]; to '
            'count none that was reversed, set "net".'
        )
    return warnings
