"""Deaths against those that a fit expects, by age, year and factor, and against Kaplan-Meier."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.core.arrays import Floats, Integers
from pipeline.estimates.kaplan_meier import THIN_RISK_SET
from pipeline.exposure.sums import ratio_of
from pipeline.fitting.data.cells import BandStatistics
from pipeline.fitting.data.counts import Episodes, chunks
from pipeline.fitting.data.experience import locate_rows, number_rows
from pipeline.fitting.data.sufficient_statistics import FITTED, SufficientStatistics
from pipeline.fitting.data.weights import PANELS_PER_DOUBLING, interpolation_error, reduce_episodes
from pipeline.fitting.model import Fitted
from pipeline.fitting.optimiser.fit import Solution
from pipeline.laws.bands import central_rate_of
from pipeline.laws.intervals import split_at
from pipeline.laws.jets import Jet
from pipeline.laws.law import Law
from pipeline.laws.lifetime import integrated_hazard
from pipeline.statistics.goodness_of_fit import deviance_residuals

_FINER = 2
_GRID_STEPS = 200
_MOST_CELLS_POOLED = 1000


class LawResiduals(NamedTuple):
    """One law's rows of `model_residuals`, and the actual and expected deaths of its rows by age.

    Where policies die together, those by age are scaled to the independent deaths that would be as variable.
    """

    table: pl.DataFrame
    by_age: tuple[Floats, Floats]


class Residuals:
    """Actual and expected deaths for any law of one model."""

    def __init__(self, fitted: Fitted) -> None:
        data = fitted.data
        self._matrix = fitted.design.matrix_of(data.for_fitting.cells)
        ages = np.arange(np.floor(data.for_fitting.changes.age.min()), np.ceil(data.for_fitting.changes.age.max()) + 1)
        self._views, self._weighted_views = (
            {name: _view(fitted, counts, ages if name == FITTED else None) for name, counts in statistics.items()}
            for statistics in (data.statistics, data.weighted_statistics if fitted.is_shared else {})
        )
        self._places, labels = [], [_labels(data.model.axis, pl.Series(ages))]
        for name, view in data.dimensions.items():
            place, levels = number_rows(data.statistics[view].cells.select(name))
            self._places.append((view, place))
            labels.append(_labels(name, levels.to_series()))
        self._labels, self._ages = pl.concat(labels), ages.size
        self._deaths = self._by_level({name: view.deaths for name, view in self._views.items()})

    def of(self, solution: Solution) -> LawResiduals:
        """One row per level of each dimension. Ages come first, in order."""
        values = solution.values(self._matrix)
        expected = self._by_level({name: view.expected(solution.law, values) for name, view in self._views.items()})
        shown = self._deaths + expected > 0
        deaths, expected, ages = self._deaths[shown], expected[shown], shown[: self._ages].sum()
        figures = {"deaths": deaths, "expected_deaths": expected}
        if self._weighted_views:
            weighted = {name: view.expected(solution.law, values) for name, view in self._weighted_views.items()}
            ratios = ratio_of(self._by_level(weighted)[shown], np.where(np.isfinite(expected), expected, 0))
            deaths, expected = deaths / ratios, expected / ratios
        figures["deviance_residual"] = deviance_residuals(deaths, expected)
        return LawResiduals(self._labels.filter(shown).hstack(pl.DataFrame(figures)), (deaths[:ages], expected[:ages]))

    def _by_level(self, totals: dict[str, Floats]) -> Floats:
        by_cell = {name: sums[self._ages :] if name == FITTED else sums for name, sums in totals.items()}
        by_level = [np.bincount(place, by_cell[view]) for view, place in self._places]
        return np.concatenate([totals[FITTED][: self._ages], *by_level])


class _View:
    """Deaths in one set of statistics, as an array of totals by whole age, if ages are given, and then by cell."""

    def __init__(self, fitted: Fitted, counts: SufficientStatistics, ages: Floats | None) -> None:
        self._episodes, self._within = fitted.episodes(counts), locate_rows(counts.cells, fitted.data.for_fitting.cells)
        self._ages, self._tolerance = np.empty(0) if ages is None else ages, 1e-9 * fitted.deaths
        breaks: Sequence[float] = [*self._ages, *(age for fit in fitted.fits.values() for age in fit.law.breaks)]
        self._weights = reduce_episodes(self._episodes, breaks, _FINER * PANELS_PER_DOUBLING)
        died = self._episodes.deaths
        self.deaths = self._added(self._nothing(), died.cell, np.ceil(died.age) - 1, died.count)

    def expected(self, law: Law, values: Floats) -> Floats:
        """`values` are the law's parameters in the model's cells."""
        panels, exact, totals, error = self._weights.panels, self._weights.exact, self._nothing(), 0.0
        for chunk in chunks(panels.cell.size):
            cell, ages, exposure = panels.cell[chunk], panels.ages[chunk], panels.exposure[chunk]
            with np.errstate(all="ignore"):
                hazard = np.exp(law.log_hazard([Jet(row) for row in values[:, self._within[cell], None]], ages).value)
                error += interpolation_error(hazard) @ np.abs(exposure).sum(axis=1)
                self._added(totals, cell, ages[:, 0], np.maximum((hazard * exposure).sum(axis=1), 0))
        if not error < self._tolerance:
            exact, totals = self._episodes, self._nothing()
        for chunk in chunks(exact.cell.size):
            owner, start, stop = split_at(exact.entry[chunk], exact.exit[chunk], self._ages)
            cell, count = exact.cell[chunk][owner], exact.count[chunk][owner]
            self._added(totals, cell, start, integrated_hazard(law, values[:, self._within[cell]], start, stop) * count)
        return totals

    def _nothing(self) -> Floats:
        return np.zeros(self._ages.size + self._within.size)

    def _added(self, totals: Floats, cell: Integers, age: Floats, values: Floats) -> Floats:
        if self._ages.size:
            np.add.at(totals, (age - self._ages[0]).astype(np.int64), values)
        np.add.at(totals, self._ages.size + cell, values)
        return totals


class _BandView:
    """The same for grouped experience. A band's deaths are all under its first age."""

    def __init__(self, fitted: Fitted, counts: BandStatistics, ages: Floats | None) -> None:
        self._bands, self._ages, self._cells = counts.bands, ages, counts.cells.height
        self._rows = np.flatnonzero(~fitted.has_no_deaths(counts.cells)[counts.bands.cell])
        self._within = locate_rows(counts.cells, fitted.data.for_fitting.cells)[counts.bands.cell[self._rows]]
        self.deaths = self._totals(counts.bands.deaths[self._rows])

    def expected(self, law: Law, values: Floats) -> Floats:
        start, width, values = self._bands.start[self._rows], self._bands.width[self._rows], values[:, self._within]
        rates = central_rate_of(lambda years: integrated_hazard(law, values, start + years, start + years + 1), width)
        return self._totals(rates * self._bands.exposure[self._rows])

    def _totals(self, deaths: Floats) -> Floats:
        totals = [np.bincount(self._bands.cell[self._rows], deaths, self._cells)]
        if self._ages is not None:
            totals.insert(0, np.bincount(self._bands.age[self._rows] - int(self._ages[0]), deaths, self._ages.size))
        return np.concatenate(totals, dtype=np.float64)


def _view(fitted: Fitted, counts: SufficientStatistics, ages: Floats | None) -> _View | _BandView:
    return _BandView(fitted, counts, ages) if isinstance(counts, BandStatistics) else _View(fitted, counts, ages)


def _labels(dimension: str, levels: pl.Series) -> pl.DataFrame:
    texts = levels.cast(pl.String).str.strip_suffix(".0") if levels.dtype.is_numeric() else levels
    return pl.DataFrame({"dimension": dimension, "level": texts})


class SurvivalGap:
    """The largest gap between the Kaplan-Meier curve of all lives and the curve that a fit gives them.

    The fitted curve takes, at each age, the mean hazard of the lives then at risk. Both run over the ages
    from the first to the last at which the risk set is not thin.
    """

    def __init__(self, fitted: Fitted, from_age: float | None = None) -> None:
        counts = fitted.data.for_fitting
        episodes = fitted.episodes(counts)
        died = episodes.deaths
        ages, place = np.unique(died.age, return_inverse=True)
        at_risk = _at_risk(episodes, ages)[0]
        ample = (at_risk >= THIN_RISK_SET) & (ages > (from_age or 0))
        self._ages = ages[(np.cumsum(ample) > 0) & (np.cumsum(ample[::-1])[::-1] > 0)]
        if self._ages.size < 2:
            return
        # The curves start just after the first of those deaths.
        later = (ages > self._ages[0]) & (ages <= self._ages[-1])
        self._survival = np.append(1, np.cumprod(1 - (np.bincount(place, died.count) / at_risk)[later]))
        by_deaths = np.quantile(self._ages, np.linspace(0, 1, _GRID_STEPS // 2))
        self._grid = np.union1d(by_deaths, np.linspace(self._ages[0], self._ages[-1], _GRID_STEPS // 2))
        stride = -(-counts.cells.height // _MOST_CELLS_POOLED)
        sample = episodes.in_cells(np.arange(counts.cells.height) % stride == 0)
        shares = _at_risk(sample, (self._grid[1:] + self._grid[:-1]) / 2, sample.cell // stride)
        self._cell, self._step = np.nonzero(shares)
        self._share = shares[self._cell, self._step] / shares.sum(axis=0)[self._step]
        self._matrix = fitted.design.matrix_of(counts.cells)[::stride]

    def distance(self, solution: Solution) -> float | None:
        """The gap, on either side of each death; None with too few lives to draw a curve."""
        if self._ages.size < 2:
            return None
        values = solution.values(self._matrix)[:, self._cell]
        hazards = integrated_hazard(solution.law, values, self._grid[self._step], self._grid[self._step + 1])
        pooled = np.bincount(self._step, np.minimum(hazards, 1e3) * self._share, self._grid.size - 1)
        fitted = np.exp(-np.interp(self._ages, self._grid, np.append(0, np.cumsum(pooled))))
        gaps = np.maximum(np.abs(fitted[1:] - self._survival[1:]), np.abs(fitted[1:] - self._survival[:-1]))
        return float(np.nanmax(gaps, initial=0))


def _at_risk(episodes: Episodes, ages: Floats, cell: Integers | None = None) -> Floats:
    """For each cell, or for all as one, the number with entry < age <= exit."""
    cell = np.zeros_like(episodes.cell) if cell is None else cell
    shape = (int(cell.max(initial=0)) + 1, ages.size + 1)

    def passed(times: Floats) -> Floats:
        place = cell * shape[1] + np.searchsorted(ages, times, "right")
        return np.bincount(place, episodes.count, shape[0] * shape[1]).reshape(shape).astype(np.float64)

    return np.cumsum(passed(episodes.entry) - passed(episodes.exit), axis=1)[:, :-1]
