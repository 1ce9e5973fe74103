"""Links between policies, closed transitively: connected components and a minimum spanning forest.

`scipy.sparse.csgraph` has both, but takes longer to import than these take on a million policies.
"""

import numpy as np
import polars as pl

from pipeline.core.arrays import Integers, stable_order


def components(links: pl.DataFrame, policies: int) -> Integers:
    """For each policy, the first of all that the links join it to."""
    return _components(links["policy"].to_numpy(), links["other"].to_numpy(), policies)


def _components(one: Integers, other: Integers, policies: int) -> Integers:
    """Each component takes the lowest label among its neighbours, until every link lies within one."""
    labels, linked = np.arange(policies), np.append(one, other)
    while (crossing := labels[one] != labels[other]).any():
        one, other = labels[one[crossing]], labels[other[crossing]]
        np.minimum.at(labels, np.maximum(one, other), np.minimum(one, other))
        while not np.array_equal(lowest := labels[labels[linked]], labels[linked]):
            labels[linked] = lowest
    return labels


def trace_merges(links: pl.DataFrame, policies: int, rule_names: tuple[str, ...]) -> pl.DataFrame:
    """Keep the strongest links that join each life, and direct them towards its first policy."""
    ends, ranks = (links["policy"].to_numpy(), links["other"].to_numpy()), links["rank"].to_numpy()
    low, high = np.minimum(*ends), np.maximum(*ends)
    # In one strict order the links leave one spanning forest, whatever order they were found in.
    order = np.argsort(low * policies + high)
    order = order[stable_order(ranks[order])]
    low, high, ranks = low[order], high[order], ranks[order]
    # Boruvka's method: each component takes the first link that leaves it, until no link does.
    root, forest = np.arange(policies), np.zeros(links.height, bool)
    while (leaving := np.flatnonzero(root[low] != root[high])).size:
        first = np.full(policies, links.height)
        for end in (low, high):
            np.minimum.at(first, root[end[leaving]], leaving)
        forest[first[first < links.height]] = True
        root = _components(low[forest], high[forest], policies)
    is_reached = root == np.arange(policies)
    lives = pl.DataFrame({"policy": np.arange(policies), "life_id": np.cumsum(is_reached)[root]})
    matched, rank = (pl.Series(name, dtype=pl.Int64).clear(policies) for name in ("matched", "rank"))
    waiting = np.flatnonzero(forest)
    while waiting.size:
        is_next = is_reached[low[waiting]] | is_reached[high[waiting]]
        taken, waiting = waiting[is_next], waiting[~is_next]
        parent = np.where(is_reached[low[taken]], low[taken], high[taken])
        child = low[taken] + high[taken] - parent
        is_reached[child] = True
        matched, rank = matched.scatter(child, parent), rank.scatter(child, ranks[taken])
    return lives.with_columns(matched, rule=pl.Series(rule_names, dtype=pl.Enum(rule_names)).gather(rank))
