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
    is_joined = np.zeros(person.size, bool)
    is_joined[joining.to_numpy()] = True
    people = person[records["policy"].to_numpy()]
    positions = np.flatnonzero(is_joined[people])
    cluster = components(joining, person.size)[people[positions]]
    # It takes two national ids, or a third name to bridge twins, as two names in a cluster agree or ids joined them.
    has_id = records["national_id"].is_not_null().gather(positions)
    is_suspect = ((np.bincount(cluster) > 2) | (np.bincount(cluster, has_id) > 1))[cluster]
    positions, cluster = positions[is_suspect], cluster[is_suspect]
    ids, names = col("national_id"), pl.struct("forename", "surname")
    contested = records[positions].with_columns(person=people[positions], cluster=cluster)
    contested = contested.filter(((ids.min() != ids.max()) | (names.n_unique() > 2)).over("cluster"))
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
