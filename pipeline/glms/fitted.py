"""A fitted GLM apart from its data: what it multiplies the basis's force by in any cells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from pipeline.core.arrays import Booleans, Floats
from pipeline.core.errors import InputError
from pipeline.exposure.sums import MONTH
from pipeline.glms.design import Layout
from pipeline.glms.identification import NEGLIGIBLE
from pipeline.glms.variables import MONTH_LENGTHS, Variable
from pipeline.store.records import Record


@dataclass(frozen=True)
class Logarithms:
    """The logarithm of a relativity or of a force, in each of some cells."""

    estimate: Floats
    """NaN where there is none: at a level that was not fitted or had no deaths, or outside the basis's table."""
    factor: Floats | None
    """The estimates are normal with covariance `factor @ factor.T`. None for amounts without their squares."""
    extrapolated: Booleans
    """Whether the age, a number in the formula, or the levels of an interaction lie outside what was fitted."""


class FittedGlm(Record):
    """The estimates, and what is needed to apply them."""

    name: str
    terms: list[tuple[str, ...]]
    variables: list[Variable]
    coefficients: list[float]
    covariance: list[list[float]] | None
    aliased: list[list[float]]
    """Changes of the coefficients that move no cell that was observed."""
    unbounded: list[list[float]]
    """Changes that move only the cells whose rates ran to 0 or 1."""
    ages: tuple[float, float] | None
    """The youngest and oldest fitted."""
    sparse_age: int | None
    """As `estimates.support` gives it."""
    upper_quartile_age: int | None

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.terms, self.variables)

    @property
    def needs(self) -> list[str]:
        """The columns that cells must have. Any `amount_band` holds the levels of its variable."""
        return [variable.name for variable in self.variables if variable.kind != "season"]

    def log_relativities(self, cells: pl.DataFrame) -> Logarithms:
        """In cells without a `MONTH`, a season is averaged over the year."""
        for name in (name for name in self.needs if name not in cells.columns):
            raise InputError(f"GLM {self.name} varies by {name}, so its rates need a value of that.")
        if len(self.needs) == len(self.variables) or MONTH in cells.columns:
            estimate, rows, is_aliased = self._in(cells)
        else:
            total, rows = np.zeros(cells.height), np.zeros((cells.height, len(self.coefficients)))
            for month, length in enumerate(MONTH_LENGTHS, 1):
                estimate, of_month, is_aliased = self._in(cells.with_columns(pl.lit(month).alias(MONTH)))
                share = length * np.exp(estimate)
                total, rows = total + share, rows + share[:, None] * of_month
            estimate, rows = np.log(total), rows / total[:, None]
        factor = None if self.covariance is None else rows @ _root(np.array(self.covariance))
        return Logarithms(estimate, factor, is_aliased | self._is_outside(cells))

    def _in(self, cells: pl.DataFrame) -> tuple[Floats, Floats, Booleans]:
        design = self.layout.design(cells)
        rows = design.times(np.eye(design.width))
        has_estimate = design.known & ~moved_by(rows, self.unbounded)
        return np.where(has_estimate, rows @ self.coefficients, np.nan), rows, moved_by(rows, self.aliased)

    def _is_outside(self, cells: pl.DataFrame) -> Booleans:
        ranges = {variable.name: variable.observed for variable in self.variables} | {"age": self.ages}
        is_outside = np.zeros(cells.height, dtype=bool)
        for name, observed in ranges.items():
            # The last band of policy years is the ultimate, which is meant for all later ones.
            is_ultimate = name == "duration" and bool(self.layout.variables[name].breaks)
            if observed and name in cells.columns and not is_ultimate:
                values = cells[name].cast(pl.Float64).to_numpy()
                is_outside |= (values < observed[0]) | (values > observed[1])
        return is_outside


def moved_by(rows: Floats, directions: list[list[float]]) -> Booleans:
    """Whether any of these changes of the coefficients moves each row of a design."""
    return np.asarray((np.abs(rows @ np.reshape(directions, (-1, rows.shape[1])).T) > NEGLIGIBLE).any(axis=1))


def _root(covariance: Floats) -> Floats:
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0)))
