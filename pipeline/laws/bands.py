"""The central rate over a band of ages, from the rates of its single years."""

from collections.abc import Callable

import numpy as np

from pipeline.core.arrays import Floats, Integers
from pipeline.laws.jets import Jet
from pipeline.laws.special import exp, exprel


def central_rate(force: Callable[[Integers], Jet], width: Integers) -> Jet:
    """The deaths in each band over the years lived in it, in a stationary population.

    `force` gives the hazard integrated over the year of age that starts so many years into each band. It is taken
    as constant within that year, so a band of one year has just that rate.
    """
    if (width == 1).all():
        return force(np.zeros_like(width))
    total, lived = Jet(0.0), Jet(0.0)
    for year in range(int(width.max())):
        inside = (year < width).astype(np.float64)
        integral = force(np.minimum(year, width - 1)) * inside
        lived = lived + exp(-total) * exprel(-integral) * inside
        total = total + integral
    return total * exprel(-total) / lived


def central_rate_of(force: Callable[[Integers], Floats], width: Integers) -> Floats:
    """The same for plain numbers. A band with any year that has no finite force has no finite rate."""
    with np.errstate(all="ignore"):
        return central_rate(lambda years: Jet(force(years)), width).value
