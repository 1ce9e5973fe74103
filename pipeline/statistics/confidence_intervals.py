"""The exact confidence interval for a count of events."""

import numpy as np
from scipy.special import gammaincinv

from pipeline.core.arrays import Floats


def poisson_interval(events: Floats, confidence: float = 0.95, ratios: Floats | float = 1.0) -> tuple[Floats, Floats]:
    """Garwood's interval for the mean behind each count. With no events it runs from 0 to above 0.

    A count whose variance is some of `ratios` times its mean is taken as that many times a Poisson one.
    """
    tail, events = (1 - confidence) / 2, events / ratios
    lower = np.where(events > 0, gammaincinv(np.where(events > 0, events, 1), tail), 0)
    return lower * ratios, np.asarray(gammaincinv(events + 1, 1 - tail) * ratios)
