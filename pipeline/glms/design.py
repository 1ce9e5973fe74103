"""The design matrix, held as a few short tables and each cell's row in them.

A term depends on a few variables with few values each. So X'WX comes from the sums of the weights over pairs of rows
of those tables (Wood, Li, Shaddick and Augustin, 2017), and the matrix of all cells by all columns is never formed.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from math import prod

import numpy as np
import polars as pl

from pipeline.core.arrays import Booleans, Floats, Integers
from pipeline.core.formula import INTERCEPT
from pipeline.glms.variables import Coded, Variable

Term = tuple[str, ...]
"""The variables that it multiplies. The intercept has none."""

# Terms share a table while it has no more rows than the first. Pairs of rows are counted up to the second.
_SHORT, _MOST_PAIRS = 600, 2_000_000


@dataclass(frozen=True)
class Block:
    """Some of the matrix's `columns`, which are `table[codes]`."""

    codes: Integers
    table: Floats
    columns: Integers

    def sums_by(self, groups: Integers, size: int, weights: Floats) -> Floats:
        """The weighted sums of its columns within groups of cells."""
        rows = len(self.table)
        if size * rows <= _MOST_PAIRS:
            return np.bincount(groups * rows + self.codes, weights, size * rows).reshape(size, rows) @ self.table
        return np.column_stack([np.bincount(groups, weights * column[self.codes], size) for column in self.table.T])


@dataclass(frozen=True)
class Design:
    """The matrix X of some cells."""

    blocks: list[Block]
    width: int
    known: Booleans
    """Whether each cell's levels were all fitted. The row of any other means nothing."""

    def __getitem__(self, cells: Booleans) -> "Design":
        if cells.all():
            return self
        return Design([Block(b.codes[cells], b.table, b.columns) for b in self.blocks], self.width, self.known[cells])

    def times(self, coefficients: Floats) -> Floats:
        """X times a vector or a matrix."""
        first, *others = ((block.table @ coefficients[block.columns])[block.codes] for block in self.blocks)
        return sum(others, first)

    def sums(self, weights: Floats) -> Floats:
        """X' times a vector."""
        sums = np.zeros(self.width)
        for block in self.blocks:
            sums[block.columns] = np.bincount(block.codes, weights, len(block.table)) @ block.table
        return sums

    def sums_by(self, groups: Integers, size: int, weights: Floats) -> Floats:
        """The same within each of `size` groups of cells."""
        sums = np.zeros((size, self.width))
        for block in self.blocks:
            sums[:, block.columns] = block.sums_by(groups, size, weights)
        return sums

    def gram(self, weights: Floats) -> Floats:
        """X'WX."""
        gram = np.zeros((self.width, self.width))
        for block in self.blocks:
            by_row = np.bincount(block.codes, weights, len(block.table))
            gram[np.ix_(block.columns, block.columns)] = (block.table.T * by_row) @ block.table
        for one, other in combinations(self.blocks, 2):
            crossed = one.table.T @ other.sums_by(one.codes, len(one.table), weights)
            gram[np.ix_(one.columns, other.columns)], gram[np.ix_(other.columns, one.columns)] = crossed, crossed.T
        return gram

    def distinct_rows(self) -> Integers:
        """A number for each cell, from 0, shared by those whose variables are all the same."""
        return _numbered([(block.codes, len(block.table)) for block in self.blocks])[0]

    def sizes(self) -> Floats:
        """The largest magnitude in each column's table, or 1 if that is 0."""
        sizes = np.zeros(self.width)
        for block in self.blocks:
            sizes[block.columns] = np.abs(block.table).max(axis=0, initial=0)
        return np.where(sizes > 0, sizes, 1)


class Layout:
    """The terms of a formula, after the intercept, and which columns each has."""

    def __init__(self, terms: Sequence[Term], variables: Sequence[Variable]) -> None:
        self.terms, self.variables = [(), *terms], {variable.name: variable for variable in variables}
        self._names = {name: variable.columns for name, variable in self.variables.items()}
        widths = [prod(len(self._names[name]) for name in term) for term in self.terms]
        self.width = sum(widths)
        self.spans = {
            term: range(end - width, end)
            for term, width, end in zip(self.terms, widths, np.cumsum(widths), strict=True)
        }

    @property
    def names(self) -> list[str]:
        """Those of the columns."""
        return [
            ":".join(parts) or INTERCEPT
            for term in self.terms
            for parts in product(*map(self._names.__getitem__, term))
        ]

    def columns_of(self, terms: Sequence[Term]) -> Booleans:
        """Whether each column belongs to one of these terms."""
        return np.isin(np.arange(self.width), [column for term in terms for column in self.spans[term]])

    def design(self, cells: pl.DataFrame) -> Design:
        """The matrix of cells that have a column for each variable."""
        coded = {name: variable.coded(variable.values(cells)) for name, variable in self.variables.items()}
        known = np.ones(cells.height, dtype=bool)
        for variable in coded.values():
            known &= variable.known[variable.codes]
        groups = _sharing_tables([term for term in self.terms if self.spans[term]], coded)
        return Design([self._block(terms, coded, cells.height) for terms in groups], self.width, known)

    def term_rows(self, term: Term, values: pl.DataFrame) -> Floats:
        """Rows that are 0 but for one term's columns. `values` are as `Variable.values` gives them, by name."""
        coded = [self.variables[name].coded(values[name]) for name in term]
        rows = np.zeros((values.height, self.width))
        rows[:, self.spans[term]] = _products([variable.table[variable.codes] for variable in coded], values.height)
        return rows

    def _block(self, terms: list[Term], coded: Mapping[str, Coded], height: int) -> Block:
        names = list(dict.fromkeys(name for term in terms for name in term))
        keys = [(coded[name].codes, len(coded[name].table)) for name in names]
        codes, examples = _numbered(keys or [(np.zeros(height, dtype=np.int64), 1)])
        rows = {name: coded[name].table[coded[name].codes[examples]] for name in names}
        table = np.hstack([_products([rows[name] for name in term], examples.size) for term in terms])
        return Block(codes, table, np.array([column for term in terms for column in self.spans[term]]))


def _sharing_tables(terms: list[Term], coded: Mapping[str, Coded]) -> list[list[Term]]:
    def rows(some: list[Term]) -> int:
        return prod(len(coded[name].table) for name in {name for term in some for name in term})

    groups: list[list[Term]] = []
    for term in sorted(terms, key=lambda term: -rows([term])):
        if group := next((group for group in groups if rows([*group, term]) <= max(_SHORT, rows(group))), None):
            group.append(term)
        else:
            groups.append([term])
    return groups


def _numbered(keys: Sequence[tuple[Integers, int]]) -> tuple[Integers, Integers]:
    """For codes with their numbers of values: each cell's combination, numbered from 0, and a cell that has each."""
    codes, size = keys[0]
    for more, more_size in keys[1:]:
        if size > _MOST_PAIRS:
            codes, size = _closed_up(codes, size)
        codes, size = codes * more_size + more, size * more_size
    codes, size = _closed_up(codes, size)
    examples = np.zeros(size, dtype=np.int64)
    examples[codes] = np.arange(codes.size)
    return codes, examples


def _closed_up(codes: Integers, size: int) -> tuple[Integers, int]:
    if size > _MOST_PAIRS:
        distinct, codes = np.unique(codes, return_inverse=True)
        return codes, distinct.size
    is_used = np.bincount(codes, minlength=size) > 0
    return (np.cumsum(is_used) - 1)[codes], int(is_used.sum())


def _products(tables: Sequence[Floats], height: int) -> Floats:
    """Row by row, every product of one column from each table. The last table's columns vary fastest."""
    products = np.ones((height, 1))
    for table in tables:
        products = (products[:, :, None] * table[:, None, :]).reshape(height, products.shape[1] * table.shape[1])
    return products
