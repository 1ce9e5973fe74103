"""Matching: the links that the rules, the model and the user make between policies, closed transitively."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from polars import col

from pipeline.core.errors import DataCheckError
from pipeline.lives.deduplication.clusters import apply_vetoes
from pipeline.lives.deduplication.decisions import Decisions
from pipeline.lives.deduplication.dummy_ids import shared_ids
from pipeline.lives.deduplication.graph import components, trace_merges
from pipeline.lives.deduplication.missing_fields import fill_missing_fields
from pipeline.lives.deduplication.must_not_link import match_apart
from pipeline.lives.deduplication.oversized_clusters import refuse_oversized_lives
from pipeline.lives.deduplication.rules import PERSON, RuleBook, as_links, choose_rules, exact_links, name_links
from pipeline.lives.names.normalisation import NAMES, comparable, with_national_ids_in_parts, with_short_zip_codes
from pipeline.lives.names.transliterations import with_folded_names
from pipeline.partitions.flagged_rows import FlaggedRows
from pipeline.settings.lives import MUST_LINK, PROBABILISTIC, Deduplication
from pipeline.settings.sources import IDENTITY_FIELDS


@dataclass(frozen=True)
class Matching:
    """What matching found."""

    lives: pl.DataFrame
    """One row per policy, in order: `life_id`, the `matched` policy and `rule`, and `ambiguous`."""
    warnings: list[str]
    idle_rules: list[str]
    """A warning for each rule that none of these rows has the fields for."""
    shared_ids: dict[str, FlaggedRows]
    """By rule: where it merged policies on an id that looks like a dummy."""


def match_lives(
    rows: pl.DataFrame, settings: Deduplication, decisions: Decisions | None = None, spill_folder: Path | None = None
) -> Matching:
    """Match `rows`, which have a `policy` number counted from 0. Lives are numbered from 1 by their first policy."""
    decisions = decisions or Decisions()
    policies = int(rows["policy"].to_numpy().max(initial=-1)) + 1
    rules = choose_rules(settings)
    limit = settings.max_policies_per_life
    records = _records(rows.clear() if settings.method == "none" else rows, settings)
    warnings: list[str] = []
    unfilled: list[int] = []
    # A study's extracts all have sexes or none do, and a birth date cannot be lent to cover that is given in ages.
    if "entry" not in rows.columns:
        records, unfilled = fill_missing_fields(records, policies, rules, limit)

    decided = as_links([(*pair, rules.names.index(MUST_LINK)) for pair in decisions.together])
    with ThreadPoolExecutor(1) as pool:
        by_name = pool.submit(name_links, records, rules, limit)
        exact = pl.concat([decided, exact_links(records, rules)])
        person = components(exact, policies)
        refuse_oversized_lives(rows, exact, person, rules.names, limit)
        shared = shared_ids(records, exact)
    unvetoed, ambiguous = apply_vetoes(records, by_name.result(), person, rules)
    ambiguous += sorted({*unfilled}.difference(*decisions.together))
    links = pl.concat([exact, unvetoed])

    probable = as_links()
    if settings.method == PROBABILISTIC:
        from pipeline.lives.deduplication.probabilistic import probable_pairs  # It needs DuckDB and Splink.

        by_rules = components(links, policies)
        pairs, warnings = probable_pairs(records, by_rules, settings, spill_folder)
        probable = pairs.with_columns(rank=rules.names.index(PROBABILISTIC)).cast(probable.schema)
        links = pl.concat([links, probable])
        ends = by_rules[pairs.to_numpy()]
        resolved = set(ends[ends[:, 0] != ends[:, 1]].ravel())
        ambiguous = [policy for policy in ambiguous if by_rules[policy] not in resolved]

    lives = trace_merges(links, policies, rules.names)
    life = lives["life_id"].to_numpy()
    refuse_oversized_lives(rows, links, life, rules.names, limit)
    cluster = components(pl.concat([links, by_name.result()]), policies) if decisions.apart else life
    if contested := [cluster[one] for one, other in decisions.apart if cluster[one] == cluster[other]]:
        divided = np.isin(cluster, contested)
        inside = col("policy").is_in(pl.Series(np.flatnonzero(divided)).implode())
        given = pl.concat([decided, probable]).filter(inside)
        kept, undecided = match_apart(records.filter(inside), given, cluster, rules, decisions.apart)
        ambiguous = [policy for policy in ambiguous if not divided[policy]] + undecided
        lives = trace_merges(pl.concat([links.filter(~inside), kept]), policies, rules.names)
    lives = lives.with_columns(ambiguous=col("policy").is_in(ambiguous))
    return Matching(lives, warnings, _idle_rules(records, rules, settings), shared)


def _records(rows: pl.DataFrame, settings: Deduplication) -> pl.DataFrame:
    """The rows that say anything of who holds the policy, with those fields folded for comparison."""
    identified = rows.select("policy", "system", "source", "row", *PERSON, *IDENTITY_FIELDS)
    if all(rows[field].has_nulls() for field in IDENTITY_FIELDS):
        identified = identified.filter(pl.any_horizontal(col(IDENTITY_FIELDS).is_not_null()))
    fold = partial(comparable, placeholders=settings.placeholders)
    # Polars works on one column's text with one thread.
    with ThreadPoolExecutor(1) as pool:
        named = pool.submit(with_folded_names, identified, fold)
        codes = [fold(field, identified[field]) for field in IDENTITY_FIELDS if field not in NAMES]
    records = named.result().with_columns(codes)
    # Records that are only being linked have no cover, and so need no timeline.
    if "entry" in rows.columns and "national_id" not in settings.rules_off:
        _refuse_mixed_timelines(records)
    return with_short_zip_codes(with_national_ids_in_parts(records, identified["national_id"]))


def _refuse_mixed_timelines(records: pl.DataFrame) -> None:
    if records["dated"].all() and not records["birth"].has_nulls():
        return
    timeline = col("dated").cast(pl.Int8) * 2 + col("birth").is_null().cast(pl.Int8)
    split = records.drop_nulls("national_id").filter((timeline.min() != timeline.max()).over("national_id"))
    if split.height:
        first = split.sort("policy", maintain_order=True).row(0, named=True)
        raise DataCheckError(
            f"{first['source']} row {first['row']} shares a national id with a row of another extract, but only one "
            "of the two has dates, so they cannot be put on one timeline. Give both extracts dates, or study them "
            "apart."
        )


def _idle_rules(records: pl.DataFrame, rules: RuleBook, settings: Deduplication) -> list[str]:
    idle = [
        f"The added rule {rule.name} can match nothing, as no row has all that it needs: "
        f"{', '.join(key.replace('birth', 'birth_date') for key in rule.keys if key != 'system')}. Name those "
        "fields under the extract's `columns`, or remove the rule."
        for rule in rules.exact
        if rule.name in settings.added_rules and records.drop_nulls(rule.keys).is_empty()
    ]
    lacking = [field for field in ("forename", "surname", "postcode") if not records[field].count()]
    if rules.by_name and lacking and (records["forename"].count() or records["surname"].count()):
        idle.append(
            f"The name rules can match nothing, as no row gives a {' or a '.join(lacking)}. Name that under the "
            "extract's `columns`, or duplicate lives will be found only by their ids."
        )
    return idle
