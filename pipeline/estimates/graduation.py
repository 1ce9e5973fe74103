"""Whittaker-Henderson graduation on the Poisson likelihood.

It maximises Σ (deaths × ln μ - exposure × μ) - smoothing / 2 × Σ (differences of ln μ)².
"""

from dataclasses import dataclass

import numpy as np
import scipy

from pipeline.core.arrays import Floats

_LOG_SMOOTHINGS = np.log(10) * np.arange(-1.0, 12.5, 0.5)


@dataclass(frozen=True)
class Graduated:
    """Log hazards at consecutive ages, with their standard errors."""

    log_hazard: Floats
    std_error: Floats
    smoothing: float
    effective_parameters: float
    log_marginal_likelihood: float
    """That of the smoothing, by Laplace's approximation and less a constant."""


def graduate(deaths: Floats, exposure: Floats, order: int, smoothing: float | None) -> Graduated | None:
    """The graduation of consecutive ages, some of which may have no exposure; None with too few deaths."""
    if np.count_nonzero(deaths) < order or deaths.size <= order:
        return None
    # In these coordinates the penalty is diagonal, which keeps a heavy one well conditioned.
    _, singular, rows = np.linalg.svd(np.diff(np.eye(deaths.size), order, axis=0))
    basis, roughness = rows.T, np.append(singular**2, np.zeros(order))

    def at(log_smoothing: float) -> Graduated | None:
        return _fit(deaths, exposure, basis, roughness, float(np.exp(log_smoothing)))

    def loss(log_smoothing: float) -> float:
        fit = at(log_smoothing)
        return 1e300 if fit is None else -fit.log_marginal_likelihood

    if smoothing is not None:
        return at(np.log(smoothing))
    best = int(np.argmin([loss(value) for value in _LOG_SMOOTHINGS]))
    if best == _LOG_SMOOTHINGS.size - 1:
        # The graduation is as good as a polynomial here, and a search would stop wherever rounding led it.
        return at(_LOG_SMOOTHINGS[best])
    bounds = _LOG_SMOOTHINGS[max(best - 1, 0)], _LOG_SMOOTHINGS[best + 1]
    return at(float(scipy.optimize.minimize_scalar(loss, bounds=bounds, method="bounded").x))


def _fit(deaths: Floats, exposure: Floats, basis: Floats, roughness: Floats, smoothing: float) -> Graduated | None:
    penalty = smoothing * roughness

    def expected_at(coefficients: Floats) -> Floats:
        return np.asarray(exposure * np.exp(np.minimum(basis @ coefficients, 200)))

    def value(coefficients: Floats) -> float:
        return float(deaths @ (basis @ coefficients) - expected_at(coefficients).sum() - penalty @ coefficients**2 / 2)

    coefficients = basis.sum(axis=0) * np.log(deaths.sum() / exposure.sum()) * (roughness == 0)
    for _ in range(200):
        expected = expected_at(coefficients)
        observed_information = basis.T * expected @ basis
        information = observed_information + np.diag(penalty)
        try:
            step = np.linalg.solve(information, (deaths - expected) @ basis - penalty * coefficients)
        except np.linalg.LinAlgError:
            return None
        if np.abs(step).max() < 1e-8:
            covariance = np.linalg.inv(information)
            volume = np.count_nonzero(roughness) * np.log(smoothing) - np.linalg.slogdet(information)[1]
            return Graduated(
                basis @ (coefficients + step),
                np.sqrt(np.einsum("ai,ij,aj->a", basis, covariance, basis, optimize=True)),
                smoothing,
                float((covariance * observed_information).sum()),
                value(coefficients) + float(volume) / 2,
            )
        floor = value(coefficients) - 1e-9 * deaths.sum()
        while not value(coefficients + step) >= floor and np.abs(step).max() > 1e-12:
            step /= 2
        coefficients = coefficients + step
    return None
