"""Laws given by the distribution of the whole lifetime, in the form of Richards (2010)."""

import numpy as np
from scipy import special

from pipeline.core.arrays import Floats
from pipeline.laws.actuarial import beard_integral, beard_time
from pipeline.laws.jets import Jet, where
from pipeline.laws.law import Law, Parameters, Scale
from pipeline.laws.powers import log_ratio
from pipeline.laws.special import (
    exp,
    log_complement,
    normal_excess,
    normal_integral,
    normal_log_hazard,
    normal_log_survival,
    softplus,
)

_WITH_SCALE = ("Intercept", "Scale")


def _logistic_time(p: Parameters, age: Floats, integral: Floats) -> Floats:
    return np.asarray(beard_time((p[0] + age) * exp(-p[1]), Jet(1.0), Jet(0.0), integral) * np.exp(p[1].value))


LOGISTIC = Law(
    "logistic",
    _WITH_SCALE,
    lambda p, age: -p[1] - softplus((p[0] + age) * -exp(-p[1])),
    lambda p, start, stop: beard_integral((p[0] + start) * exp(-p[1]), exp(-p[1]), stop - start) * exp(-p[1]),
    lambda u, scale: [u[0] * exp(u[1]) * scale.spread - scale.centre, u[1] + np.log(scale.spread)],
    lambda p, scale: [(p[0] + scale.centre) * exp(-p[1]), p[1] - np.log(scale.spread)],
    age_parameters=("Scale",),
    starts=((-0.5,),),
    time_until=_logistic_time,
)
"""Location -α and scale e^σ."""


def _log_logistic_integral(p: Parameters, start: Floats, stop: Floats) -> Jet:
    power = exp(p[1])
    return where(
        start > 0,
        lambda: beard_integral(p[0] + power * np.log(start), power, log_ratio(start, stop)) * power,
        lambda: softplus(p[0] + power * np.log(stop)),
    )


def _log_logistic_time(p: Parameters, age: Floats, integral: Floats) -> Floats:
    power = exp(p[1])
    span = beard_time(p[0] + power * np.log(age), Jet(1.0), Jet(0.0), integral) / power.value
    from_zero = np.exp((np.log(np.expm1(integral)) - p[0].value) / power.value)
    return np.where(age > 0, age * np.expm1(span), from_zero)


LOG_LOGISTIC = Law(
    "log_logistic",
    _WITH_SCALE,
    lambda p, age: p[1] - np.log(age) - softplus(-p[0] - exp(p[1]) * np.log(age)),
    _log_logistic_integral,
    lambda u, s: [u[0] - exp(u[1]) * (s.log_centre / s.log_spread), u[1] - np.log(s.log_spread)],
    lambda p, s: [p[0] + exp(p[1]) * s.log_centre, p[1] + np.log(s.log_spread)],
    age_parameters=("Scale",),
    starts=((0.5,),),
    time_until=_log_logistic_time,
)
"""S = 1 / (1 + e^α x^(e^σ))."""


def _normal_from_working(u: Parameters, centre: float, spread: float) -> Parameters:
    # With the working intercept fixed, an ever wider normal keeps its hazard at the centre.
    return [u[0] * exp(u[1] * 2) * spread - centre, u[1] + np.log(spread)]


def _normal_to_working(p: Parameters, centre: float, spread: float) -> Parameters:
    return [(p[0] + centre) * exp(p[1] * -2) * spread, p[1] - np.log(spread)]


def _normal_quantile(p: Parameters, start: Floats, integral: Floats) -> Floats:
    deviation = np.exp(p[1].value)
    log_survival = special.log_ndtr(-(p[0].value + start) / deviation) - integral
    return np.asarray(-special.ndtri_exp(log_survival) * deviation - p[0].value)


NORMAL = Law(
    "normal",
    _WITH_SCALE,
    lambda p, age: normal_log_hazard((p[0] + age) * exp(-p[1])) - p[1],
    lambda p, start, stop: normal_integral((p[0] + start) * exp(-p[1]), exp(-p[1]) * (stop - start)),
    lambda u, scale: _normal_from_working(u, scale.centre, scale.spread),
    lambda p, scale: _normal_to_working(p, scale.centre, scale.spread),
    age_parameters=("Scale",),
    starts=((0.0,),),
    time_until=lambda p, age, integral: _normal_quantile(p, age, integral) - age,
)
"""Mean -α and standard deviation e^σ."""


def _lognormal_integral(p: Parameters, start: Floats, stop: Floats) -> Jet:
    precision = exp(-p[1])
    return where(
        start > 0,
        lambda: normal_integral((p[0] + np.log(start)) * precision, precision * log_ratio(start, stop)),
        lambda: -normal_log_survival((p[0] + np.log(stop)) * precision),
    )


LOGNORMAL = Law(
    "lognormal",
    _WITH_SCALE,
    lambda p, age: normal_log_hazard((p[0] + np.log(age)) * exp(-p[1])) - p[1] - np.log(age),
    _lognormal_integral,
    lambda u, scale: _normal_from_working(u, scale.log_centre, scale.log_spread),
    lambda p, scale: _normal_to_working(p, scale.log_centre, scale.log_spread),
    age_parameters=("Scale",),
    starts=((0.0,),),
    time_until=lambda p, age, integral: np.exp(_normal_quantile(p, np.log(age), integral)) - age,
)
"""ln x is normal, with mean -α and standard deviation e^σ."""

_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)


def _inverse_gaussian_factors(p: Parameters, age: Floats) -> tuple[Jet, Jet]:
    """a and ln(1 - h(a) / h(b)), in S = (1 - Φ(a)) (1 - h(a) / h(b)), h being the normal hazard."""
    half = exp(p[1] * 0.5) / np.sqrt(age)
    middle = half * exp(p[0]) * age

    def by_quadrature() -> Jet:
        nodes = zip(_GAUSS_NODES, _GAUSS_WEIGHTS, strict=True)
        return half * sum((normal_excess(middle + half * node) * weight for node, weight in nodes), Jet(0.0))

    rise = where(
        half.value < 0.02 * np.maximum(1, middle.value),
        by_quadrature,
        lambda: normal_log_hazard(middle + half) - normal_log_hazard(middle - half),
    )
    return middle - half, log_complement(rise)


def _inverse_gaussian_log_hazard(p: Parameters, age: Floats) -> Jet:
    a, log_share = _inverse_gaussian_factors(p, age)
    return p[1] * 0.5 - 1.5 * np.log(age) + normal_log_hazard(a) - log_share


def _inverse_gaussian_integral(p: Parameters, start: Floats, stop: Floats) -> Jet:
    end, end_share = _inverse_gaussian_factors(p, stop)

    def from_later() -> Jet:
        a, share = _inverse_gaussian_factors(p, start)
        return normal_integral(a, end - a) + (share - end_share)

    return where(start > 0, from_later, lambda: -normal_log_survival(end) - end_share)


def _inverse_gaussian_shift(scale: Scale) -> float:
    return float(scale.log_centre - 2 * np.log(scale.log_spread))


INVERSE_GAUSSIAN = Law(
    "inverse_gaussian",
    _WITH_SCALE,
    _inverse_gaussian_log_hazard,
    _inverse_gaussian_integral,
    lambda u, scale: [u[0] - scale.log_centre, u[1] + _inverse_gaussian_shift(scale)],
    lambda p, scale: [p[0] + scale.log_centre, p[1] - _inverse_gaussian_shift(scale)],
    age_parameters=("Scale",),
    starts=((0.0,), (-3.0,)),
)
"""Mean e^-α and shape e^σ."""
