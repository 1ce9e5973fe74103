"""Laws whose hazard is a power of age, and the uniform law."""

from collections.abc import Callable

import numpy as np

from pipeline.core.arrays import Floats
from pipeline.laws.jets import Jet, where
from pipeline.laws.law import Law, Nesting, Parameters, Scale
from pipeline.laws.special import exp, exprel, log, logrel


def log_ratio(start: Floats, stop: Floats) -> Floats:
    """ln(stop / start), accurate over a short interval."""
    return np.asarray(np.log1p((stop - start) / start))


def _power_law(name: str, fixed: float | None, *nested: Nesting) -> Law:
    """μ = e^α x^(σ-1), with σ `fixed` or else a parameter."""
    power: Callable[[Parameters], Jet] = (lambda p: p[1]) if fixed is None else (lambda p: Jet(fixed))

    def log_hazard(p: Parameters, age: Floats) -> Jet:
        return p[0] + (power(p) - 1) * np.log(age)

    def integrated_hazard(p: Parameters, start: Floats, stop: Floats) -> Jet:
        sigma, span = power(p), log_ratio(start, stop)
        at_stop = exp(p[0] + sigma * np.log(stop))
        return where(
            start > 0,
            lambda: at_stop * exprel(sigma * -span) * span,
            lambda: at_stop / sigma + np.where(sigma.value > 0, 0, np.inf),
        )

    def time_until(p: Parameters, age: Floats, integral: Floats) -> Floats:
        sigma = power(p)
        level = exp(-p[0] - sigma * np.log(age)) * integral
        from_zero = exp((log(sigma * integral) - p[0]) / sigma).value
        return np.where(age > 0, age * np.expm1((level * logrel(sigma * level)).value), from_zero)

    def from_working(u: Parameters, scale: Scale) -> Parameters:
        p = [u[0], *(value / scale.log_spread + 1 for value in u[1:])]
        return [u[0] + scale.log_rate - (power(p) - 1) * scale.log_centre, *p[1:]]

    def to_working(p: Parameters, scale: Scale) -> Parameters:
        level = p[0] - scale.log_rate + (power(p) - 1) * scale.log_centre
        return [level, *((value - 1) * scale.log_spread for value in p[1:])]

    shape = ("Scale",) if fixed is None else ()
    return Law(
        name,
        ("Intercept", *shape),
        log_hazard,
        integrated_hazard,
        from_working,
        to_working,
        age_parameters=shape,
        starts=((0.0,) * len(shape),),
        nested=nested,
        time_until=time_until,
        starts_at_zero=fixed != 0,
    )


EXPONENTIAL = _power_law("exponential", 1.0)
PARETO = _power_law("pareto", 0.0)
RAYLEIGH = _power_law("rayleigh", 2.0)
WEIBULL = _power_law(
    "weibull",
    None,
    Nesting("exponential", lambda p: [p[0], 1.0]),
    Nesting("pareto", lambda p: [p[0], 0.0]),
    Nesting("rayleigh", lambda p: [p[0], 2.0]),
)


def _years_left(p: Parameters, age: Floats) -> Jet:
    left = exp(-p[0]) - age
    return where(left.value > 0, lambda: left, lambda: Jet(np.zeros_like(left.value)))


def _uniform_integral(p: Parameters, start: Floats, stop: Floats) -> Jet:
    left = _years_left(p, stop)
    share = Jet(stop - start) / left
    return where(left.value > 0, lambda: share * logrel(share), lambda: left + np.inf)


UNIFORM = Law(
    "uniform",
    ("Intercept",),
    lambda p, age: -log(_years_left(p, age)),
    _uniform_integral,
    lambda u, scale: [u[0] - np.log(scale.oldest + scale.spread)],
    lambda p, scale: [p[0] + np.log(scale.oldest + scale.spread)],
    time_until=lambda p, age, integral: _years_left(p, age).value * -np.expm1(-integral),
    last_age=lambda p: np.exp(-p[0].value),
)
"""μ = 1 / (ω - x), where ω = e^-α."""
