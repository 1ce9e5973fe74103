"""One birth date and one sex for each life, where its policies disagree."""

import polars as pl
from polars import col

from pipeline.core.errors import DataCheckError
from pipeline.core.timeline import OLDEST_AGE
from pipeline.core.wording import count
from pipeline.settings.lives import MUST_LINK, PROBABILISTIC

_WORDS = {"birth": "birth date", "sex": "sex"}
_TIMES = ("issue", "entry", "death")


def resolve_birth_and_sex(rows: pl.DataFrame, lives: pl.DataFrame) -> tuple[pl.DataFrame, list[str]]:
    """The rows, each with the birth date and sex of its `life`, and any warning. `lives` is the result of matching.

    The value on the policy with the life's earliest death takes precedence, then that of most policies, then that of
    the first to enter, then the lowest. A birth date is passed over if any policy would start before it, or enter or
    die too old.
    """
    # The rules never join policies that differ in these.
    may_differ = lives["life_id"].filter((lives["rule"] == MUST_LINK) | (lives["rule"] == PROBABILISTIC))
    if may_differ.is_empty():
        return rows, []
    times = [col(name) if name in rows.columns else pl.lit(None, pl.Int64).alias(name) for name in _TIMES]
    merged = rows.select("life", "policy", "source", "row", "dated", "birth", "sex", *times)
    merged = merged.filter(col("life").is_in(may_differ.implode()))
    warnings = []
    for field, words in _WORDS.items():
        values = merged.select("life", field).drop_nulls().unique()
        split = merged.join(values.filter(col("life").is_duplicated()), on="life", how="semi")
        changed = split.join(_choose(split, field), on="life").filter(col(field).ne_missing(col("chosen")))
        if changed.height:
            chosen = rows[field].clear(lives.height).scatter(changed["policy"], changed["chosen"])
            rows = rows.with_columns(pl.coalesce(chosen.gather(rows["policy"]), field))
            first = changed.sort("policy", "source", "row").row(0, named=True)
            warnings.append(
                f"The policies of {count(changed['life'].n_unique(), 'life', 'lives')} differ in {words}, so "
                f"{count(changed['policy'].n_unique(), 'policy', 'policies')} (first {first['source']} row "
                f"{first['row']}) took that of another. Correct the extract, or add a must_not_link decision if "
                "they are different people."
            )
    return rows, warnings


def _choose(rows: pl.DataFrame, field: str) -> pl.DataFrame:
    possible = pl.lit(True)
    if field == "birth":
        start, end = pl.min_horizontal(_TIMES).min().over("life"), pl.max_horizontal(_TIMES).max().over("life")
        possible = ~col("dated") | col("birth").is_between(end - OLDEST_AGE * 365.25, start).fill_null(True)
    rows = rows.with_columns(possible=possible, died=col("death") == col("death").min().over("life"))
    impossible = rows.filter(~col("possible").any().over("life")).sort("policy", "source", "row")
    if impossible.height:
        raise DataCheckError(
            f"{impossible['source'][0]} row {impossible['row'][0]} is linked to policies with other birth dates, and "
            "none of the dates suits them all. Correct the dates, or keep the policies apart in the decisions file."
        )
    return (
        rows.filter("possible", col(field).is_not_null())
        .group_by("life", chosen=field)
        .agg(col("died").any(), col("policy").n_unique(), col("entry").min())
        .sort("died", "policy", "entry", "chosen", descending=[True, True, False, False], nulls_last=True)
        .unique("life", keep="first")
        .select("life", "chosen")
    )
