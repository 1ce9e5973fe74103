"""Whittaker-Henderson graduation on the Poisson likelihood, or the binomial.

It maximises Σ (deaths × ln μ - exposure × μ) - smoothing / 2 × Σ (differences of ln μ)². On initial exposure, the
first sum is Σ (deaths × ln q + (exposure - deaths) × ln(1 - q)), with q = 1 - exp(-μ).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from pipeline.core.arrays import Floats
from pipeline.estimates.age_bands import AgeBands

_LOG_SMOOTHINGS = np.log(10) * np.arange(-1.0, 12.5, 0.5)
# The least that left no bias worth allowing for, in simulations from five laws on 10,000 to 1,000,000 years.
UNDERSMOOTHING = 30.0


@dataclass(frozen=True)
class Graduated:
    """Log hazards at consecutive ages."""

    log_hazard: Floats
    smoothing: float
    effective_parameters: float
    log_marginal_likelihood: float
    """That of the smoothing, by Laplace's approximation and less a constant."""
    posterior_covariance: Floats
    """With the penalty as a prior."""
    information: Floats
    """What each age's experience tells of its own log hazard. For bands, a square root of that, by age and band."""
    undersmoothed: "Graduated | None" = None
    """A graduation so light that its bias is small beside its sampling error. Confidence intervals come from it."""

    @property
    def std_error(self) -> Floats:
        return np.asarray(np.sqrt(np.diag(self.posterior_covariance)))

    @property
    def sampling_factor(self) -> Floats:
        """Times its transpose, this is the covariance of the log hazards over repeated studies."""
        if self.information.ndim == 1:
            return np.asarray(self.posterior_covariance * np.sqrt(self.information))
        # It is square, however many the bands.
        factor = np.linalg.qr(self.information.T @ self.posterior_covariance).R.T
        return np.pad(factor, ((0, 0), (0, len(factor) - factor.shape[1])))


def graduate(
    deaths: Floats,
    exposure: Floats,
    order: int,
    smoothing: float | None,
    *,
    binomial: bool = False,
    bands: AgeBands | None = None,
) -> Graduated | None:
    """The graduation of consecutive ages, some of which may have no exposure; None with too few deaths.

    With `bands`, the deaths and exposure are theirs, and the likelihood is Poisson.
    """
    if np.count_nonzero(deaths) < order or deaths.size <= order:
        return None
    smoother = _Smoother(deaths, exposure, order, binomial, bands)
    fit = smoother.likeliest() if smoothing is None else smoother.at(np.log(smoothing))
    if fit is None:
        return None
    # First differences flatten the ends however light they are.
    if order == 1 and np.count_nonzero(deaths) > 2:
        smoother = replace(smoother, order=2)
    return replace(fit, undersmoothed=smoother.undersmoothed())


def likelihood(deaths: Floats, exposure: Floats, log_hazard: Floats, binomial: bool) -> tuple[float, Floats, Floats]:
    """The log-likelihood of some cells, and its slope and information in each."""
    hazard = np.exp(np.minimum(log_hazard, 200))
    if not binomial:
        expected = exposure * hazard
        return float(deaths @ log_hazard - expected.sum()), deaths - expected, expected
    staying, hazard_over_q = (exposure - deaths) * hazard, 1 / scipy.special.exprel(-hazard)
    leaving = deaths * hazard_over_q * np.exp(-hazard)
    value = deaths @ (np.minimum(log_hazard, 200) - np.log(hazard_over_q)) - staying.sum()
    return float(value), leaving - staying, staying + leaving * (hazard_over_q - 1)


@dataclass(frozen=True)
class _Smoother:
    deaths: Floats
    exposure: Floats
    order: int
    binomial: bool
    bands: AgeBands | None = None

    @cached_property
    def _coordinates(self) -> tuple[Floats, Floats]:
        """A basis in which the penalty is diagonal, which keeps a heavy one well conditioned; and that diagonal."""
        ages = self.bands.ages if self.bands else self.deaths.size
        _, singular, rows = np.linalg.svd(np.diff(np.eye(ages), self.order, axis=0))
        return rows.T, np.append(singular**2, np.zeros(self.order))

    @cached_property
    def _losses(self) -> Floats:
        return np.array([self._loss(value) for value in _LOG_SMOOTHINGS])

    def _loss(self, log_smoothing: float) -> float:
        fit = self.at(log_smoothing)
        return 1e300 if fit is None else -fit.log_marginal_likelihood

    def likeliest(self) -> Graduated | None:
        """At the smoothing that maximises the marginal likelihood."""
        best = int(np.argmin(self._losses))
        if best == _LOG_SMOOTHINGS.size - 1:
            # The graduation is as good as a polynomial here, and a search would stop wherever rounding led it.
            return self.at(_LOG_SMOOTHINGS[best])
        bounds = _LOG_SMOOTHINGS[max(best - 1, 0)], _LOG_SMOOTHINGS[best + 1]
        return self.at(float(scipy.optimize.minimize_scalar(self._loss, bounds=bounds, method="bounded").x))

    def undersmoothed(self) -> Graduated | None:
        """At a fraction of the smoothing whose logarithm is the posterior mean.

        The likeliest smoothing is often infinite only because the data cannot rule that out. A flat prior on the
        standard deviation of the differences, 1 / √smoothing, weighs the rougher curves that they also allow.
        """
        weights = scipy.special.softmax(-self._losses - _LOG_SMOOTHINGS / 2)
        return self.at(max(float(weights @ _LOG_SMOOTHINGS - np.log(UNDERSMOOTHING)), _LOG_SMOOTHINGS[0]))

    def _likelihood(self, log_hazard: Floats) -> tuple[float, Floats, Floats]:
        """The log-likelihood, and its slope and information at each age."""
        deaths, hazard = self.deaths, np.exp(np.minimum(log_hazard, 200))
        if self.bands:
            with np.errstate(all="ignore"):
                rates, slopes = self.bands.rates(hazard), self.bands.slopes(hazard).T
                expected = self.exposure * rates
                value = scipy.special.xlogy(deaths, rates).sum() - expected.sum()
                return float(value), slopes @ (deaths - expected), slopes * np.sqrt(expected)
        return likelihood(deaths, self.exposure, log_hazard, self.binomial)

    def at(self, log_smoothing: float) -> Graduated | None:
        """By Newton's method; None if that does not converge."""
        (basis, roughness), smoothing = self._coordinates, float(np.exp(log_smoothing))
        penalty = smoothing * roughness

        def evaluate(coefficients: Floats) -> tuple[float, Floats, Floats]:
            value, slope, weights = self._likelihood(basis @ coefficients)
            return value - float(penalty @ coefficients**2) / 2, slope @ basis - penalty * coefficients, weights

        coefficients = basis.sum(axis=0) * np.log(self.deaths.sum() / self.exposure.sum()) * (roughness == 0)
        value, slope, weights = evaluate(coefficients)
        for _ in range(200):
            observed = basis.T * weights @ basis if weights.ndim == 1 else (root := basis.T @ weights) @ root.T
            information = observed + np.diag(penalty)
            try:
                step = np.linalg.solve(information, slope)
            except np.linalg.LinAlgError:
                return None
            if np.abs(step).max() < 1e-8:
                covariance = basis @ np.linalg.inv(information) @ basis.T
                volume = np.count_nonzero(roughness) * np.log(smoothing) - np.linalg.slogdet(information)[1]
                trace = np.diag(covariance) @ weights if weights.ndim == 1 else (covariance @ weights * weights).sum()
                figures = smoothing, float(trace), value + float(volume) / 2
                return Graduated(basis @ (coefficients + step), *figures, covariance, weights)
            floor = value - 1e-9 * self.deaths.sum()
            while not (reached := evaluate(coefficients + step))[0] >= floor and np.abs(step).max() > 1e-12:
                step /= 2
            coefficients, (value, slope, weights) = coefficients + step, reached
        return None
