"""Exposure by life and calendar year. The arguments are a CSV file of lives, and the study's first and last days."""

import sys

import polars as pl
from actxps import ExposedDF
from timing import timed

path, start, end = sys.argv[1:]
lives = pl.read_csv(path, try_parse_dates=True).select(
    pol_num="life_id",
    status=pl.when(pl.col("death").is_null()).then(pl.lit("Active")).otherwise(pl.lit("Death")),
    issue_date="entry",
    term_date="death",
)
timed(
    lambda: ExposedDF.expose_cy(lives, end, start_date=start, default_status="Active"),
    lambda exposed: exposed.data["exposure"].sum(),
)
