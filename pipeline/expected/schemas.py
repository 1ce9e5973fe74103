"""The frames that `read_standard_tables` hands on."""

import polars as pl

from pipeline.store.frames import FrameSchema

KEYS = ("age", "issue_age", "duration", "year")

STANDARD_RATES = FrameSchema("standard", {**dict.fromkeys(KEYS, pl.Int64), "rate": pl.Float64})
"""One row per yearly rate of a standard table or improvement scale. A key that does not apply is null."""
