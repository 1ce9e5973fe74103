"""The frames that the steps on reserves hand on."""

import polars as pl

from pipeline.store.frames import FrameSchema

RESERVE_GROUPS = FrameSchema("reserve_groups", {}, {".*": pl.String})
"""One row per group, with its level of each `by` column. Elsewhere, `group` is a position in this frame."""

# Both are in years on the time scale, and in currency on the money scale.
_EXPECTANCY = {"group": pl.Int64(), "start": pl.Float64(), "expectancy": pl.Float64()}

RESERVE_ROWS = FrameSchema(
    "reserve_rows",
    {**_EXPECTANCY, "used": pl.Boolean},
    {"open": pl.Boolean, "x": pl.Float64, "y": pl.Float64, "reserve": pl.Float64},
)
"""One row per accepted claim or row of an expectancy table.

`x` and `y` are the two components of a claim's cost, and `reserve` is in money.
"""

KNOTS = FrameSchema(
    "knots",
    {
        **_EXPECTANCY,
        **dict.fromkeys(("end", "hazard", "survival", "mass_at_limit", "original_expectancy"), pl.Float64),
        "zero_hazard": pl.Boolean,
        "claims": pl.Int64,
        "scale": pl.String,
        "basis": pl.String,
    },
    {"(hazard|survival)_(lower|upper)": pl.Float64},
)
"""One row per group and step, in order: the `gauntlet` table, with group numbers in place of the `by` columns."""
