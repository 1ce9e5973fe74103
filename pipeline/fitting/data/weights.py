"""Episodes reduced to weights at a few ages in each risk cell.

The log-likelihood is Σ ln μ(age at death) - ∫ (number at risk) μ dx. Over a narrow panel of ages, μ and
ln μ are polynomials to rounding error, so both terms are weighted sums of their values at the panel's
nodes. The weights come from power sums of the episodes, once every partition's have been added.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre

from pipeline.core.arrays import Floats, Integers
from pipeline.fitting.data.counts import Episodes, chunks, number_keys
from pipeline.laws.intervals import split_at

NODES = 12
PANELS_PER_DOUBLING = 6
# Several laws are singular at age 0, so panels narrow towards it and stop at this share of the oldest age.
_SMALLEST_SHARE = 2.0**-16
# A life starts one episode as it enters and another as it leaves, so this is six lives.
_EPISODES_PER_PANEL = 12
_AT_ONCE = 8192

_UNIT_NODES = legendre.leggauss(NODES)[0]
_FROM_POWER_SUMS = np.linalg.inv(np.vander(_UNIT_NODES, increasing=True))
_TO_HIGHEST_TERMS = np.linalg.inv(legendre.legvander(_UNIT_NODES, NODES - 1))[-2:].T


@dataclass(frozen=True)
class Panels:
    """For each cell and panel with exposure: the nodes' ages, and their weights on μ and on ln μ."""

    cell: Integers
    ages: Floats
    exposure: Floats
    deaths: Floats


_NO_PANELS = Panels(np.empty(0, np.int64), *np.empty((3, 0, NODES)))


@dataclass(frozen=True)
class Weights:
    """Panels, and the episodes that are too few to gain from them or too near age 0 to suit them."""

    exact: Episodes
    """These are evaluated in closed form."""
    panels: Panels = _NO_PANELS


def interpolation_error(values: Floats) -> Floats:
    """For each panel, a generous estimate of how far a function strays from its polynomial."""
    return np.asarray(np.abs(values @ _TO_HIGHEST_TERMS).sum(axis=-1))


def reduce_episodes(
    episodes: Episodes, breaks: Sequence[float] = (), per_doubling: int = PANELS_PER_DOUBLING
) -> Weights:
    """Weights on panels that never straddle one of the `breaks`."""
    oldest = episodes.exit.max()
    youngest = max(episodes.entry.min(), oldest * _SMALLEST_SHARE)
    edges = np.geomspace(youngest, oldest, int(np.log2(oldest / youngest) * per_doubling) + 2)
    edges = np.union1d(edges, [age for age in breaks if youngest < age < oldest])
    deaths = episodes.deaths
    cells = deaths.cell.max(initial=0) + 1
    is_dense = np.bincount(episodes.cell, minlength=cells) > _EPISODES_PER_PANEL * (edges.size - 1)
    in_dense_cell, dies_in_dense_cell = is_dense[episodes.cell], is_dense[deaths.cell] & (deaths.age > youngest)
    projected = episodes.where(in_dense_cell & (episodes.exit > youngest), deaths.where(dies_in_dense_cell))
    exact = episodes.where(~in_dense_cell | (episodes.entry < youngest), deaths.where(~dies_in_dense_cell))
    exact = replace(exact, exit=np.where(is_dense[exact.cell], np.minimum(exact.exit, youngest), exact.exit))
    return Weights(exact, _project(projected, edges))


def _project(episodes: Episodes, edges: Floats) -> Panels:
    """From sums of powers of u, which runs from -1 to 1 across each panel."""
    middle, half, deaths = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2, episodes.deaths
    keys, sums = [np.empty(0, np.int64)], [np.empty((0, 2, NODES))]

    def add(kind: int, cell: Integers, panel: Integers, terms: Floats) -> None:
        key = cell * half.size + panel
        firsts = np.flatnonzero(np.diff(key, prepend=-1))
        keys.append(key[firsts])
        sums.append(np.zeros((firsts.size, 2, NODES)))
        sums[-1][:, kind] = np.add.reduceat(terms, firsts, axis=1).T

    def powers(ages: Floats, panel: Integers) -> Floats:
        """u^0 to u^NODES."""
        u, rows = (ages - middle[panel]) / half[panel], np.empty((NODES + 1, ages.size))
        rows[0] = 1
        for power in range(NODES):
            np.multiply(rows[power], u, out=rows[power + 1])
        return rows

    for chunk in chunks(episodes.cell.size, _AT_ONCE):
        owner, start, stop = split_at(np.maximum(episodes.entry[chunk], edges[0]), episodes.exit[chunk], edges)
        panel = np.searchsorted(edges, stop) - 1
        terms = powers(stop, panel)[1:]
        terms -= powers(start, panel)[1:]
        terms *= episodes.count[chunk][owner]
        add(0, episodes.cell[chunk][owner], panel, terms)
    for chunk in chunks(deaths.cell.size, _AT_ONCE):
        panel = np.searchsorted(edges[1:-1], deaths.age[chunk])
        add(1, deaths.cell[chunk], panel, powers(deaths.age[chunk], panel)[:-1] * deaths.count[chunk])
    place, distinct = number_keys(np.concatenate(keys))
    totals = np.zeros((distinct.size, 2, NODES))
    np.add.at(totals, place, np.concatenate(sums))
    cell, panel = np.divmod(distinct, half.size)
    return Panels(
        cell=cell,
        ages=middle[panel, None] + half[panel, None] * _UNIT_NODES,
        # From the integrals of (number at risk) × u^k over each panel.
        exposure=totals[:, 0] / np.arange(1, NODES + 1) @ _FROM_POWER_SUMS * half[panel, None],
        deaths=totals[:, 1] @ _FROM_POWER_SUMS,
    )
