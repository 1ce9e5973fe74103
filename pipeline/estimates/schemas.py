"""The frame that the graduation step hands on."""

import polars as pl

from pipeline.store.frames import FrameSchema

GRADUATION_ERRORS = FrameSchema("graduation_errors", {"log_force": pl.Float64, "factor": pl.List(pl.Float64)})
"""One row per row of `graduated_rates`, from the undersmoothed fit. A group's `factor` times its transpose is the
covariance of its log forces."""
