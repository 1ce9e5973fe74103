"""Links between policies, closed transitively: connected components and a minimum spanning forest.

`scipy.sparse.csgraph` has both, but importing it takes as long as these do on a million policies.
"""

import numpy as np
import polars as pl

from pipeline.core.arrays import Integers, stable_order


def components(links: pl.DataFrame, policies: int) -> Integers:
    """For each policy, the first of all that the links join it to."""
    return _components(links["policy"].to_numpy(), links["other"].to_numpy(), policies)


def _components(one: Integers, other: Integers, policies: int) -> Integers:
    """Each component takes the lowest label among its neighbours, until every link lies within one."""
    labels, moved = np.arange(policies), one[:0]
    while (crossing := labels[one] != labels[other]).any():
        one, other = labels[one[crossing]], labels[other[crossing]]
        np.minimum.at(labels, higher := np.maximum(one, other), np.minimum(one, other))
        moved = np.append(moved, higher)
        while not np.array_equal(parents := labels[moved], grandparents := labels[parents]):
            labels[moved] = grandparents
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
        taken = leaving[(first[root[low[leaving]]] == leaving) | (first[root[high[leaving]]] == leaving)]
        forest[taken], root = True, _components(root[low[taken]], root[high[taken]], policies)[root]
    is_reached = root == np.arange(policies)
    lives = pl.DataFrame({"policy": np.arange(policies), "life_id": np.cumsum(is_reached)[root]})
    matched, rank = np.full(policies, -1), np.full(policies, -1, np.int16)
    waiting = np.flatnonzero(forest)
    while waiting.size:
        is_next = is_reached[low[waiting]] | is_reached[high[waiting]]
        taken, waiting = waiting[is_next], waiting[~is_next]
        parent = np.where(is_reached[low[taken]], low[taken], high[taken])
        child = low[taken] + high[taken] - parent
        is_reached[child], matched[child], rank[child] = True, parent, ranks[taken]
    rule = pl.Series([None, *rule_names], dtype=pl.Enum(rule_names)).gather(rank + 1)
    return lives.with_columns(matched=pl.when(rule.is_not_null()).then(pl.Series(matched)), rule=rule)
