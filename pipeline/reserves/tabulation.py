"""A group's step hazards as survival and as probabilities by period, with bootstrap confidence intervals."""

import numpy as np
import polars as pl

from pipeline.core.arrays import Floats
from pipeline.core.errors import InputError
from pipeline.reserves.bands import Banded
from pipeline.reserves.hazards import Expectancies, integrated_at

_MOST_PERIODS = 100_000


def default_period(last_knot: float) -> float:
    """1, or the power of ten that gives at most 200 periods."""
    return float(10 ** max(np.ceil(np.log10(max(last_knot, 1) / 200)), 0))


def period_starts(start: Floats, period: float, limit: float) -> Floats:
    """The whole periods from the first knot on, through the one that holds the last knot or the limit."""
    first = np.ceil(start[0] / period - 1e-9)
    last = max(np.floor(start[-1] / period + 1e-9), first) if np.isinf(limit) else np.ceil(limit / period - 1e-9) - 1
    if last - first > _MOST_PERIODS:
        raise InputError(f"reserves.period = {period:g} makes over {_MOST_PERIODS:,} periods. Lengthen it.")
    return np.arange(first, last + 1) * period + 0.0


def closing_probabilities(start: Floats, hazard: Floats, periods: Floats, period: float, limit: float) -> Floats:
    """q for each period. Every claim has closed by the end of the period that holds the limit."""
    integral = integrated_at(start, hazard, periods + period) - integrated_at(start, hazard, periods)
    return _closing(integral, periods + period, limit)


def _closing(integral: Floats, ends: Floats, limit: float) -> Floats:
    return np.where(ends >= limit * (1 - 1e-12), 1.0, -np.expm1(-np.maximum(integral, 0)))


def bootstrap_intervals(
    claims: Banded, like: Expectancies, periods: Floats, period: float, resamples: int, random: np.random.Generator
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """95% percentile intervals by step and by period. A resample that is inconsistent is repaired."""
    start, expectancy = np.array([claims.resampled(random) for _ in range(resamples)]).transpose(1, 0, 2)
    steps = start.shape[1]
    # A band can draw only reserves of zero.
    expectancy = np.maximum(expectancy, 1e-9 * claims.knots()[1])
    group, weight = np.repeat(np.arange(resamples), steps), np.tile(claims.claims, resamples).astype(np.float64)
    drawn = Expectancies(group, start.ravel(), expectancy.ravel(), weight, like.force, like.limit).repaired()
    hazard, knots = drawn.hazard.reshape(resamples, steps), claims.knots()[0]
    ages = np.concatenate([knots, periods, periods + period])
    integrals = np.zeros((resamples, ages.size))
    for step in range(steps):
        # The hazard changes at each knot, and the first holds before its knot too.
        since = ages - start[:, step, None]
        integrals += (
            (hazard[:, step] - hazard[:, step - 1])[:, None] * np.maximum(since, 0) if step else hazard[:, :1] * since
        )
    integrals, opening, closing = np.split(integrals, [knots.size, knots.size + periods.size], axis=1)
    q = _closing(closing - opening, periods + period, like.limit)

    def interval(name: str, values: Floats) -> dict[str, Floats]:
        return dict(zip((f"{name}_lower", f"{name}_upper"), np.percentile(values, [2.5, 97.5], axis=0), strict=True))

    by_step = interval("hazard", hazard) | interval("survival", np.exp(np.minimum(integrals[:, :1] - integrals, 0)))
    return pl.DataFrame(by_step), pl.DataFrame(interval("qx", q))


def step_table(solved: Expectancies) -> pl.DataFrame:
    """The steps with their expectancies and hazards."""
    columns = {"group": solved.group, "start": solved.start, "end": np.where(solved.is_last, np.nan, solved.end)}
    columns |= {"expectancy": solved.expectancy, "hazard": solved.hazard, "zero_hazard": solved.hazard == 0}
    return pl.DataFrame(columns).fill_nan(None)
