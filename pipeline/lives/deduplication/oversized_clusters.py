"""The guard against dummy values, which join strangers into one huge life."""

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


def refuse_crowded_addresses(records: pl.DataFrame, keys: list[str], limit: int) -> None:
    """Stop before comparing every pair in a crowd that shares a birth date, sex, postcode and initial."""
    crowded = records.with_columns(size=pl.len().over(keys)).filter(col("size") > limit)
    if crowded.height:
        first = crowded.sort("policy", "source", "row").row(0, named=True)
        raise DataCheckError(
            f"{first['source']} row {first['row']} is one of {count(first['size'], 'record')} with the same birth "
            f"date, sex, postcode and initial, more than max_policies_per_life = {limit}. {_REMEDY}"
        )


def refuse_huge_lives(
    rows: pl.DataFrame, links: pl.DataFrame, life: Integers, rule_names: tuple[str, ...], limit: int
) -> None:
    """Stop if a life has more policies than the limit. `life` labels each policy, and other parts may have more."""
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
