"""How far up the ages the data support a set of rates."""

import numpy as np

from pipeline.core.arrays import Floats, Integers

FEW_DEATHS = 30
# No factor can have these names.
SPARSE, USUAL = "^sparse", "^usual"
"""Columns beside rates: whether the age is at or over the `sparse_age`, and at or under the `upper_quartile_age`."""


def sparse_age(ages: Integers, deaths: Floats) -> int:
    """The first whole age from which there are fewer than `FEW_DEATHS` deaths, and no more than half of them.

    One life seen at 100 makes that age observed, but says next to nothing about its rate.
    """
    from_age = np.append(np.cumsum(np.bincount(ages, deaths)[::-1])[::-1], 0)
    return int(np.argmax((from_age < FEW_DEATHS) & (from_age <= from_age[0] / 2)))


def upper_quartile_age(ages: Integers, exposure: Floats) -> int:
    """The whole age by which three quarters of the exposure has passed."""
    to_age = np.cumsum(np.bincount(ages, exposure))
    return int(np.searchsorted(to_age, 0.75 * to_age[-1]))
