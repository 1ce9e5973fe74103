"""The lives in force, added up where they share their factors, age and band of amount."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl
from polars import col

from pipeline.core.timeline import calendar_place
from pipeline.exposure.bases import issue_age_offset, with_exact_ages
from pipeline.exposure.in_force import IN_FORCE_SPELLS, find_in_force
from pipeline.exposure.left_out import omissions, rejected_survivors
from pipeline.extracts.records import ExtractContents
from pipeline.partitions.mapping import each_partition
from pipeline.partitions.partition import Partition, partitions_of
from pipeline.store.work import Work

_KEYS = ("cell", "birth_year", "least_amount", "age")


@dataclass(frozen=True)
class Members:
    """Those in force on the valuation date, and the open policies that cannot be valued."""

    groups: pl.DataFrame
    """`cell`, `birth_year` (null without dates), its band's `least_amount` and exact `age`; `lives` and `amount`."""
    day: date | None
    has_amounts: bool
    lives_left_out: int
    amount_left_out: float
    warnings: list[str]


def members_of(work: Work, amount_breaks: Sequence[float]) -> Members:
    """Without an amount on every row, each has 1."""
    day, left_out = find_in_force(work, ())
    groups = pl.DataFrame()
    for found in each_partition(_grouped, partitions_of(work, "lives"), amount_breaks=sorted(amount_breaks)):
        groups = _added(pl.concat([groups, found])) if groups.width else found
    has_amounts = work.get(ExtractContents).has_amounts and not groups["lacks_amount"].sum()
    if not has_amounts:
        groups, left_out = groups.with_columns(amount=col("lives") * 1.0), left_out.with_columns(amount=1.0)
    warnings = omissions(day, work.settings.study.end, left_out, rejected_survivors(work), has_amounts=has_amounts)
    lives = left_out["life_id"].n_unique() if work.settings.study.by_life else left_out.height
    amount = float(left_out["amount"].drop_nulls().sort().to_numpy().sum())
    return Members(groups.drop("lacks_amount"), day, has_amounts, lives, amount, warnings)


def _grouped(partition: Partition, amount_breaks: list[float]) -> pl.DataFrame:
    offset = issue_age_offset(partition.settings)
    names = ["cell", "dated", "birth", "by_issue_age", "entry_age", "exit_age", "amount"]
    spells = with_exact_ages(partition.read(IN_FORCE_SPELLS, names), offset)
    born = spells.select(pl.when("dated").then("birth") - col("by_issue_age") * round(365 * offset)).to_series()
    band = np.searchsorted(amount_breaks, spells["amount"].fill_null(0).to_numpy(), "right")
    lives = spells.with_columns(
        birth_year=pl.when("dated").then(pl.Series(calendar_place(born.fill_null(0).to_numpy())[0])),
        least_amount=np.array([-np.inf, *amount_breaks])[band],
        age="exit_age",
        lives=pl.lit(1, pl.Int64),
        lacks_amount=col("amount").is_null().cast(pl.Int64),
    )
    return _added(lives)


def _added(lives: pl.DataFrame) -> pl.DataFrame:
    """In an order that is the same on every run."""
    figures = col("lives", "amount", "lacks_amount")
    groups = lives.sort(*_KEYS, "amount").group_by(_KEYS, maintain_order=True).agg(figures)
    return groups.with_columns(figures.list.sum())
