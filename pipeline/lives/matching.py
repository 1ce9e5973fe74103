"""Policies to lives: the links that the rules, the model and the user make, closed transitively."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import numpy as np
import polars as pl
from polars import col

from pipeline.arrays import Integers
from pipeline.errors import DataCheckError
from pipeline.lives.crowds import refuse_huge_lives
from pipeline.lives.decisions import Decisions
from pipeline.lives.graph import components, trace_merges
from pipeline.lives.identity import comparable
from pipeline.lives.probabilistic import probable_pairs
from pipeline.lives.rules import LINK_SCHEMA, PERSON, RuleBook, as_links, choose_rules, exact_links, name_links
from pipeline.lives.separation import separate
from pipeline.lives.vetoes import Person, Record, decide_cluster, direct_links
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

    decided = as_links([(*pair, rules.names.index(MUST_LINK)) for pair in decisions.together])
    with ThreadPoolExecutor(1) as pool:
        by_name = pool.submit(name_links, records, rules, limit)
        exact = pl.concat([decided, exact_links(records, rules)])
        person = components(exact, policies)
        refuse_huge_lives(rows, exact, person, rules.names, limit)
    standing, ambiguous = _apply_vetoes(records, by_name.result(), person, rules)
    links = pl.concat([exact, standing])

    probable = as_links()
    if settings.method == PROBABILISTIC:
        by_rules = components(links, policies)
        pairs, doubts = probable_pairs(records, by_rules, settings, spill_folder)
        warnings += doubts
        probable = pairs.with_columns(rank=rules.names.index(PROBABILISTIC)).cast(pl.Schema(LINK_SCHEMA))
        links = pl.concat([links, probable])
        ends = by_rules[pairs.to_numpy()]
        settled = set(ends[ends[:, 0] != ends[:, 1]].ravel())
        ambiguous = [policy for policy in ambiguous if by_rules[policy] not in settled]

    lives = trace_merges(links, policies, rules.names)
    life = lives["life_id"].to_numpy()
    refuse_huge_lives(rows, links, life, rules.names, limit)
    if broken := [life[one] for one, other in decisions.apart if life[one] == life[other]]:
        inside = col("policy").is_in(pl.Series(np.flatnonzero(np.isin(life, broken))).implode())
        candidates = [_every_link(records.filter(inside), life, rules), pl.concat([decided, probable]).filter(inside)]
        kept, torn = separate(pl.concat(candidates).rows(), decisions.apart)
        links = pl.concat([links.filter(~inside), as_links(kept)])
        ambiguous += torn
        lives = trace_merges(links, policies, rules.names)
    lives = lives.with_columns(ambiguous=col("policy").is_in(ambiguous))
    return Matching(lives, warnings, _idle_rules(records, rules, settings))


def _records(rows: pl.DataFrame, settings: Deduplication) -> pl.DataFrame:
    identified = rows.select("policy", "system", "source", "row", *PERSON, *IDENTITY_FIELDS).filter(
        pl.any_horizontal(col(IDENTITY_FIELDS).is_not_null())
    )
    # Polars works on one column's text with one thread.
    with ThreadPoolExecutor(pl.thread_pool_size()) as pool:
        folded = pool.map(lambda field: comparable(field, identified[field], settings.placeholders), IDENTITY_FIELDS)
        records = identified.with_columns(list(folded))
    timeline = col("dated").cast(pl.Int8) * 2 + col("birth").is_null().cast(pl.Int8)
    # Records that are only being linked have no cover, and so need no timeline.
    if "entry" in rows.columns and "national_id" not in settings.rules_off and records.select(timeline).n_unique() > 1:
        split = records.drop_nulls("national_id").filter(timeline.n_unique().over("national_id") > 1)
        if split.height:
            raise DataCheckError(
                f"{split['source'][0]} row {split['row'][0]} shares a national id with a row of another "
                "extract, but only one of the two has dates, so they cannot be put on one timeline. Give "
                "both extracts dates, or study them apart."
            )
    return records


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


def _apply_vetoes(
    records: pl.DataFrame, by_name: pl.DataFrame, person: Integers, rules: RuleBook
) -> tuple[pl.DataFrame, list[int]]:
    ends = person[by_name["policy"].to_numpy()], person[by_name["other"].to_numpy()]
    joining = pl.DataFrame({"policy": ends[0], "other": ends[1]}).filter(ends[0] != ends[1])
    if joining.is_empty():
        return by_name, []
    cluster_of_person = components(joining, person.size)
    cluster, people = cluster_of_person[person], np.bincount(cluster_of_person)
    own, has_id = cluster[records["policy"].to_numpy()], records["national_id"].is_not_null().to_numpy()
    could_be_contested = (np.bincount(own, minlength=people.size) > 2) | (
        np.bincount(own[has_id], minlength=people.size) > 1
    )
    several = records.filter(((people > 1) & could_be_contested)[own])
    numbers = several["policy"].to_numpy()
    several = several.with_columns(person=person[numbers], cluster=cluster[numbers])
    # Two names in a cluster agree, or ids joined them. It takes a third to bridge twins.
    doubtful = [
        several.select("cluster", *fields)
        .drop_nulls(needed)
        .unique()
        .group_by("cluster")
        .len()
        .filter(col("len") > most)
        for fields, needed, most in ((["national_id"], "national_id", 1), (["forename", "surname"], "cluster", 2))
    ]
    contested = several.join(pl.concat(doubtful), on="cluster", how="semi")
    links, ambiguous = [], []
    for members in _clusters(contested):
        standing, torn = decide_cluster(members, rules.by_name)
        links += standing
        ambiguous += torn
    uncontested = by_name.filter(~col("policy").is_in(contested["policy"].implode()))
    return pl.concat([uncontested, as_links(links)]), ambiguous


def _clusters(records: pl.DataFrame) -> Iterator[list[Person]]:
    """The people of each `cluster`, with the records of each `person`."""
    distinct = records.select(
        "cluster",
        "person",
        "policy",
        "forename",
        "surname",
        # A must-link can bring several birth dates into a cluster, and names match only within one.
        pl.format("{} {} {}", "birth", col("sex").fill_null(""), "postcode").alias("place"),
        "national_id",
    )
    for _, members in groupby(distinct.unique().sort(pl.all()).iter_rows(), key=lambda row: row[0]):
        yield [Person(tuple(Record(*row[2:]) for row in own)) for _, own in groupby(members, lambda row: row[1])]


def _every_link(records: pl.DataFrame, life: Integers, rules: RuleBook) -> pl.DataFrame:
    """All direct matches within each life, as the few that join it will not do once it is split."""
    clusters = _clusters(records.with_columns(person="policy", cluster=life[records["policy"].to_numpy()]))
    by_name = [link for people in clusters for link in direct_links(people, rules.by_name)]
    return pl.concat([exact_links(records, rules, every_pair=True), as_links(by_name)])
