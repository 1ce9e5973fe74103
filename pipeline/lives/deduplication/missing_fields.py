"""Matching a file that has no birth dates, or no sexes, with one that has."""

import polars as pl
from polars import col

from pipeline.lives.deduplication.clusters import apply_vetoes
from pipeline.lives.deduplication.graph import components
from pipeline.lives.deduplication.rules import RuleBook, exact_links, name_links


def fill_missing_fields(
    records: pl.DataFrame, policies: int, rules: RuleBook, limit: int
) -> tuple[pl.DataFrame, list[int]]:
    """Give the records of a file without birth dates, or sexes, those of the records that they otherwise match.

    Also returns the policies that are left without, as they match records that differ.
    """
    absent = {
        field: lacking
        for field in ("birth", "sex")
        if 0 < records[field].null_count() < records.height
        and (lacking := records.select(col(field).count().over("source") == 0).to_series()).any()
    }
    unfilled: list[int] = []
    for field in list(absent):
        blind = records.with_columns(pl.lit(None, records[name].dtype).alias(name) for name in absent)
        exact = exact_links(blind, rules)
        unvetoed, _ = apply_vetoes(blind, name_links(blind, rules, limit), components(exact, policies), rules)
        group = pl.Series(components(pl.concat([exact, unvetoed]), policies)[records["policy"].to_numpy()])
        lacking, values = absent.pop(field), col(field).drop_nulls().n_unique().over(group)
        unfilled += records.filter(lacking, values > 1)["policy"].to_list()
        found = pl.when(lacking, values == 1).then(col(field).max().over(group))
        records = records.with_columns(pl.coalesce(field, found))
    return records, unfilled
