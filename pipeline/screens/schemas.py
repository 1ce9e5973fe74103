"""The frame that the screens shuffle between partitions."""

import polars as pl

from pipeline.store.frames import FrameSchema

PEOPLE = FrameSchema("people", {"extract": pl.Int32, "aggregate": pl.String, "value": pl.Int64, "people": pl.UInt64})
"""One row per extract, aggregate, value and hash of a person, so that each person is counted once."""
