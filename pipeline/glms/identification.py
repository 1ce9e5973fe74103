"""Which coefficients the data determine: aliased columns, and cells whose fitted rate would run to 0 or to 1."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pipeline.core.arrays import Booleans, Floats, Integers
from pipeline.glms.design import Design
from pipeline.glms.observations import Observations

# The share of a column's sum of squares that the columns before it must leave unexplained.
_INDEPENDENT = 1e-10
NEGLIGIBLE = 1e-6
_MOST_CONSTRAINTS = 20_000


class FitError(Exception):
    """A GLM cannot be fitted, for the reason given. The study goes on."""


@dataclass(frozen=True)
class Rank:
    """The columns that earlier ones do not account for, in some cells."""

    kept: Booleans
    null: Floats
    """For each other column, a change of coefficients that moves none of those cells, scaled to effects of about 1."""


def rank_of(design: Design, columns: Booleans, last: Booleans | None = None) -> Rank:
    """By Cholesky's method in the order of the columns, so that a later term gives way to an earlier one.

    Any that are `last` are taken after all the others.
    """
    gram, sizes = design.gram(np.ones(design.known.size)), design.sizes()
    gram = gram / np.outer(sizes, sizes)
    kept, rest = np.zeros(design.width, dtype=bool), gram.copy()
    for column in sorted(np.flatnonzero(columns), key=lambda column: last is not None and bool(last[column])):
        if rest[column, column] > _INDEPENDENT * gram[column, column]:
            kept[column], pivot = True, rest[column] / np.sqrt(rest[column, column])
            rest -= np.outer(pivot, pivot)
    dropped = np.flatnonzero(columns & ~kept)
    null = np.zeros((design.width, dropped.size))
    null[dropped, np.arange(dropped.size)] = 1
    if dropped.size and kept.any():
        null[kept] = -np.linalg.solve(gram[np.ix_(kept, kept)], gram[np.ix_(kept, dropped)])
        null /= np.abs(null).max(axis=0)
    return Rank(kept, np.where(np.abs(null) > 1e-8, null, 0) / sizes[:, None])


def sides_of(design: Design, observations: Observations) -> Integers:
    """-1 where a cell would gain from a rate of 0, 1 where it would from a rate of 1, and otherwise 0."""
    actual, trials = observations.actual, observations.trials
    if trials is None:
        return -(actual <= 0).astype(np.int64)
    rows = design.distinct_rows()
    exits, exposed = np.bincount(rows, actual)[rows], np.bincount(rows, trials)[rows]
    return np.asarray((exits >= exposed * (1 - 1e-9)).astype(np.int64) - (exits <= 0))


def separated_cells(design: Design, sides: Integers, columns: Booleans) -> Booleans:
    """The cells whose rates the likelihood drives to 0 or 1, as it does those of a level with no deaths.

    Such a direction moves no cell with a side of 0, and every other only towards its side. `columns` are not aliased.
    """
    separated = np.zeros(sides.size, dtype=bool)
    null = rank_of(design[sides == 0], columns).null
    if not null.size:
        return separated
    # Nearly always each direction is one level, and a look at it alone settles the matter.
    for direction in null.T:
        gains = design.times(direction) * sides
        if np.abs(gains).max() > NEGLIGIBLE and min(gains.max(), -gains.min()) <= NEGLIGIBLE:
            separated |= np.abs(gains) > NEGLIGIBLE
    open_cells = np.flatnonzero(~separated & (sides != 0))
    gains = design[~separated & (sides != 0)].times(null) * sides[open_cells, None]
    moves = (np.abs(gains) > NEGLIGIBLE).any(axis=1)
    if moves.any():
        separated[open_cells[moves]] = _can_gain(gains[moves])
    return separated


def _can_gain(gains: Floats) -> Booleans:
    """The rows that some combination of the columns makes positive while it makes none negative."""
    from scipy.optimize import linprog  # It is slow to import.
    from scipy.sparse import csr_array, eye_array, hstack

    rows, place = np.unique(gains.round(10), axis=0, return_inverse=True)
    height, width = rows.shape
    if height > _MOST_CONSTRAINTS:
        raise FitError("there are too few deaths for so many terms. Remove terms, or group levels")
    constraints: Any = hstack([csr_array(-rows), eye_array(height)])
    found = linprog(
        np.append(np.zeros(width), -np.ones(height)),
        A_ub=constraints,
        b_ub=np.zeros(height),
        bounds=[(-1 / NEGLIGIBLE, 1 / NEGLIGIBLE)] * width + [(0.0, 1.0)] * height,
    )
    if found.x is None:
        raise FitError("there are too few deaths for so many terms. Remove terms, or group levels")
    return np.asarray(found.x[width:][place] > 0.5)
