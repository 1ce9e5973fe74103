"""The floor for any study: the extract read as text, and its dates parsed."""

import sys

import polars as pl
from timing import timed

timed(lambda: pl.read_csv(sys.argv[1], infer_schema=False).with_columns(pl.col("^.*_date$").str.to_date("%F")), len)
