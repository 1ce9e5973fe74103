"""A book whose deaths are reported late, in day numbers. The force of mortality is the same at every age."""

from datetime import date

import numpy as np
import polars as pl

from pipeline.core.timeline import day_number

START, AS_AT = day_number(date(2015, 1, 1)), day_number(date(2019, 12, 31))
MEAN_DELAY = 120


def reported_within(days):
    """The true F of a whole number of days."""
    return 1 - np.exp(-(days + 1) / MEAN_DELAY)


def late_book(random, lives, force):
    """Lives observed from `START`, with their true `death`. It is `known` if it was `reported` by `AS_AT`."""
    death = START + (random.exponential(365.25 / force, lives)).astype(np.int64)
    reported = death + random.exponential(MEAN_DELAY, lives).astype(np.int64)
    birth = START - random.integers(60 * 365, 70 * 365, lives)
    return pl.DataFrame({"birth": birth, "death": death, "reported": reported, "known": reported <= AS_AT})
