"""A table's rates at age x + k, interpolated in the logarithm of the force."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import Booleans, Floats, Integers

AGE_RATING = "^age_rating"
"""A column that gives each cell an age rating in place of its basis's. No factor can have this name."""

LookUp = Callable[[pl.DataFrame], Floats]


class AgeRated(NamedTuple):
    """q for each cell, and whether its rated age lies off the table, so that it took the table's nearest rate."""

    q: Floats
    is_held: Booleans


def age_rated(look_up: LookUp, cells: pl.DataFrame, years: Floats, *, closing: bool = False) -> AgeRated:
    """The rates of lives so many years older, at issue and now, in the same policy year.

    The cells that have a rate below 1 are those that have one unrated, so no rating moves a death out of a ratio.
    For `closing` a life table, the table's ages and its final rate of 1 move with the rating instead.
    """
    whole = np.floor(years).astype(np.int64)
    part, rows = years - whole, np.arange(cells.height)
    shifts = np.concatenate([np.zeros_like(whole), whole, whole + 1])
    unrated, below, above = _shifted(look_up, cells, np.tile(rows, 3), shifts).reshape(3, -1)
    has_rate = ~(np.isnan(unrated) & np.isnan(below)) if closing else unrated < 1
    lacks_below = has_rate & (np.isnan(below) if closing else ~(below < 1))
    lacks_above = has_rate & (part > 0) & ~(above < 1)
    lower, upper = below.copy(), above.copy()
    lower[lacks_below] = _nearest(look_up, cells, rows[lacks_below], whole[lacks_below], closing=closing)
    upper[lacks_above] = lower[lacks_above]
    with np.errstate(all="ignore"):
        between = -np.expm1(-((-np.log1p(-lower)) ** (1 - part)) * (-np.log1p(-upper)) ** part)
    q = np.where((part == 0) | (lower == upper), lower, between)
    return AgeRated(np.where(has_rate, q, unrated), lacks_below | lacks_above)


def _shifted(look_up: LookUp, cells: pl.DataFrame, rows: Integers, shifts: Integers) -> Floats:
    shift = pl.Series(shifts)
    return look_up(
        cells[rows].with_columns(col(name) + shift for name in ("age", "issue_age") if name in cells.columns)
    )


def _nearest(look_up: LookUp, cells: pl.DataFrame, rows: Integers, shifts: Integers, *, closing: bool) -> Floats:
    """The first rate met on the way back from each shifted age to the cell's own."""
    if not rows.size:
        return np.empty(0)
    back = np.sign(shifts)[:, None] * np.maximum(np.abs(shifts)[:, None] - np.arange(np.abs(shifts).max() + 1), 0)
    rates = _shifted(look_up, cells, np.repeat(rows, back.shape[1]), back.ravel()).reshape(back.shape)
    return np.asarray(rates[np.arange(rows.size), np.argmax(rates <= 1 if closing else rates < 1, axis=1)])
