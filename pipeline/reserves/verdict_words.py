"""The verdict on reserves in words, for the summary, the warnings and the report."""

from collections.abc import Mapping
from typing import Any

import polars as pl
from polars import col

from pipeline.core.wording import count, listing

BOOK = "all"
_MOST_NAMED = 5


def verdict_name(verdict: str) -> str:
    """`too short`, `too long` or `cannot tell`."""
    return verdict.replace("_", " ")


def describe_size(row: Mapping[str, Any]) -> str:
    """How a row of `reserve_verdicts` stands against experience, in full."""
    if row["ratio"] is None:
        return "no expectancy is held where the study has enough claims at risk"
    words = f"they hold {row['ratio']:.1%} of the expectancy that experience gives "
    words += f"(95% CI {row['lower']:.1%} to {row['upper']:.1%})"
    if row["shortfall"] is not None:
        sign, name = (1, "shortfall") if row["shortfall"] >= 0 else (-1, "surplus")
        low, high = sorted(sign * row[f"shortfall_{end}"] for end in ("lower", "upper"))
        size = f"{sign * row['shortfall']:z,.0f} ({low:z,.0f} to {high:z,.0f})"
        words += f", a {name} of {size} on {row['reserves']:,.0f}"
    return words


def describe_reach(row: Mapping[str, Any]) -> str:
    """What the verdict rests on, and what it leaves out."""
    words = f"{count(row['closures'], 'closure')} from {row['start']:.2f} to {row['end']:.2f} years"
    if row["tail_share"] >= 0.0005:
        words += f"; {row['tail_share']:.1%} of the expectancy lies beyond, and is extrapolated"
    if row["reserves_left_out"]:
        words += f"; reserves of {row['reserves_left_out']:,.0f} lie outside, and are not compared"
    return words


def groups_with_findings(verdicts: pl.DataFrame) -> list[str]:
    """`too short for line = a` and the like, for each direction that any group has."""
    groups = verdicts.filter(col("reserve_group") != BOOK)
    return [
        f"{verdict_name(verdict)} for {listing(found['reserve_group'], _MOST_NAMED)}"
        for verdict in ("too_short", "too_long")
        if (found := groups.filter(verdict=verdict)).height
    ]


def verdict_warnings(verdicts: pl.DataFrame, subject: str) -> list[str]:
    """One for the book, and one for its groups, where they are too short or too long."""
    book, warnings = verdicts.row(0, named=True), []
    if book["verdict"] != "cannot_tell":
        warnings.append(f"{subject} are {verdict_name(book['verdict'])}: {describe_size(book)}.")
    if found := groups_with_findings(verdicts):
        warnings.append(f"{subject} are {', and '.join(found)}. The table reserve_verdicts has the size of each.")
    return warnings
