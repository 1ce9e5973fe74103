"""The frames that the graduation step hands on."""

import polars as pl

from pipeline.store.frames import FrameSchema

GRADUATION_ERRORS = FrameSchema("graduation_errors", {"log_force": pl.Float64, "factor": pl.List(pl.Float64)})
"""One row per row of `graduated_rates`, from the undersmoothed fit. A group's `factor` times its transpose is the
covariance of its log forces."""

SURFACE_ERRORS = FrameSchema(
    "surface_errors",
    {"centre": pl.Float64, "information": pl.Float64, "smoothings": pl.List(pl.Float64), "orders": pl.List(pl.Int64)},
)
"""One row per row of `graduated_surfaces`: the undersmoothed fit's logarithm and information, and its penalty."""
