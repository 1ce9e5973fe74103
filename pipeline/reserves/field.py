"""Expectancy in two dimensions: the empirical field, its lattice gauntlet and its rational fit."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from pipeline.core.arrays import Floats
from pipeline.reserves.function_fits import NEARLY, SMALLEST, best_of
from pipeline.reserves.functions import extended_rational
from pipeline.reserves.hazards import Expectancies

_PARAMETERS = 7


@dataclass(frozen=True)
class RationalSurface:
    """(a1 s² + beta s o + a2 o² + b1 s + b2 o + c) / (s + o + d), extended along s.

    s is the component whose expectancy this is, and o the other one.
    """

    a1: float
    beta: float
    a2: float
    b1: float
    b2: float
    c: float
    d: float

    def at(self, own: ArrayLike, other: ArrayLike) -> tuple[Floats, Floats]:
        """The expectancy and the hazard, where s is `own` and o is `other`."""
        s, o = np.asarray(own, dtype=np.float64), np.asarray(other, dtype=np.float64)
        return extended_rational(s, self.a1, self.b1 + self.beta * o, (self.a2 * o + self.b2) * o + self.c, self.d + o)


@dataclass(frozen=True)
class FieldFit:
    """The `table` of a lattice, and the fitted surfaces `u` (along x) and `v` (along y) if it is large enough."""

    table: pl.DataFrame
    u: RationalSurface | None
    v: RationalSurface | None

    @property
    def parameters(self) -> pl.DataFrame:
        """One row per component and parameter."""
        rows = []
        for component, surface in (("x", self.u), ("y", self.v)):
            if surface is not None:
                miss = self.table[f"fitted_expectancy_{component}"] - self.table[f"expectancy_{component}"]
                error = float(np.sqrt(np.average(miss.to_numpy() ** 2, weights=self.table["claims"].to_numpy())))
                rows += [(component, name, value, error) for name, value in asdict(surface).items()]
        names = {"component": pl.String, "parameter": pl.String}
        return pl.DataFrame(rows, names | {"estimate": pl.Float64, "root_mean_square_error": pl.Float64}, orient="row")


def fit_field(
    x: Floats, y: Floats, x_knots: Sequence[float] | None, y_knots: Sequence[float] | None, fewest: int
) -> FieldFit | None:
    """The field of closed claims with these components; None if no lattice point has enough claims."""
    order = np.lexsort((y, x))
    order = order[(x[order] > 0) & (y[order] > 0)]
    x, y = x[order], y[order]
    if x.size < fewest:
        return None
    along_x, along_y = _lattice(x, x_knots), _lattice(y, y_knots)
    place = np.searchsorted(along_x, x) * (along_y.size + 1) + np.searchsorted(along_y, y)

    def above_both(values: Floats) -> Floats:
        sums = np.bincount(place, values, (along_x.size + 1) * (along_y.size + 1)).reshape(along_x.size + 1, -1)
        return np.flip(np.flip(sums).cumsum(axis=0).cumsum(axis=1))[1:, 1:].astype(np.float64)

    claims = above_both(np.ones(x.size))
    i, j = np.nonzero(claims >= fewest)
    if not i.size:
        return None
    points, weight = {"x": along_x[i], "y": along_y[j]}, claims[i, j]
    columns: dict[str, Floats] = {**points, "claims": weight}
    surfaces = []
    for this, other, values, line in (("x", "y", x, j), ("y", "x", y, i)):
        excess = above_both(values)[i, j] / weight - points[this]
        along = np.lexsort((points[this], line))
        hazard = np.empty(i.size)
        # Mean excesses are consistent, so the repair only removes rounding error.
        hazard[along] = Expectancies(line[along], points[this][along], excess[along], weight[along]).repaired().hazard
        surface = _fit_surface(points[this], points[other], excess, weight) if i.size >= _PARAMETERS else None
        fitted = surface.at(points[this], points[other]) if surface else np.full((2, i.size), np.nan)
        columns |= {f"expectancy_{this}": excess, f"hazard_{this}": hazard}
        columns |= {f"fitted_expectancy_{this}": fitted[0], f"fitted_hazard_{this}": fitted[1]}
        surfaces.append(surface)
    return FieldFit(pl.DataFrame(columns).fill_nan(None).cast({"claims": pl.Int64}), surfaces[0], surfaces[1])


def _lattice(values: Floats, knots: Sequence[float] | None) -> Floats:
    if knots is not None:
        return np.array(knots, dtype=np.float64)
    return np.union1d([0.0], np.quantile(values, [0.2, 0.4, 0.6, 0.8], method="lower")).astype(np.float64)


def _fit_surface(this: Floats, other: Floats, values: Floats, weight: Floats) -> RationalSurface:
    """The free numbers are √a1, √a2, U(0, 0), d, and the margins of b1, b2 and beta over their least values."""
    unit, root = float(np.average(values, weights=weight)), np.sqrt(weight / weight.sum())

    def least(root_a1: float, root_a2: float, c: float) -> Floats:
        return np.array([-2 * NEARLY * root_a1 * c**0.5, 2 * root_a2 * c**0.5, -2 * root_a1 * root_a2])

    def build(free: Floats) -> RationalSurface:
        root_a1, root_a2, mean, d = free[:4].tolist()
        b1, b2, beta = (least(root_a1, root_a2, mean * d) + free[4:]).tolist()
        return RationalSurface(root_a1**2, beta, root_a2**2, b1 * unit, b2 * unit, mean * d * unit**2, d * unit)

    s, o = this / unit, other / unit
    starts = [[1e-3, 1e-3, 1, 1, 1, 1, 0]]
    for d in np.geomspace(1e-2, 100, 12):
        powers = np.column_stack([s * s, o * o, np.ones_like(s), s, o, s * o]) / (s + o + d)[:, None]
        a1, a2, c, *linear = np.linalg.lstsq(powers * root[:, None], values / unit * root)[0].tolist()
        root_a1, root_a2, c = max(a1, 1e-4) ** 0.5, max(a2, 1e-4) ** 0.5, max(c, 1e-3 * d)
        starts.append([root_a1, root_a2, c / d, d, *(linear - least(root_a1, root_a2, c))])
    floors = [0, 0, SMALLEST, SMALLEST, SMALLEST, 0, 0]
    return build(best_of(lambda free: (build(free).at(this, other)[0] - values) * root / unit, starts, floors))
