"""The gamma and generalised gamma laws: S = Q(k, x^σ (e^α/σ)^(1/k)), where k = e^λ."""

import numpy as np

from pipeline.core.arrays import Floats
from pipeline.laws.incomplete_gamma import log_survival_and_hazard
from pipeline.laws.jets import Jet, where
from pipeline.laws.law import Law, Nesting, Parameters, Scale
from pipeline.laws.special import exp, log, softplus

_ONE = Jet(1.0)


def _log_z(p: Parameters, log_age: Floats | float) -> Jet:
    return p[1] * log_age + (p[0] - log(p[1])) * exp(-p[2])


def _log_hazard(p: Parameters, age: Floats) -> Jet:
    return log_survival_and_hazard(_log_z(p, np.log(age)), p[2])[1] + log(p[1]) - np.log(age)


def _integrated_hazard(p: Parameters, start: Floats, stop: Floats) -> Jet:
    def log_survival(age: Floats) -> Jet:
        return log_survival_and_hazard(_log_z(p, np.log(age)), p[2])[0]

    at_start = where(start > 0, lambda: log_survival(np.where(start > 0, start, stop)), lambda: Jet(0.0))
    return at_start - log_survival(stop)


def _intercept(standardised: Jet, power: Jet, log_shape: Jet, scale: Scale) -> Jet:
    """α, from where the central age lies in the distribution of ln z, whatever the shape."""
    centre = softplus(log_shape)
    log_z = centre + standardised * exp(centre * -0.5)
    return log(power) + exp(log_shape) * (log_z - power * scale.log_centre)


def _standardised(p: Parameters, scale: Scale) -> Jet:
    centre = softplus(p[2])
    return (_log_z(p, scale.log_centre) - centre) * exp(centre * 0.5)


def _gamma_from_working(u: Parameters, scale: Scale) -> Parameters:
    log_shape = u[1] - 2 * np.log(scale.log_spread)
    return [_intercept(u[0], _ONE, log_shape, scale), log_shape]


def _generalised_from_working(u: Parameters, scale: Scale) -> Parameters:
    power = exp(u[1] - softplus(u[2]) * 0.5) / scale.log_spread
    return [_intercept(u[0], power, u[2], scale), power, u[2]]


GAMMA = Law(
    "gamma",
    ("Intercept", "Shape"),
    lambda p, age: _log_hazard([p[0], _ONE, p[1]], age),
    lambda p, start, stop: _integrated_hazard([p[0], _ONE, p[1]], start, stop),
    _gamma_from_working,
    lambda p, scale: [_standardised([p[0], _ONE, p[1]], scale), p[1] + 2 * np.log(scale.log_spread)],
    age_parameters=("Shape",),
    starts=((0.0,),),
    nested=(Nesting("exponential", lambda p: [p[0], 0.0]),),
)

GENERALISED_GAMMA = Law(
    "generalised_gamma",
    ("Intercept", "Scale", "Shape"),
    _log_hazard,
    _integrated_hazard,
    _generalised_from_working,
    lambda p, s: [_standardised(p, s), log(p[1] * s.log_spread) + softplus(p[2]) * 0.5, p[2]],
    age_parameters=("Scale",),
    starts=((0.0, 2.0),),
    nested=(Nesting("weibull", lambda p: [*p, 0.0]), Nesting("gamma", lambda p: [p[0], 1.0, p[1]])),
    limit="lognormal",
)
