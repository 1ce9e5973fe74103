"""What was paid on each death, where that differs from the amount in force."""

import polars as pl
from polars import col

from pipeline.core.timeline import FOREVER


def with_claims(spells: pl.DataFrame, segments: pl.DataFrame, cover: pl.DataFrame) -> pl.DataFrame:
    """Give each death its `claim_amount`, if the cover has any: the sum over the unit's policies then in force.

    A policy's claim is the one in its latest extract that gives any, or else its amount on the day of death.
    """
    if "claim_amount" not in cover.columns:
        return spells
    given = cover.select("policy", "claim_amount", "death", col("as_at").fill_null(FOREVER)).drop_nulls()
    latest = given.sort("as_at", "claim_amount").unique("policy", keep="last").select("policy", "claim_amount")
    ends = segments.select("policy", "stop").hstack(cover.select("unit", "amount")[segments["place"]])
    claims = (
        ends.join(spells.filter("died").select("unit", "stop"), on=["unit", "stop"], how="semi")
        .join(latest, on="policy", how="left")
        .group_by("unit", "stop")
        .agg(pl.coalesce("claim_amount", "amount").sort())
        .with_columns(col("claim_amount").list.sum())
    )
    return spells.join(claims, on=["unit", "stop"], how="left", maintain_order="left")
