"""Links between policies, closed transitively."""

import numpy as np
import polars as pl
from scipy.sparse import coo_array, csgraph

from pipeline.core.arrays import Integers


def components(links: pl.DataFrame, policies: int) -> Integers:
    """For each policy, the first of all that the links join it to."""
    linked, (one, other) = _renumbered(links.select("policy", "other").to_numpy().T, policies)
    graph = coo_array((np.ones(links.height), (one, other)), shape=(linked.size,) * 2)
    labels = np.arange(policies)
    if links.height:
        groups, group = csgraph.connected_components(graph.tocsr(), directed=False)
        first = np.full(groups, policies)
        np.minimum.at(first, group, linked)
        labels[linked] = first[group]
    return labels


def _renumbered(ends: Integers, policies: int) -> tuple[Integers, Integers]:
    """Only linked policies enter a graph: the list of them, and each end's place in it."""
    is_linked = np.zeros(policies, dtype=bool)
    is_linked[ends] = True
    return np.flatnonzero(is_linked), (np.cumsum(is_linked) - 1)[ends]


def trace_merges(links: pl.DataFrame, policies: int, rule_names: tuple[str, ...]) -> pl.DataFrame:
    """Keep the strongest links that join each life, and direct them towards its first policy."""
    ends = ("policy", "other")
    links = links.group_by(low=pl.min_horizontal(ends), high=pl.max_horizontal(ends)).agg(pl.col("rank").min())
    root, matched, rank = np.arange(policies), np.full(policies, -1), np.full(policies, -1)
    # Most lives that are linked at all are one pair, and need no search.
    pairs = links.select("low", "high").to_numpy().T
    is_alone = (np.bincount(pairs.ravel(), minlength=policies)[pairs] == 1).all(axis=0)
    first, second = pairs[:, is_alone]
    root[second], matched[second], rank[second] = first, first, links["rank"].to_numpy()[is_alone]
    links = links.filter(~is_alone).sort("rank", "low", "high")
    linked, (low, high) = _renumbered(links.select("low", "high").to_numpy().T, policies)
    # Distinct weights leave one spanning forest, whatever order the links were found in.
    graph = coo_array((np.arange(1.0, links.height + 1), (low, high)), shape=(linked.size,) * 2)
    if links.height:
        forest = csgraph.minimum_spanning_tree(graph.tocsr())
        firsts = np.unique(csgraph.connected_components(forest, directed=False)[1], return_index=True)[1]
        _, parents, roots = csgraph.dijkstra(
            forest, directed=False, indices=firsts, return_predecessors=True, min_only=True
        )
        root[linked] = linked[roots]
        for child, parent in ((low, high), (high, low)):
            kept = parents[child] == parent
            matched[linked[child[kept]]] = linked[parent[kept]]
            rank[linked[child[kept]]] = links["rank"].to_numpy()[kept]
    life = np.cumsum(matched < 0)[root]
    return pl.DataFrame({"policy": np.arange(policies), "life_id": life, "matched": matched, "rank": rank}).select(
        "policy",
        "life_id",
        matched=pl.when(pl.col("matched") >= 0).then("matched"),
        rule=pl.lit(pl.Series(rule_names)).gather(pl.when(pl.col("rank") >= 0).then("rank")),
    )
