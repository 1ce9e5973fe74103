"""When each unit was selected: the origin from which its policy years are counted."""

import polars as pl
from polars import col

from pipeline.neighbours import is_first
from pipeline.timeline import FOREVER


def with_origins(cover: pl.DataFrame) -> pl.DataFrame:
    """Give each row its policy's `first_entry`, and its `origin`: the issue that began the unit's unbroken policies.

    A life is selected afresh by a policy issued after all its earlier ones had ended, but not the very next day.
    """
    has_several = col("unit").is_duplicated()
    # A policy that comes to light late must not move the origin of the days before.
    known_from = pl.when(col("start").min() > col("entry").min()).then(col("start").min()).otherwise(-FOREVER)
    policies = (
        cover.lazy()
        .filter(has_several)
        .group_by("policy")
        .agg(
            col("unit").first(),
            col("issue").min(),
            col("stop").max(),
            col("included").any(),
            first_entry=col("entry").min(),
            known_from=known_from,
        )
        .filter("included")
        .collect()
    )
    policies = policies.with_columns(origin="issue")
    shared = policies.filter(has_several).sort("unit", pl.max_horizontal("issue", "known_from"), "issue", "policy")
    is_fresh = is_first("unit") | (col("issue") - 1 > col("stop").cum_max().over("unit").shift())
    shared = shared.with_columns(run=is_fresh.cum_sum()).with_columns(origin=col("issue").cum_min().over("run"))
    found = pl.concat(
        frame.select("policy", "origin", "first_entry") for frame in (policies.filter(~has_several), shared)
    )
    cover = cover.join(found, on="policy", how="left", maintain_order="left")
    return cover.with_columns(origin=pl.coalesce("origin", "issue"), first_entry=pl.coalesce("first_entry", "entry"))


def with_rated_ages(spells: pl.DataFrame, cover: pl.DataFrame) -> pl.DataFrame:
    """Add the `rated_age` of the policy issued at each spell's origin; of several, the lowest."""
    if not cover["rated_age"].count():
        return spells.with_columns(rated_age=pl.lit(None, pl.Int64))
    ages = cover.group_by("unit", origin="issue").agg(col("rated_age").min())
    return spells.join(ages, on=["unit", "origin"], how="left", maintain_order="left")
