"""Finding the few clusters of name matches that a veto could divide."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import Integers
from pipeline.lives.deduplication.graph import components
from pipeline.lives.deduplication.rules import Link, RuleBook, as_links
from pipeline.lives.deduplication.vetoes import Person, Record, decide_cluster

Pairs = Sequence[tuple[int, int]]


def apply_vetoes(
    records: pl.DataFrame, by_name: pl.DataFrame, person: Integers, rules: RuleBook
) -> tuple[pl.DataFrame, list[int]]:
    """The name links that no veto removes, and the ambiguous policies. `person` labels what exact rules join."""
    ends = person[by_name["policy"].to_numpy()], person[by_name["other"].to_numpy()]
    joining = pl.DataFrame({"policy": ends[0], "other": ends[1]}).filter(ends[0] != ends[1])
    if joining.is_empty():
        return by_name, []
    cluster_of_person = components(joining, person.size)
    cluster, people = cluster_of_person[person], np.bincount(cluster_of_person)
    of_record, has_id = cluster[records["policy"].to_numpy()], records["national_id"].is_not_null().to_numpy()
    could_be_contested = (np.bincount(of_record, minlength=people.size) > 2) | (
        np.bincount(of_record[has_id], minlength=people.size) > 1
    )
    several = records.filter(((people > 1) & could_be_contested)[of_record])
    numbers = several["policy"].to_numpy()
    several = several.with_columns(person=person[numbers], cluster=cluster[numbers])
    # Two names in a cluster agree, or ids joined them. It takes a third to bridge twins.
    suspects = [
        several.select("cluster", *fields)
        .drop_nulls(needed)
        .unique()
        .group_by("cluster")
        .len()
        .filter(col("len") > most)
        for fields, needed, most in ((["national_id"], "national_id", 1), (["forename", "surname"], "cluster", 2))
    ]
    contested = several.join(pl.concat(suspects), on="cluster", how="semi")
    links, ambiguous = decide_clusters(contested, rules)
    uncontested = by_name.filter(~col("policy").is_in(contested["policy"].implode()))
    return pl.concat([uncontested, as_links(links)]), ambiguous


def decide_clusters(records: pl.DataFrame, rules: RuleBook, apart: Pairs = ()) -> tuple[list[Link], list[int]]:
    """The same for records that have a `person` and a `cluster`, each cluster of which is worked through."""
    decided = [decide_cluster(people, rules.by_name) for people in _clusters(records, apart)]
    return [link for links, _ in decided for link in links], [
        policy for _, ambiguous in decided for policy in ambiguous
    ]


def _clusters(records: pl.DataFrame, apart: Pairs) -> Iterator[list[Person]]:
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
    barred: dict[int, frozenset[int]] = defaultdict(frozenset)
    for one, other in apart:
        barred[one] |= {other}
        barred[other] |= {one}
    for _, members in groupby(distinct.unique().sort(pl.all()).iter_rows(), key=lambda row: row[0]):
        people = groupby(members, lambda row: row[1])
        yield [Person(tuple(Record(barred[row[2]], *row[2:]) for row in rows)) for _, rows in people]
