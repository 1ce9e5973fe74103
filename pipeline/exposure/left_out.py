"""What a valuation of the lives in force leaves out, in words."""

from datetime import date

import numpy as np
import polars as pl
from polars import col

from pipeline.core.timeline import as_date
from pipeline.core.wording import count
from pipeline.store.work import Work

NOTABLE_SHARE = 0.05
"""A smaller share of a liability that rests on extrapolated rates is stated, but is no cause for a warning."""


def rejected_survivors(work: Work) -> int:
    """The rejected rows that report no exit by the decrement."""
    from pipeline.validation.rejects import rejected_rows  # A fit to a frame has no need of validation's libraries.
    from pipeline.validation.schemas import POLICY_REJECTS

    rejected = rejected_rows(work.read(POLICY_REJECTS))
    return rejected.height - int(rejected["died"].sum())


def describe_lives(rows: pl.DataFrame, whose: str = "with", *, has_amounts: bool) -> str:
    """How many lives some rows are of, and their amounts."""
    amount = f" {whose} amounts of {rows['amount'].sum():,.0f}" if has_amounts else ""
    return count(rows["life_id"].n_unique(), "life", "lives") + amount


def omissions(
    day: date | None, study_end: date | None, left_out: pl.DataFrame, rejected_rows: int, *, has_amounts: bool
) -> list[str]:
    """Warnings of the open policies that `find_in_force` leaves out, of an early date, and of rejected rows."""
    left_out = left_out.with_columns(unseen=col("stop").is_null()).sort("included", "unseen", "life_id", "amount")
    warnings = [
        _left_out(describe_lives(rows, "for", has_amounts=has_amounts), rows, is_by_where=not included)
        for (included, _), rows in left_out.group_by("included", "unseen", maintain_order=True)
    ]
    if day != study_end:
        warnings.append(
            f"The extracts show who is in force only to {day}, so that is the valuation date, and not the study's end, "
            f"{study_end}."
        )
    if rejected_rows:
        warnings.append(
            f"Left out {count(rejected_rows, 'rejected row')}, which may be of lives in force. See the rejects table."
        )
    return warnings


def _left_out(size: str, policies: pl.DataFrame, *, is_by_where: bool) -> str:
    if is_by_where:
        return f"Left out {size} in force that study.where excludes. Value those from a study that includes them."
    if policies["stop"].has_nulls():
        return (
            f"Left out {size} that had begun and have no exit, but that the study never observes. Check that an "
            "extract shows them on the valuation date."
        )
    first, last = (as_date(int(stop) - 1) for stop in np.quantile(policies["stop"].to_numpy(), [0, 1]))
    when = f"on {last}" if first == last else f"from {first} to {last}"
    return (
        f"Left out {size} last seen in force {when}, with no exit. Bring their extracts up to the valuation date, "
        "or end the study earlier."
    )
