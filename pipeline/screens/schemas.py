"""The frame that the screens shuffle between partitions."""

import polars as pl

from pipeline.store.frames import FrameSchema

PEOPLE = FrameSchema(
    "screened_people", {"extract": pl.Int32, "tally": pl.String, "value": pl.Int64, "person": pl.UInt64}
)
"""One row per extract, count, value and hash of a person, so that each person is counted once."""
