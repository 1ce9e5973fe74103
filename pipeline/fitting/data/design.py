"""A formula's terms as columns of numbers over the risk cells."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
import polars as pl

from pipeline.core.arrays import Booleans, Floats
from pipeline.core.errors import InputError
from pipeline.core.formula import AGE, INTERCEPT, Term
from pipeline.core.wording import count
from pipeline.laws.law import Law

MOST_COLUMNS = 300
_INDEPENDENT = 1e-8
_ROUNDINGS, _MOST_ROUNDING = 10, 1e-3


@dataclass(frozen=True)
class Variable:
    """A risk factor: categories with the baseline first, or a number counted from an origin."""

    name: str
    levels: tuple[str, ...] | None = None
    origin: float = 0.0


Column = tuple[tuple[str, str | None], ...]
"""A product of variables: each a category at one level, or a number (level None). () is the baseline."""


def term_name(column: Column, parameter: str = INTERCEPT) -> str:
    """`sex.M`, `sex.M:Age`, `year`, or a parameter's name alone for the baseline."""
    names = [name if level is None else f"{name}.{level}" for name, level in column]
    return ":".join(names if names and parameter == INTERCEPT else [*names, parameter])


class Design:
    """The columns that a formula makes over the cells fitted, and which of them can be told apart."""

    def __init__(self, terms: Sequence[Term], variables: Mapping[str, Variable], cells: pl.DataFrame) -> None:
        """`cells` has one row for each cell, and a column for each variable."""
        self.variables = variables
        self.columns, self._by_word = design_columns(terms, variables)
        numbers = {name: self._number(cells, name) for name, variable in variables.items() if variable.levels is None}
        self._centres = {
            name: float(np.sort(values)[values.size // 2]) for name, values in numbers.items() if values.size
        }
        self._centred = [self._can_be_centred(column) for column in self.columns]
        self.matrix = self.matrix_of(cells)
        largest = np.abs(self.matrix).max(axis=0)
        # A number that never varies is measured against its one value.
        sizes = [np.prod([abs(self._centres[name]) or 1.0 for name in names]) for names in self._centred]
        self.units: Floats = np.where(largest > 0, largest, sizes)
        # Decimals far from zero are stored with errors that may be a visible share of their range.
        rounding = [
            np.spacing(np.abs(v).max()) / np.ptp(v) for v in numbers.values() if v.size and np.ptp(v) and (v % 1).any()
        ]
        self._independent = _INDEPENDENT + min(_ROUNDINGS * sum(rounding), _MOST_ROUNDING)
        # The same angles between columns, in far fewer rows.
        self._root = np.asarray(np.linalg.qr(self.matrix / self.units, mode="r"))
        self._identifiable: dict[Law, Booleans] = {}
        self._from_centred: dict[Law, Floats] = {}

    def _number(self, cells: pl.DataFrame, name: str) -> Floats:
        return np.asarray(cells[name].to_numpy() - self.variables[name].origin)

    def _can_be_centred(self, column: Column) -> tuple[str, ...]:
        """The numbers in a column whose origins change nothing, as the columns without them come before it."""
        earlier = set(self.columns[: self.columns.index(column)])
        beside = [{(), *columns} & earlier for columns in self._by_word.values() if column in columns]
        names: tuple[str, ...] = ()
        for name in (name for name, level in column if level is None and name in self._centres):
            lower = [_without(column, (name, *others)) for others in _subsets(names)]
            names += (name,) * all(columns.issuperset(lower) for columns in beside)
        return names

    def matrix_of(self, cells: pl.DataFrame) -> Floats:
        """The columns' values in any cells. Numbers are centred, so that their distance from zero decides nothing."""
        matrix = np.ones((cells.height, len(self.columns)))
        for position, (column, centred) in enumerate(zip(self.columns, self._centred, strict=True)):
            for name, level in column:
                if level is None:
                    matrix[:, position] *= self._number(cells, name) - (self._centres[name] if name in centred else 0)
                else:
                    matrix[:, position] *= (cells[name] == level).to_numpy()
        return matrix

    def from_centred(self, law: Law) -> Floats | None:
        """The matrix that takes a law's coefficients of these columns to the published ones; None if they are those."""
        if not any(self._centres[name] for names in self._centred for name in names):
            return None
        if law not in self._from_centred:
            # Each column as the formula gives it, in terms of the centred ones.
            given = np.zeros((len(self.columns),) * 2)
            for position in range(len(self.columns)):
                self._expand(position, given)
            mask = self.identifiable(law)
            change, ends = np.zeros((mask.sum(),) * 2), np.cumsum(mask.sum(axis=1))
            for wanted, kept, end in zip(self.wanted(law), mask, ends, strict=True):
                dropped, block = wanted & ~kept, slice(end - kept.sum(), end)
                relation = np.linalg.lstsq(self._root[:, kept], self._root[:, dropped])[0]
                relation = (
                    np.where(np.abs(relation) > 1e-10, relation, 0) * self.units[dropped] / self.units[kept, None]
                )
                change[block, block] = np.linalg.inv(
                    given[np.ix_(kept, kept)] + relation @ given[np.ix_(dropped, kept)]
                )
            self._from_centred[law] = change
        return self._from_centred[law]

    def _expand(self, position: int, given: Floats) -> None:
        """Fill in one column, from those before it: x z = (x - a)(z - b) + a z + b x - a b."""
        given[position, position] = 1
        for names in _subsets(self._centred[position])[1:]:
            lower = self.columns.index(_without(self.columns[position], names))
            given[:, position] -= np.prod([-self._centres[name] for name in names]) * given[:, lower]

    def wanted(self, law: Law) -> Booleans:
        """For each of the law's parameters, the columns that the formula asks for."""
        mask = np.zeros((len(law.parameters), len(self.columns)), dtype=bool)
        for row, parameter in enumerate(law.parameters):
            words = {parameter, AGE} if parameter in law.age_parameters else {parameter}
            asked = {(), *(column for word in words for column in self._by_word.get(word, ()))}
            mask[row] = [column in asked for column in self.columns]
        return mask

    def identifiable(self, law: Law) -> Booleans:
        """The wanted columns, less each that earlier ones already account for."""
        if law in self._identifiable:
            return self._identifiable[law]
        mask = self._identifiable[law] = self.wanted(law)
        for row in mask:
            basis = np.empty((len(self._root), 0))
            for position in np.flatnonzero(row):
                column = self._root[:, position]
                rest = column - basis @ (basis.T @ column)
                rest -= basis @ (basis.T @ rest)
                row[position] = np.linalg.norm(rest) > self._independent * np.linalg.norm(column)
                if row[position]:
                    basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
        return mask

    def basis(self, mask: Booleans) -> Floats:
        """Combinations of the columns, for each the same model, whose steps from 0 to 1 stay within the data.

        A number such as a year of issue lies far from 0, where a law's parameters may not even be valid. So each
        numeric column is taken less what the columns beside it explain, and scaled by its extreme value.
        """
        basis = np.diag(1 / self.units)
        centred = np.array([all(level is not None for _, level in column) for column in self.columns])
        for position in np.flatnonzero(~centred & mask.any(axis=0)):
            beside = centred & mask[mask[:, position]].all(axis=0)
            explained = np.linalg.lstsq(self._root[:, beside], self._root[:, position])[0]
            basis[beside, position] = -explained / self.units[beside]
            values = self.matrix @ basis[:, position]
            basis[:, position] /= values[np.argmax(np.abs(values))]
            centred[position] = True
        return basis

    def estimable(self, law: Law, matrix: Floats) -> Booleans:
        """Whether the data determine the rates in each row, whatever the unidentifiable terms are."""
        known = np.ones(len(matrix), dtype=bool)
        scaled = matrix / self.units
        for wanted, kept in zip(self.wanted(law), self.identifiable(law), strict=True):
            if (dropped := wanted & ~kept).any():
                relation = np.linalg.lstsq(self._root[:, kept], self._root[:, dropped])[0]
                known &= np.isclose(scaled[:, kept] @ relation, scaled[:, dropped], atol=100 * self._independent).all(
                    axis=1
                )
        return known


def _subsets(names: tuple[str, ...]) -> list[tuple[str, ...]]:
    return [subset for size in range(len(names) + 1) for subset in combinations(names, size)]


def _without(column: Column, names: tuple[str, ...]) -> Column:
    return tuple(part for part in column if part[0] not in names)


def design_columns(
    terms: Sequence[Term], variables: Mapping[str, Variable]
) -> tuple[list[Column], dict[str, list[Column]]]:
    """Every column, and those that act on each parameter that the formula names."""
    by_word: dict[str, list[Column]] = {}
    for term in with_lower_order_terms(terms, variables):
        by_word.setdefault(term.parameter, []).extend(_columns_of(term, variables))
    return list(dict.fromkeys([(), *(column for columns in by_word.values() for column in columns)])), by_word


def _columns_of(term: Term, variables: Mapping[str, Variable]) -> list[Column]:
    choices: list[Sequence[str | None]] = [
        (None,) if (levels := variables[name].levels) is None else levels[1:] for name in term.variables
    ]
    if (size := int(np.prod([len(choice) for choice in choices], dtype=float))) > MOST_COLUMNS:
        raise InputError(
            f"The term {':'.join(term.variables)} needs {count(size, 'parameter')}, and the limit is "
            f"{MOST_COLUMNS}. Group its levels, or list a number under `numeric`."
        )
    return [tuple(zip(term.variables, levels, strict=True)) for levels in product(*choices)]


def with_lower_order_terms(terms: Sequence[Term], variables: Mapping[str, Variable]) -> list[Term]:
    """The terms, with the lower-order ones that treatment coding needs to give every level its own value."""
    order = list(variables)
    whole: dict[Term, None] = {}
    for term in terms:
        categories = [name for name in term.variables if variables[name].levels is not None]
        for size in range(len(categories), -1, -1):
            for left_out in combinations(categories, size):
                if kept := sorted(set(term.variables).difference(left_out), key=order.index):
                    whole[Term(term.parameter, tuple(kept))] = None
    return list(whole)
