"""The risk cells and whole ages at which a model's rates are published, and which of them were observed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from pipeline.core.arrays import Booleans, Floats
from pipeline.fitting.data.experience import locate_rows, number_rows, only
from pipeline.fitting.data.model_data import ModelData
from pipeline.fitting.data.sufficient_statistics import SufficientStatistics

_MOST_COMBINATIONS = 20_000
_MOST_VALUES = 100
_TIMES = ("year", "birth_cohort", "issue_age")
"""Numbers that are tied to age: each of their values is seen at only some ages."""


@dataclass(frozen=True)
class RateGrid:
    """The cells and ages at which a model's rates are published."""

    cells: pl.DataFrame
    ages: Floats
    extrapolated: Booleans
    opening: float = 0.0
    """The exact age at which each year starts, less its whole age."""

    @property
    def starts(self) -> Floats:
        return np.maximum(self.ages + self.opening, 0)

    def of(self, chosen: Booleans) -> "RateGrid":
        """With only some of the cells."""
        return RateGrid(self.cells.filter(chosen), self.ages, self.extrapolated[chosen], self.opening)

    @cached_property
    def labels(self) -> pl.DataFrame:
        """The cells as the results show them: the year as a whole number, and every other variable as text."""
        return self.cells.with_columns(
            column.cast(pl.Int64) if column.name == "year" else column.cast(pl.String).str.strip_suffix(".0")
            for column in self.cells
            if column.dtype.is_numeric()
        )


def rate_grid(
    data: ModelData,
    youngest: int | None = None,
    oldest: int | None = None,
    *,
    ages: Sequence[int] | None = None,
    years: Sequence[int] | None = None,
) -> RateGrid:
    """Every combination of the model's levels, or only those observed if that is far too many."""
    model, counts = data.model, data.for_fitting
    first, last = int(counts.changes.age.min()), int(np.ceil(counts.changes.age.max())) - 1
    if model.axis == "age":
        first, last = first if youngest is None else youngest, last if oldest is None else oldest
    first, last = ages or model.rate_ages or (first, last)
    whole_ages = np.arange(first, last + 1, dtype=np.float64)
    shown_at = model.rates_at | ({"year": [float(year) for year in years]} if years else {})

    categories = [name for name, variable in data.variables.items() if variable.levels]
    numbers = [name for name, variable in data.variables.items() if variable.levels is None]
    columns = [pl.DataFrame({name: data.variables[name].levels}) for name in categories]
    if np.prod([column.height for column in columns], dtype=float) > _MOST_COMBINATIONS:
        columns = [number_rows(only(counts.cells, categories))[1]]
    columns += [pl.DataFrame({n: shown_at.get(n) or _usual_values(counts.cells[n])}) for n in numbers]
    cells = columns[0] if columns else pl.DataFrame(height=1)
    for column in columns[1:]:
        cells = cells.join(column, how="cross", maintain_order="left_right")

    low, high = _ages_observed(counts, cells, categories, [name for name in numbers if name in _TIMES])
    extrapolated = (whole_ages + 1 <= low[:, None]) | (whole_ages >= high[:, None])
    for name in numbers:
        seen, shown = counts.cells[name].to_numpy(), cells[name].to_numpy()[:, None]
        extrapolated |= (shown < seen.min()) | (shown > seen.max())
    return RateGrid(cells, whole_ages, extrapolated)


def _ages_observed(
    counts: SufficientStatistics, cells: pl.DataFrame, categories: Sequence[str], times: Sequence[str]
) -> tuple[Floats, Floats]:
    """The youngest and oldest ages seen in each cell's levels, year, cohort and issue age together.

    A value that lies between two observed ones takes the ages of both.
    """
    place, observed = number_rows(only(counts.cells, [*categories, *times]))
    # The extra last entry serves cells that were never observed.
    low, high = np.full(observed.height + 1, np.inf), np.full(observed.height + 1, -np.inf)
    np.minimum.at(low, place[counts.changes.cell], counts.changes.age)
    np.maximum.at(high, place[counts.changes.cell], counts.changes.age)
    below, above = cells, cells
    for name in times:
        seen, shown = np.unique(observed[name].to_numpy()), cells[name].to_numpy()
        below = below.with_columns(pl.Series(name, seen[np.maximum(np.searchsorted(seen, shown, "right") - 1, 0)]))
        above = above.with_columns(pl.Series(name, seen[np.minimum(np.searchsorted(seen, shown), seen.size - 1)]))
    rows = np.array([locate_rows(side, observed) for side in ((below, above) if times else (cells,))])
    return low[rows].min(axis=0), high[rows].max(axis=0)


def _usual_values(values: pl.Series) -> Floats:
    distinct = values.unique().sort().to_numpy()
    if distinct.size <= _MOST_VALUES or values.name == "year":
        return distinct
    return np.asarray(np.quantile(distinct, [0.25, 0.5, 0.75], method="nearest"))
