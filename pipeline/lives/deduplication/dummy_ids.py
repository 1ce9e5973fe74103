"""The warning about an id that too many people hold for it to be real."""

import numpy as np
import polars as pl
from polars import col

from pipeline.core.wording import count
from pipeline.lives.deduplication.rules import ID_RULES, RULE_NAMES
from pipeline.partitions.flagged_rows import FlaggedRows

# A family may share an id, and one person's may come with a mistyped birth date.
_MOST_BIRTH_DATES = 5


def shared_ids(records: pl.DataFrame, links: pl.DataFrame) -> dict[str, FlaggedRows]:
    """By rule, the merges made on an id that is held under many birth dates.

    Such a dummy makes no huge life: it pairs off the strangers who share a birthday.
    """
    found = {}
    for rule in ID_RULES:
        merged = links.filter(rank=RULE_NAMES.index(rule.name))["policy"]
        if merged.is_empty():
            continue
        hashes = records.select(rule.keys).hash_rows()
        ordered = np.sort(hashes.filter(records[rule.keys[-1]].is_not_null()).to_numpy())
        common = ordered[_MOST_BIRTH_DATES:][ordered[_MOST_BIRTH_DATES:] == ordered[:-_MOST_BIRTH_DATES]]
        holders = records.filter(hashes.is_in(pl.Series(np.unique(common)).implode()))
        holders = holders.filter(col("birth").n_unique().over(rule.keys) > _MOST_BIRTH_DATES)
        rows = holders.filter(col("policy").is_in(merged.implode()))
        if rows.height:
            found[rule.name] = FlaggedRows(rows["policy"].n_unique(), first=min(rows.select("source", "row").rows()))
    return found


def shared_id_warning(rule: str, merges: FlaggedRows) -> str:
    """What `shared_ids` found in the whole run, in words."""
    return (
        f"The rule {rule} merged {count(merges.count, 'policy', 'policies')} (first {merges.place}) on ids that are "
        f"each held under more than {_MOST_BIRTH_DATES} birth dates. If such an id is a dummy, strangers have been "
        "merged and their deaths lost: list it in `placeholders` under [deduplication]."
    )
