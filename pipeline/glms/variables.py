"""The variables of a formula: how each is read from cells, and the columns of numbers that it makes."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np
import polars as pl
from pydantic import Field

from pipeline.core.arrays import Booleans, Floats, Integers
from pipeline.core.errors import InputError
from pipeline.core.wording import suggestion
from pipeline.exposure.sums import MONTH
from pipeline.settings.glms import NUMBERS, Glm
from pipeline.store.records import Record
from pipeline.tables.base import has_figure

# Where each month starts, as a fraction of the mean year.
_MONTH_STARTS = np.cumsum([0, 31, 28.25, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]) / 365.25
MONTH_LENGTHS = np.diff(_MONTH_STARTS)
_MID_MONTHS = _MONTH_STARTS[:-1] + MONTH_LENGTHS / 2
# The means of the cosine and sine over each month, which are a little flatter than their values at its middle.
_WAVES = np.sinc(MONTH_LENGTHS)[:, None] * np.column_stack([f(2 * np.pi * _MID_MONTHS) for f in (np.cos, np.sin)])


@dataclass(frozen=True)
class Coded:
    """A variable over some cells: each cell's row in a short table of the variable's columns."""

    codes: Integers
    table: Floats
    known: Booleans
    """Whether each row of the table is a level that was fitted."""


class Variable(Record):
    """A variable as it was fitted. All its columns are 0 at the baseline."""

    name: str
    kind: Literal["category", "number", "spline", "season"]
    levels: list[str] = Field(default_factory=list)
    """Those of a category that were fitted, in the order in which they are shown."""
    baseline: str = ""
    breaks: list[int] = Field(default_factory=list)
    """The values that start its bands, if a category is made from a number."""
    origin: float = 0.0
    knots: list[float] = Field(default_factory=list)
    observed: tuple[float, float] | None = None
    """The range of a number, or of the number that a category is made from."""

    @property
    def columns(self) -> list[str]:
        """Their names."""
        knots = [knot for knot in self.knots if knot != self.baseline_knot]
        endings = {
            "category": [f".{level}" for level in self.levels if level != self.baseline],
            "number": [""],
            "spline": [f".{knot:.12g}" for knot in knots],
            "season": [".cos", ".sin"],
        }
        return [self.name + ending for ending in endings[self.kind]]

    @property
    def baseline_knot(self) -> float:
        """The knot that has no column. Each other knot's coefficient is the curve there less the curve here."""
        return min(self.knots, key=lambda knot: abs(knot - self.origin))

    def values(self, cells: pl.DataFrame) -> pl.Series:
        """Each cell's level, number or month. A band of ages, or a month of a year, counts at its middle."""
        if self.kind == "season":
            return cells[MONTH]
        if self.kind == "category":
            return band_labels(cells[self.name], self.breaks) if self.breaks else cells[self.name].cast(pl.String)
        numbers = cells[self.name].cast(pl.Float64)
        if self.name == "year" and MONTH in cells.columns:
            return numbers + pl.Series(_MID_MONTHS[cells[MONTH].to_numpy() - 1] - 0.5)
        if self.name == "age" and has_figure(cells.schema, "age_width"):
            return numbers + (cells["age_width"] - 1) / 2
        return numbers

    def coded(self, values: pl.Series) -> Coded:
        """From what `values` gives."""
        if self.kind == "season":
            return Coded(values.to_numpy().astype(np.int64) - 1, _WAVES, np.ones(12, dtype=bool))
        if self.kind == "category":
            size = len(self.levels)
            codes = values.cast(pl.Enum(self.levels), strict=False).to_physical().cast(pl.Int64).fill_null(size)
            table = np.delete(np.eye(size + 1, size), self.levels.index(self.baseline), axis=1)
            return Coded(codes.to_numpy(), table, np.arange(size + 1) < size)
        values = values.fill_null(np.nan)
        distinct = np.unique(values.unique().to_numpy())
        known = np.isfinite(distinct)
        points = np.where(known, distinct, self.origin)
        table = (points - self.origin)[:, None] if self.kind == "number" else self._spline(points)
        return Coded(np.searchsorted(distinct, values.to_numpy()), table, known)

    def _spline(self, points: Floats) -> Floats:
        """The natural cubic splines that are 1 at one knot and 0 at the others, and straight beyond the ends."""
        from scipy.interpolate import CubicSpline  # It is slow to import.

        curves = CubicSpline(self.knots, np.eye(len(self.knots)), bc_type="natural")
        points = np.append(points, self.origin)
        inside = np.clip(points, self.knots[0], self.knots[-1])
        table = curves(inside) + (points - inside)[:, None] * curves(inside, 1)
        table = np.delete(table[:-1] - table[-1], self.knots.index(self.baseline_knot), axis=1)
        return np.where(np.abs(table) < 1e-13, 0, table)


def band_names(name: str, breaks: list[int]) -> list[str]:
    """Such as `under 70`, `70-79` and `80+`. Policy years start at 1."""
    starts = [1, *breaks] if name == "duration" else breaks
    between = [str(start) if end == start + 1 else f"{start}-{end - 1}" for start, end in pairwise(starts)]
    return [f"under {breaks[0]}"] * (name != "duration") + between + [f"{breaks[-1]}+"]


def band_labels(numbers: pl.Series, breaks: list[int]) -> pl.Series:
    """The band of each number; null for a null."""
    places = np.searchsorted(breaks, numbers.fill_null(0).to_numpy(), "right")
    return pl.Series(numbers.name, band_names(numbers.name, breaks)).gather(places).set(numbers.is_null(), None)


def variable_of(glm: Glm, name: str, cells: pl.DataFrame, actual: Floats, expected: Floats) -> tuple[Variable, str]:
    """A variable of the cells to be fitted, and a warning if its baseline had to be moved."""
    if name == "season" and name not in cells.columns:
        return Variable(name=name, kind="season"), ""
    observed = observed_range(cells, name) if name in (*NUMBERS, *glm.numeric) else None
    if observed is None or name in (*glm.categorical, *glm.bands):
        variable = Variable(name=name, kind="category", breaks=glm.bands.get(name, []), observed=observed)
        return _with_levels(variable, glm, cells, actual)
    values = Variable(name=name, kind="number").values(cells.drop(MONTH, strict=False)).to_numpy()
    shape = glm.splines.get(name)
    knots = shape if isinstance(shape, list) else []
    if isinstance(shape, int):
        inner = _quantiles(values, expected, np.arange(1, shape) / shape)
        knots = sorted({float(values.min()), *inner, float(values.max())})
    origin = observed[1] if name == "year" else _quantiles(values, expected, np.array([0.5]))[0]
    if knots and name != "year":
        origin = min(knots, key=lambda knot: abs(knot - origin))
    if name in glm.baselines:
        origin = _number(glm, name)
    is_spline, warning = len(knots) > 2, ""
    if isinstance(shape, int) and len(knots) <= shape:
        warning = (
            f"the expected deaths lie at too few values of {name} for a spline of {shape} degrees of freedom, so it "
            f"has {max(len(knots) - 1, 1)}. To choose its knots, list them under `splines`."
        )
    kind: Literal["spline", "number"] = "spline" if is_spline else "number"
    return Variable(name=name, kind=kind, origin=origin, knots=knots * is_spline, observed=observed), warning


def observed_range(cells: pl.DataFrame, name: str) -> tuple[float, float]:
    """The least and greatest of a number in some cells, counting every age of a band."""
    values = cells[name].to_numpy()
    is_banded = name == "age" and has_figure(cells.schema, "age_width")
    last = values + cells["age_width"].fill_null(1).to_numpy() - 1 if is_banded else values
    return float(values.min()), float(last.max())


def _quantiles(values: Floats, weights: Floats, shares: Floats) -> list[float]:
    distinct = np.sort(pl.Series(values).unique().to_numpy())
    cumulative = np.cumsum(np.bincount(np.searchsorted(distinct, values), weights))
    return [float(value) for value in distinct[np.searchsorted(cumulative, shares * cumulative[-1])]]


def _number(glm: Glm, name: str) -> float:
    number = pl.Series([glm.baselines[name]]).cast(pl.Float64, strict=False)[0]
    if number is None or not np.isfinite(number):
        raise InputError(f"GLM {glm.name}: {name} is a number, so its baseline must be one. Correct `baselines`.")
    return float(number)


def _with_levels(variable: Variable, glm: Glm, cells: pl.DataFrame, actual: Floats) -> tuple[Variable, str]:
    """The baseline is the first level, or the last of policy years. It must have deaths, or all others are infinite."""
    name = variable.name
    distinct = cells[name].unique().sort().to_frame()
    levels = variable.values(distinct).unique(maintain_order=True).to_list()
    order = levels[::-1] if name == "duration" else levels
    if (wanted := glm.baselines.get(name, order[0])) not in levels:
        raise InputError(
            f"GLM {glm.name}: the baseline '{wanted}' is not a level of {name} in the cells fitted. "
            f"{suggestion(wanted, levels)}"
        )
    with_deaths = set(variable.values(cells.select(name).filter(actual > 0).unique()))
    baseline = next((level for level in (wanted, *order) if level in with_deaths), wanted)
    warning = f"the baseline of {name} is {baseline}, as {wanted} has no deaths." * (baseline != wanted)
    return variable.model_copy(update={"levels": levels, "baseline": baseline}), warning
