"""Splitting the lives that hold two policies which the user has said are different people."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby

import polars as pl
import scipy
from polars import col

from pipeline.core.arrays import Integers
from pipeline.lives.deduplication.clusters import Pairs, decide_clusters
from pipeline.lives.deduplication.graph import components
from pipeline.lives.deduplication.rules import RULE_NAMES, Link, RuleBook, as_links, exact_links


def match_apart(
    records: pl.DataFrame, given: pl.DataFrame, cluster: Integers, rules: RuleBook, apart: Pairs
) -> tuple[pl.DataFrame, list[int]]:
    """Match afresh the clusters that a must_not_link divides, as what it frees may match what it could not before.

    `given` holds the user's links and the model's. Returns the links that remain, and the ambiguous policies.
    """
    exact = pl.concat([given, exact_links(records, rules, every_pair=True)])
    by_id, _ = _separate(exact.filter(col("rank") < len(RULE_NAMES)).rows(), apart)
    numbers = records["policy"].to_numpy()
    person = components(as_links(by_id), cluster.size)
    by_name, undecided = decide_clusters(
        records.with_columns(person=person[numbers], cluster=cluster[numbers]), rules, apart
    )
    kept, ambiguous = _separate([*exact.rows(), *by_name], apart)
    before, after = (components(as_links(links), cluster.size) for links in (by_id + by_name, kept))
    resolved = set(after[before != after])
    return as_links(kept), ambiguous + [policy for policy in undecided if after[policy] not in resolved]


def _separate(links: Sequence[Link], apart: Pairs) -> tuple[list[Link], list[int]]:
    """The links that remain, and the policies left out because they match both sides equally well.

    Rules are taken strongest first. Where a rule's links would join people who must stay apart, a link remains only
    if its two ends must stay apart from the same people. No chain of such links can join a forbidden pair.
    """
    policies = {policy for link in links for policy in link[:2]}
    apart = [pair for pair in apart if policies.issuperset(pair)]
    lives = scipy.cluster.hierarchy.DisjointSet(policies)
    kept: list[Link] = []
    refused: list[tuple[int, int]] = []

    def forbidden() -> set[tuple[int, int]]:
        return {(lives[one], lives[other]) for pair in apart for one, other in (pair, pair[::-1])}

    for _, of_rule in groupby(sorted(links, key=lambda link: (link[2], link)), key=lambda link: link[2]):
        barred = forbidden()
        open_links = [(link, ends) for link in of_rule if (ends := (lives[link[0]], lives[link[1]])) not in barred]
        reach = scipy.cluster.hierarchy.DisjointSet(policies)
        for _, ends in open_links:
            reach.merge(*ends)
        rivals: dict[int, set[int]] = defaultdict(set)
        for one, other in barred:
            if reach.connected(one, other):
                rivals[one].add(other)
        for link, (one, other) in open_links:
            if rivals[one] == rivals[other]:
                lives.merge(one, other)
                kept.append(link)
            else:
                refused += [(near, far) for near, far in ((one, other), (other, one)) if rivals[far] - rivals[near]]
    barred = forbidden()
    ambiguous = {near for near, far in refused if lives[near] != lives[far] and (lives[near], lives[far]) not in barred}
    return kept, sorted({policy for life in ambiguous for policy in lives.subset(life)})
