"""Least-squares fits of expectancy functions.

Each family is written in free numbers that need only be at least 0, so every point tried is a valid function.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from pipeline.core.arrays import Floats
from pipeline.core.errors import DataCheckError, InputError
from pipeline.core.wording import count, suggestion
from pipeline.reserves.functions import ExpectancyFunction, PiecewiseLinear, Rational
from pipeline.settings.reserves import FUNCTIONS

SMALLEST, LARGEST = 1e-7, 1e7
"""The bounds of a positive parameter, in units of the mean expectancy."""
NEARLY = 1 - 1e-6
_STARTS_TRIED = 4
FEWEST_KNOTS = {"piecewise_linear": 1, "rf1": 3, "rf2": 4, "extended_rf2": 4}


@dataclass(frozen=True)
class ExpectancyFit:
    """A fitted function. With a limit, `function` is the limited loss and `parameters` are of the unlimited one."""

    function: ExpectancyFunction
    parameters: dict[str, float]
    root_mean_square_error: float


def best_of(misses: Callable[[Floats], Floats], starts: Iterable[Sequence[float]], floors: Sequence[float]) -> Floats:
    """The least squares within bounds, from the most promising few of the starts."""
    inside = [np.clip(start, np.add(floors, 1e-9), LARGEST / 2) for start in starts]
    inside.sort(key=lambda start: float(np.linalg.norm(misses(start))))
    fits = [
        scipy.optimize.least_squares(
            misses, start, bounds=(floors, LARGEST), x_scale="jac", ftol=1e-12, gtol=1e-12, max_nfev=200
        )
        for start in inside[:_STARTS_TRIED]
    ]
    return np.asarray(min(fits, key=lambda fit: fit.cost).x)


def fit_expectancy(
    name: str, knots: Floats, values: Floats, weights: Floats, limit: float = np.inf, pieces: int = 3
) -> ExpectancyFit:
    """The member of a family that is nearest the expectancies at increasing knots."""
    if name not in FUNCTIONS:
        raise InputError(f"'{name}' is not an expectancy function. {suggestion(name, FUNCTIONS)}")
    if knots.size < FEWEST_KNOTS[name]:
        raise DataCheckError(f"{name} needs {FEWEST_KNOTS[name]} knots, and there are {count(knots.size, 'knot')}.")
    unit, root = float(np.average(values, weights=weights)), np.sqrt(weights / weights.sum())

    def capped(function: ExpectancyFunction) -> ExpectancyFunction:
        return function if np.isinf(limit) else function.limited(limit)

    def solve(
        build: Callable[[Floats], ExpectancyFunction], starts: Iterable[Sequence[float]], floors: Sequence[float]
    ) -> Floats:
        return best_of(lambda free: (capped(build(free))(knots) - values) * root / unit, starts, floors)

    function: PiecewiseLinear | Rational
    if name == "piecewise_linear":
        function = _fit_lines(solve, knots, values, unit, pieces)
    else:
        function = _fit_rational(name, solve, knots / unit, values / unit, root, unit)
    error = float(np.linalg.norm((capped(function)(knots) - values) * root))
    return ExpectancyFit(capped(function), function.parameters, error)


Solver = Callable[[Callable[[Floats], ExpectancyFunction], Iterable[Sequence[float]], Sequence[float]], Floats]


def _fit_lines(solve: Solver, knots: Floats, values: Floats, unit: float, pieces: int) -> PiecewiseLinear:
    """Corners stand at evenly spaced knots. Each value is the least that the one before allows, plus a margin."""
    if knots.size == 1:
        level = solve(lambda free: PiecewiseLinear([0.0], [free[0] * unit]), [[1.0]], [SMALLEST])
        return PiecewiseLinear([0.0], [float(level[0] * unit)])
    places = np.linspace(0, knots.size - 1, min(pieces, knots.size - 1) + 1).round().astype(int)
    corners = np.append(0.0, knots[places[1:]])
    # A line that came near zero would imply an enormous hazard.
    widths, floor = np.diff(corners), values.min() / 2

    def build(free: Floats) -> PiecewiseLinear:
        heights = [float(free[0] * unit)]
        for width, margin in zip(widths, free[1:], strict=True):
            heights.append(float(max(heights[-1] - width, floor) + margin * unit))
        # Beyond the data a rising line goes on, and a falling one levels off.
        return PiecewiseLinear(corners.tolist(), heights, max(float((heights[-1] - heights[-2]) / widths[-1]), 0.0))

    through = values[places]
    start = np.append(through[0], through[1:] - np.maximum(through[:-1] - widths, floor)) / unit
    level = np.append(1, np.minimum(widths / unit, 1 - floor / unit))
    return build(solve(build, [start.tolist(), level.tolist()], [floor / unit, *[0.0] * widths.size]))


def _fit_rational(name: str, solve: Solver, t: Floats, values: Floats, root: Floats, unit: float) -> Rational:
    """The free numbers are φ(0), d, b's margin over its least value and, but for RF1, √a."""
    extended, quadratic = name == "extended_rf2", name != "rf1"

    def least_b(mean: float, d: float, root_a: float) -> float:
        positive = -2 * NEARLY * root_a * np.sqrt(mean * d)
        return float(positive if extended else max(positive, mean - d))

    def build(free: Floats) -> Rational:
        mean, d, margin, root_a = (*free.tolist(), 0.0)[:4]
        return Rational(root_a**2, (least_b(mean, d, root_a) + margin) * unit, mean * d * unit**2, d * unit, extended)

    def free_of(a: float, b: float, c: float, d: float) -> list[float]:
        mean, root_a = max(c / d, 1e-3), max(a, 1e-8 * quadratic) ** 0.5
        return [mean, d, b - least_b(mean, d, root_a), root_a][: 3 + quadratic]

    starts = [free_of(0, 1, 1, 1)]
    for d in np.geomspace(1e-3, 30, 14) * max(t[-1], 1e-3):
        # With d fixed, the function is linear in the other parameters.
        powers = np.column_stack([t**2 * quadratic, t, np.ones_like(t)]) / (t + d)[:, None]
        a, b, c = np.linalg.lstsq(powers * root[:, None], values * root)[0].tolist()
        starts.append(free_of(a, b, c, d))
    if quadratic:
        simpler = _fit_rational("rf2" if extended else "rf1", solve, t, values, root, unit)
        starts.append(free_of(simpler.a, simpler.b / unit, simpler.c / unit**2, simpler.d / unit))
    return build(solve(build, starts, [SMALLEST, SMALLEST, 0.0, 0.0][: 3 + quadratic]))
