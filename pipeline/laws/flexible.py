"""Laws whose form the user shapes: piecewise exponential, polynomial and Hermite spline."""

from collections.abc import Callable, Sequence
from math import comb

import numpy as np

from pipeline.core.arrays import Floats
from pipeline.laws.intervals import split_at
from pipeline.laws.jets import Jet
from pipeline.laws.law import Law, Nesting, Parameters, Scale
from pipeline.laws.special import exp, log

LogHazard = Callable[[Parameters, Floats], Jet]


def _by_quadrature(
    log_hazard: LogHazard, breaks: Sequence[float], order: int
) -> Callable[[Parameters, Floats, Floats], Jet]:
    """The integrated hazard by Gauss-Legendre quadrature between the breaks."""
    nodes, weights = np.polynomial.legendre.leggauss(order)

    def integrated_hazard(p: Parameters, start: Floats, stop: Floats) -> Jet:
        owner, low, high = split_at(start, stop, np.array(breaks))
        half = (high - low)[:, None] / 2
        hazard = exp(log_hazard([q.take(owner[:, None], start.shape) for q in p], low[:, None] + half * (nodes + 1)))
        firsts = np.flatnonzero(np.diff(owner, prepend=-1))
        return (hazard * half).rearranged(lambda array: np.add.reduceat(array @ weights, firsts, axis=-1))

    return integrated_hazard


def _combination(p: Parameters, weights: Sequence[Floats | float]) -> Jet:
    return sum((value * weight for value, weight in zip(p, weights, strict=True)), Jet(0.0))


def piecewise_exponential(knots: Sequence[float]) -> Law:
    """ln μ is α up to the first knot, and α + `From_k` on each later step (k, next knot]."""
    steps = tuple(f"From_{knot:g}" for knot in knots)

    def log_hazard(p: Parameters, age: Floats) -> Jet:
        step = np.searchsorted(knots, age)
        return _combination(p, [np.ones_like(age), *(1.0 * (step == n + 1) for n in range(len(knots)))])

    return Law(
        "piecewise_exponential",
        ("Intercept", *steps),
        log_hazard,
        _by_quadrature(log_hazard, knots, 1),
        lambda u, scale: [u[0] + scale.log_rate, *u[1:]],
        lambda p, scale: [p[0] - scale.log_rate, *p[1:]],
        age_parameters=steps,
        starts=((0.0,) * len(steps),),
        nested=(Nesting("exponential", lambda p: [p[0], *(0.0,) * len(steps)]),),
        breaks=tuple(knots),
    )


def hermite(youngest: float, oldest: float) -> Law:
    """Richards' Hermite spline: ln μ is a cubic from α at one age to `Oldest` at another, level beyond.

    `AgeGradientYoungest` and `AgeGradientOldest` are its slopes there, per whole span between the two ages.
    """
    breaks = tuple(np.linspace(youngest, oldest, 7).tolist())

    def log_hazard(p: Parameters, age: Floats) -> Jet:
        t = np.clip((age - youngest) / (oldest - youngest), 0, 1)
        return _combination(p, [(1 + 2 * t) * (1 - t) ** 2, t * t * (3 - 2 * t), t * (1 - t) ** 2, t * t * (t - 1)])

    return Law(
        "hermite",
        ("Intercept", "Oldest", "AgeGradientYoungest", "AgeGradientOldest"),
        log_hazard,
        _by_quadrature(log_hazard, breaks, 12),
        lambda u, scale: [u[0] + scale.log_rate, u[1] + scale.log_rate, u[2] * 5, u[3] * 5],
        lambda p, scale: [p[0] - scale.log_rate, p[1] - scale.log_rate, p[2] / 5, p[3] / 5],
        age_parameters=("AgeGradientYoungest",),
        starts=((0.0, 0.0, 0.0),),
        breaks=breaks,
    )


def _rebased(coefficients: Parameters, origin: float, unit: float) -> list[Jet]:
    """The coefficients in x of a polynomial given in (x - origin) / unit."""
    degrees = range(len(coefficients))
    return [
        _combination(coefficients, [comb(n, k) * (-origin) ** max(n - k, 0) / unit**n for n in degrees])
        for k in degrees
    ]


def polynomial(r: int, s: int, oldest: float = 130.0) -> Law:
    """Gompertz-Makeham (r, s): a polynomial with r terms, plus the exponential of one with s terms.

    The first polynomial may be negative, so long as the hazard is positive at every age observed.
    """
    exponent = ("Intercept", "Age", *(f"Age{power}" for power in range(2, s)))[:s]
    added = ("Constant", "Linear", "Quadratic")[:r]

    def log_hazard(p: Parameters, age: Floats) -> Jet:
        powers = [age**power for power in range(max(r, s))]
        growth = _combination(p[:s], powers[:s])
        return log(exp(growth) + _combination(p[s:], powers[:r])) if r else growth

    def from_working(u: Parameters, scale: Scale) -> Parameters:
        inner = _rebased([u[0] + scale.log_rate, *u[1:s]], scale.centre, 2 * scale.spread)
        outer = _rebased(u[s:], scale.centre, 2 * scale.spread)
        return [*inner, *(value * np.exp(scale.log_rate) for value in outer)]

    def to_working(p: Parameters, scale: Scale) -> Parameters:
        origin, unit = -scale.centre / (2 * scale.spread), 1 / (2 * scale.spread)
        inner, outer = _rebased(p[:s], origin, unit), _rebased(p[s:], origin, unit)
        return [inner[0] - scale.log_rate, *inner[1:], *(value * np.exp(-scale.log_rate) for value in outer)]

    simpler = "gompertz" if s > 1 else "exponential"
    return Law(
        "polynomial",
        (*exponent, *added),
        log_hazard,
        _by_quadrature(log_hazard, np.linspace(0, 2 * oldest, 27).tolist(), 12),
        from_working,
        to_working,
        age_parameters=exponent[1:2],
        can_vanish=r > 0,
        starts=((2.0, *(0.0,) * (r + s - 2)) if s > 1 else (),),
        nested=(Nesting(simpler, lambda p: [*p, *(0.0,) * (r + s - len(p))]),),
    )
