"""Kaplan-Meier by sex with late entry, read at some ages. The arguments are the library, the spells and the ages."""

import sys

import numpy as np
import polars as pl
from timing import timed

library, path, *ages = sys.argv[1:]
spells = pl.read_parquet(path, columns=["sex", "entry_age", "exit_age", "died"])
groups = {sex: [column.to_numpy() for column in spells.filter(sex=sex).drop("sex")] for sex in "FM"}

if library == "lifelines":
    from lifelines import KaplanMeierFitter

    def curve(entry, exit, died):
        return KaplanMeierFitter().fit(exit, died, entry=entry).predict
else:
    from surpyval import KaplanMeier

    def curve(entry, exit, died):
        return KaplanMeier.fit(x=exit, c=1 - died.astype(int), tl=entry).sf


timed(
    lambda: [curve(*group) for group in groups.values()],
    lambda curves: [float(value) for survival in curves for value in survival(np.array(ages, float))],
)
