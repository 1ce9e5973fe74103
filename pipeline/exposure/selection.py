"""When each unit was selected: the origin from which its policy years are counted."""

import polars as pl
from polars import col

from pipeline.core.arrays import is_repeated
from pipeline.core.neighbours import is_first, running_max, sorted_by


def with_origins(cover: pl.DataFrame) -> pl.DataFrame:
    """Give each row its policy's `first_entry`, and its `origin`: the issue that began the unit's unbroken policies.

    A life is selected afresh by a policy issued after all its earlier ones had ended, but not the very next day.
    """
    policies = _policies(cover)
    included = policies.with_row_index("number").filter("included")
    # A policy that comes to light late must not move the origin of the days before.
    known_from = pl.when(col("start") > col("entry")).then("start").otherwise("issue")
    shared = included.select("number", "unit", "issue", "stop", known_from=known_from)
    shared = sorted_by(shared.filter(is_repeated(shared["unit"])), "unit", "known_from", "issue")
    is_fresh = is_first("unit") | (col("issue") - 1 > running_max(col("stop"), "unit").shift())
    origins = shared.with_columns(run=is_fresh.cum_sum()).select(-running_max(-col("issue"), "run")).to_series()
    found = policies.select(first_entry="entry", origin=policies["issue"].clone().scatter(shared["number"], origins))
    if found.height < cover.height:
        found = found[cover.select(is_first("policy").cum_sum() - 1).to_series()]
    return cover.hstack(found)


def _policies(cover: pl.DataFrame) -> pl.DataFrame:
    """One row for each, in order."""
    rows = cover.select("policy", "unit", "issue", "entry", "start", "stop", "included")
    if rows.select(is_first("policy").all()).item():
        return rows
    earliest, latest = col("unit", "issue", "entry", "start").min(), col("stop", "included").max()
    return rows.set_sorted("policy").group_by("policy", maintain_order=True).agg(earliest, latest)


def with_rated_ages(spells: pl.DataFrame, cover: pl.DataFrame) -> pl.DataFrame:
    """Add the `rated_age` of the policy issued at each spell's origin; of several, the lowest."""
    if not cover["rated_age"].count():
        return spells.with_columns(rated_age=pl.lit(None, pl.Int64))
    ages = cover.group_by("unit", origin="issue").agg(col("rated_age").min())
    return spells.join(ages, on=["unit", "origin"], how="left", maintain_order="left")
