"""Tests of a fit: of its residuals by age, and against a simpler law."""

from math import comb
from typing import NamedTuple

import numpy as np
from scipy import special

from pipeline.core.arrays import Floats

_LEAST_EXPECTED = 5.0


class SignificanceTest(NamedTuple):
    """A row of the `model_tests` table."""

    test: str
    against: str | None
    statistic: float
    degrees_of_freedom: int | None
    p_value: float


def deviance_residuals(deaths: Floats, expected: Floats) -> Floats:
    """Poisson deviance residuals."""
    return np.asarray(np.sign(deaths - expected) * np.sqrt(2 * np.maximum(special.kl_div(deaths, expected), 0)))


def chi_square(deaths: Floats, expected: Floats) -> float:
    """Σ (deaths - expected)² / expected."""
    with np.errstate(divide="ignore", over="ignore"):
        return float(((deaths - expected) ** 2 / expected).sum())


def residual_tests(deaths: Floats, expected: Floats, parameters: int) -> list[SignificanceTest]:
    """The χ², signs, runs and serial-correlation tests on consecutive ages.

    Thin ages are first joined until each group expects five deaths, as the tests assume.
    """
    deaths, expected = _pooled(deaths, expected)
    if deaths.size <= max(parameters, 2):
        return []
    freedom, statistic = deaths.size - parameters, chi_square(deaths, expected)
    residuals = deviance_residuals(deaths, expected)
    positive = residuals > 0
    above, below = int(positive.sum()), int((~positive).sum())
    runs = 1 + int((positive[1:] != positive[:-1]).sum())
    centred = residuals - residuals.mean()
    correlation = float(centred[1:] @ centred[:-1] / max(centred @ centred, 1e-300))
    signs = min(1.0, 2 * float(special.bdtr(min(above, below), deaths.size, 0.5)))
    return [
        SignificanceTest("chi_square", None, statistic, freedom, float(special.chdtrc(freedom, statistic))),
        SignificanceTest("signs", None, above, None, signs),
        SignificanceTest("runs", None, runs, None, runs_at_most(runs, above, below)),
        SignificanceTest(
            "serial_correlation", None, correlation, None, float(special.ndtr(-correlation * deaths.size**0.5))
        ),
    ]


def runs_at_most(runs: int, above: int, below: int) -> float:
    """The chance of so few runs, when the signs are in random order."""
    if not above or not below:
        return 1.0

    def orders(count: int) -> int:
        more, fewer = (count + 1) // 2, count // 2
        return sum(comb(above - 1, a - 1) * comb(below - 1, b - 1) for a, b in ((more, fewer), (fewer, more)))

    return sum(orders(count) for count in range(2, runs + 1)) / comb(above + below, above)


def likelihood_ratio(against: str, gain: float, freedom: int, *, at_boundary: bool) -> SignificanceTest:
    """The test of a nested law. At a boundary, the null law is an even mixture of two χ² distributions."""
    statistic = 2 * gain if gain > 1e-6 else 0.0
    p_value = float(special.chdtrc(freedom, statistic))
    if at_boundary and statistic:
        p_value = (p_value + (float(special.chdtrc(freedom - 1, statistic)) if freedom > 1 else 0)) / 2
    return SignificanceTest("likelihood_ratio", against, statistic, freedom, p_value)


def _pooled(deaths: Floats, expected: Floats) -> tuple[Floats, Floats]:
    starts, running = [0], 0.0
    for position, value in enumerate(expected):
        running += value
        if running >= _LEAST_EXPECTED:
            starts.append(position + 1)
            running = 0.0
    # What is left at the end joins the last full group.
    starts = starts[:-1] or [0]
    return np.add.reduceat(deaths, starts), np.add.reduceat(expected, starts)
