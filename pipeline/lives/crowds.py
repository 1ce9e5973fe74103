"""The guard against dummy values, which join strangers into one huge life."""

import numpy as np
import polars as pl
from polars import col

from pipeline.arrays import Integers
from pipeline.errors import DataCheckError
from pipeline.partitions.sighting import Sighting
from pipeline.wording import count

_REMEDY = (
    "If they share a dummy id, name or postcode, list it in `placeholders` under [deduplication]. If the values "
    "are real, raise max_policies_per_life."
)
# A family may share an id, and one person's may come with a mistyped birth date.
_MOST_BIRTH_DATES = 5


def shared_ids(records: pl.DataFrame, links: pl.DataFrame, rule_names: tuple[str, ...]) -> dict[str, Sighting]:
    """By rule, the merges made on an id that is held under many birth dates.

    Such a dummy makes no huge life: it pairs off the strangers who share a birthday.
    """
    found = {}
    for rule, keys in (("national_id", ["national_id"]), ("client_id", ["system", "client_id"])):
        merged = links.filter(rank=rule_names.index(rule))["policy"]
        if merged.is_empty():
            continue
        hashes = records.select(keys).hash_rows()
        ordered = np.sort(hashes.filter(records[rule].is_not_null()).to_numpy())
        common = ordered[_MOST_BIRTH_DATES:][ordered[_MOST_BIRTH_DATES:] == ordered[:-_MOST_BIRTH_DATES]]
        holders = records.filter(hashes.is_in(pl.Series(np.unique(common)).implode()))
        holders = holders.filter(col("birth").n_unique().over(keys) > _MOST_BIRTH_DATES)
        rows = holders.filter(col("policy").is_in(merged.implode()))
        if rows.height:
            found[rule] = Sighting(rows["policy"].n_unique(), first=min(rows.select("source", "row").rows()))
    return found


def shared_id_warning(rule: str, merges: Sighting) -> str:
    """What `shared_ids` found in the whole run, in words."""
    return (
        f"The rule {rule} merged {count(merges.count, 'policy', 'policies')} (first {merges.place}) on ids that are "
        f"each held under more than {_MOST_BIRTH_DATES} birth dates. If such an id is a dummy, strangers have been "
        "merged and their deaths lost: list it in `placeholders` under [deduplication]."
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
