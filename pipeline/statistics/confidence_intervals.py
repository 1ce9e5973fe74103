"""Exact confidence intervals for a count of events."""

import numpy as np
from scipy.special import betaincinv, gammaincinv

from pipeline.core.arrays import Floats

_ENDLESS = 1e12


def poisson_interval(events: Floats, confidence: float = 0.95, ratios: Floats | float = 1.0) -> tuple[Floats, Floats]:
    """Garwood's interval for the mean behind each count. With no events it runs from 0 to above 0.

    A count whose variance is some of `ratios` times its mean is taken as that many times a Poisson one.
    """
    tail, events = (1 - confidence) / 2, events / ratios
    lower = np.where(events > 0, gammaincinv(np.where(events > 0, events, 1), tail), 0)
    return lower * ratios, np.asarray(gammaincinv(events + 1, 1 - tail) * ratios)


def binomial_interval(events: Floats, trials: Floats, confidence: float = 0.95) -> tuple[Floats, Floats]:
    """Clopper and Pearson's interval for the mean behind each count. Neither figure need be whole.

    Where the trials are infinite, or fewer than the events, it is the Poisson interval.
    """
    tail, is_binomial = (1 - confidence) / 2, (events <= trials * (1 + 1e-9)) & (trials < _ENDLESS)
    trials = np.where(is_binomial, trials, events + 1)
    others = np.maximum(trials - events, 0)
    lower = np.where(events > 0, betaincinv(np.where(events > 0, events, 1), others + 1, tail), 0)
    upper = np.where(others > 1e-9, betaincinv(events + 1, np.maximum(others, 1e-9), 1 - tail), 1)
    poisson = poisson_interval(events, confidence)
    return np.where(is_binomial, lower * trials, poisson[0]), np.where(is_binomial, upper * trials, poisson[1])


def rate_interval(q: Floats, variance: Floats, exposed: Floats) -> tuple[Floats, Floats]:
    """The 95% interval of a binomial rate that has this variance. Where q is 0 or 1, its trials are the `exposed`."""
    q = np.minimum(q, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        trials = np.where((q > 0) & (q < 1) & (variance > 0), q * (1 - q) / variance, exposed)
    lower, upper = binomial_interval(q * trials, trials)
    return np.minimum(lower / trials, q), np.clip(upper / trials, q, 1)
