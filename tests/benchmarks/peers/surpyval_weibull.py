"""One Weibull fit with sex and late entry. The argument is a Parquet file of spells."""

import sys

import numpy as np
import polars as pl
from surpyval import WeibullPH
from timing import timed

spells = pl.read_parquet(sys.argv[1], columns=["sex", "entry_age", "exit_age", "died"])
sex, entry, exit, died = (column.to_numpy() for column in spells.with_columns(pl.col("sex") == "M"))
truncation = np.column_stack([entry, np.full(entry.size, np.inf)])
timed(
    lambda: WeibullPH.fit(x=exit, Z=sex[:, None].astype(float), c=1 - died.astype(int), t=truncation),
    lambda model: list(map(float, model.params)),
)
