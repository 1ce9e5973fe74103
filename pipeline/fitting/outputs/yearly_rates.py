"""A model's rates in every year that the lives in force, or their spouses, may meet."""

import numpy as np
import polars as pl

from pipeline.fitting.outputs.grid import rate_grid
from pipeline.fitting.outputs.life_rates import integrals_of, life_grid
from pipeline.fitting.outputs.tables import ModelResults
from pipeline.settings.estimates import LifeTable
from pipeline.settings.pensions import MOST_AGE_DIFFERENCE
from pipeline.settings.study import Study

_OLDEST = 131


def yearly_rates(results: ModelResults, settings: LifeTable, study: Study) -> pl.DataFrame:
    """The frame `YEARLY_RATES` of a life table whose model has a trend, and has rates."""
    data, ages = results.data, life_grid(results.data, settings, study.min_age)[0].ages.astype(np.int64)
    observed = data.for_fitting.cells["year"].to_numpy()
    first, last = int(observed.min()), max(int(observed.max()), study.end.year if study.end else 0)
    births = np.arange(first - _OLDEST, last - ages[0] + 2)
    if settings.birth_year:
        births = np.union1d(births, settings.birth_year + np.arange(-MOST_AGE_DIFFERENCE, MOST_AGE_DIFFERENCE + 1))
    grid = rate_grid(data, ages=(ages[0], ages[-1]), years=np.unique(births[:, None] + ages).tolist())
    year = grid.cells["year"].to_numpy().astype(np.int64)[:, None]
    cell, place = np.nonzero(np.isin(year - ages, births) | ((first <= year) & (year <= last)))
    times = ages[place] + np.array([[0.0], [1.0]])
    causes = (fitted for fitted in results.by_cause if fitted.deaths)
    force = sum(
        integrals_of(fitted, settings.law or fitted.selected or "", grid.cells, cell, times) for fitted in causes
    )
    q = -np.expm1(-np.ravel(force))
    return (
        grid.labels[cell]
        .with_columns(age=ages[place], qx=q, extrapolated=grid.extrapolated[cell, place])
        .drop_nans("qx")
    )
