"""The expectancy curves of the usual loss distributions, from a mean and a coefficient of variation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy
from scipy import special

from pipeline.core.arrays import Floats
from pipeline.core.errors import InputError
from pipeline.core.wording import suggestion
from pipeline.laws.distributions import LOGNORMAL
from pipeline.laws.gammas import GAMMA
from pipeline.laws.incomplete_gamma import gamma_mean_excess, log_survival_and_hazard
from pipeline.laws.jets import Jet
from pipeline.laws.lifetime import Lifetime
from pipeline.laws.powers import WEIBULL
from pipeline.laws.special import normal_log_hazard
from pipeline.reserves.functions import ExpectancyFunction, PiecewiseLinear


@dataclass(frozen=True)
class _Loss(ExpectancyFunction):
    """A law of losses in units of their mean, and its mean excess above 0 in those units."""

    mean: float
    lifetime: Lifetime
    excess: Callable[[Floats], Floats]

    def _expectancy(self, t: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self.mean * np.where(
                t > 0, self.excess(np.where(t > 0, t / self.mean, 1).ravel()).reshape(t.shape), 1
            )

    def _hazard(self, t: Floats) -> Floats:
        return np.asarray(self.lifetime.hazard(t / self.mean) / self.mean)

    def _integrated_hazard(self, t: Floats) -> Floats:
        return np.asarray(self.lifetime.integrated_hazard(0, t / self.mean))


def _pareto(mean: float, cv: float) -> ExpectancyFunction:
    """S = (b / (b + t))^a, whose expectancy is the line (b + t) / (a - 1)."""
    if cv <= 1:
        raise InputError("A Pareto loss has a coefficient of variation above 1.")
    return PiecewiseLinear([0.0], [mean], (cv**2 - 1) / (cv**2 + 1))


def _lognormal(mean: float, cv: float) -> ExpectancyFunction:
    deviation = float(np.sqrt(np.log1p(cv**2)))

    def excess(t: Floats) -> Floats:
        z = np.log(t) / deviation + deviation / 2
        return np.asarray(t * np.expm1((normal_log_hazard(Jet(z)) - normal_log_hazard(Jet(z - deviation))).value))

    return _Loss(mean, Lifetime(LOGNORMAL, {"Intercept": deviation**2 / 2, "Scale": np.log(deviation)}), excess)


def _weibull(mean: float, cv: float) -> ExpectancyFunction:
    def miss(k: float) -> float:
        return float(special.gammaln(1 + 2 * k) - 2 * special.gammaln(1 + k) - np.log1p(cv**2))

    # k is the reciprocal of the Weibull shape.
    k = float(scipy.optimize.brentq(miss, 1e-4, 50, xtol=1e-15))
    log_scale = -float(special.gammaln(1 + k))

    def excess(t: Floats) -> Floats:
        log_hazard = log_survival_and_hazard(Jet((np.log(t) - log_scale) / k), Jet(np.full_like(t, np.log(k))))[1]
        return np.asarray(k * t * np.exp(-log_hazard.value))

    return _Loss(mean, Lifetime(WEIBULL, {"Intercept": -np.log(k) - log_scale / k, "Scale": 1 / k}), excess)


def _gamma(mean: float, cv: float) -> ExpectancyFunction:
    k = cv**-2
    lifetime = Lifetime(GAMMA, {"Intercept": k * np.log(k), "Shape": np.log(k)})
    return _Loss(mean, lifetime, lambda t: gamma_mean_excess(k * t, k) / k)


_CURVES = {"pareto": _pareto, "lognormal": _lognormal, "weibull": _weibull, "gamma": _gamma}


def loss_expectancy(distribution: str, mean: float, cv: float) -> ExpectancyFunction:
    """The expectancy function of a "pareto", "lognormal", "weibull" or "gamma" loss."""
    if distribution not in _CURVES:
        raise InputError(f"'{distribution}' is not a loss distribution. {suggestion(distribution, _CURVES)}")
    if not (0 < mean < np.inf and 0.01 <= cv <= 100):
        raise InputError("The mean must be above 0, and the coefficient of variation from 0.01 to 100.")
    return _CURVES[distribution](mean, cv)
