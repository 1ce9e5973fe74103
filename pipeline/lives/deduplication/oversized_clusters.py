"""The guard against dummy values, which join strangers into one oversized cluster."""

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import Integers
from pipeline.core.errors import DataCheckError
from pipeline.core.wording import count

_REMEDY = (
    "If they share a dummy id, name or postcode, list it in `placeholders` under [deduplication]. If the values "
    "are real, raise max_policies_per_life."
)


def refuse_oversized_blocks(records: pl.DataFrame, limit: int) -> None:
    """Stop before comparing every pair of too many records with one `place` (birth date, sex, postcode) and initial."""
    sized = records.with_columns(size=pl.len().over("place", col("forename").str.head(1)))
    if (oversized := sized.filter(col("size") > limit)).height:
        first = oversized.sort("policy", "source", "row").row(0, named=True)
        raise DataCheckError(
            f"{first['source']} row {first['row']} is one of {count(first['size'], 'record')} with the same birth "
            f"date, sex, postcode and initial, more than max_policies_per_life = {limit}. {_REMEDY}"
        )


def refuse_oversized_lives(
    rows: pl.DataFrame, links: pl.DataFrame, life: Integers, rule_names: tuple[str, ...], limit: int
) -> None:
    """Stop if a life has more policies than the limit. `life` labels each of one partition's policies."""
    sizes = np.bincount(life)
    if sizes.max(initial=0) <= limit:
        return
    members = pl.Series(np.flatnonzero(life == sizes.argmax())).implode()
    first = rows.filter(col("policy").is_in(members)).sort("policy", "source", "row").row(0, named=True)
    rank = links.filter(col("policy").is_in(members))["rank"].mode().sort()[0]
    raise DataCheckError(
        f"At least {count(int((sizes > limit).sum()), 'life', 'lives')} would have more than max_policies_per_life = "
        f"{limit} policies. One has {sizes.max():,}, among them {first['source']} row {first['row']}, joined mostly "
        f"by the rule {rule_names[rank]}. {_REMEDY}"
    )
