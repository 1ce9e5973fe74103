"""What all the rows of a unit share."""

import numpy as np
import polars as pl

from pipeline.arrays import Integers
from pipeline.timeline import FOREVER


def earliest(groups: Integers, times: pl.Series) -> Integers:
    """For each row, the least time in its group, or `FOREVER` if the group has none. Groups are small numbers."""
    least = np.full(groups.max(initial=0) + 1, FOREVER)
    np.minimum.at(least, groups, times.fill_null(FOREVER).to_numpy())
    return least[groups]


def with_first_event(cover: pl.DataFrame) -> pl.DataFrame:
    """Add the time of the unit's `first_event`, and `first_stop`, when that ends its exposure."""
    unit = cover["unit"].to_numpy()
    return cover.with_columns(
        first_event=earliest(unit, cover["event"]), first_stop=earliest(unit, cover["event_stop"])
    )
