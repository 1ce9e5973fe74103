"""The log-likelihood of episodes: Σ died × ln μ(exit) - H(entry, exit), with no constant."""

from collections.abc import Iterator, Sequence
from copy import copy
from functools import cached_property, partial

import numpy as np

from pipeline.core.arrays import Floats, Integers
from pipeline.fitting.data.counts import CHUNK, Episodes, chunks
from pipeline.fitting.data.weights import NODES, PANELS_PER_DOUBLING, Weights, interpolation_error, reduce_episodes
from pipeline.fitting.objectives.objective import Objective, ParametersAt, Terms, scale_of
from pipeline.laws.law import Law
from pipeline.laws.special import exp

_FINER = 8
_BARRIER_AGES = 33


class Likelihood:
    """The objective for individual lives, on reduced weights."""

    def __init__(self, episodes: Episodes, breaks: Sequence[float] = (), refinement: int = 0) -> None:
        self._episodes, self._breaks, self._refinement = episodes, breaks, refinement
        self._barrier, self._plain = 0.0, self
        self.youngest = float(episodes.entry.min())
        deaths, exposure = episodes.deaths, float(((episodes.exit - episodes.entry) * episodes.count).sum())
        self.scale = scale_of(deaths.age, deaths.count, exposure, self.youngest, float(episodes.exit.max()))

    @cached_property
    def _weights(self) -> Weights:
        if self._refinement > 1:
            return Weights(self._episodes)
        return reduce_episodes(self._episodes, self._breaks, PANELS_PER_DOUBLING * _FINER**self._refinement)

    @cached_property
    def _finer(self) -> "Likelihood | None":
        if not self._weights.panels.cell.size:
            return None
        return Likelihood(self._episodes, self._breaks, self._refinement + 1)

    @cached_property
    def _observed_ages(self) -> tuple[Integers, Floats]:
        """Cells, and ages spread evenly over each one's range."""
        cells = self._episodes.cell.max() + 1
        low, high = np.full(cells, np.inf), np.zeros(cells)
        np.minimum.at(low, self._episodes.cell, self._episodes.entry)
        np.maximum.at(high, self._episodes.cell, self._episodes.exit)
        return np.repeat(np.arange(cells), _BARRIER_AGES), np.linspace(low, high, _BARRIER_AGES).T.ravel()

    def refined(self) -> Objective | None:
        return self._plain._finer and self._plain._finer._with_barrier(self._barrier)

    def smoothed(self, law: Law) -> Sequence[Objective]:
        """Ever weaker barriers, which keep a last age above the oldest death, or a hazard above zero."""
        return [self._with_barrier(10.0**-power) for power in range(1, 6)] if law.is_constrained else ()

    def _with_barrier(self, barrier: float) -> "Likelihood":
        if not barrier:
            return self
        smoothed = copy(self)
        smoothed._barrier, smoothed._plain = barrier, self
        return smoothed

    def terms(self, law: Law, at: ParametersAt) -> Iterator[Terms]:
        weights = self._plain._weights if law.last_age is None else Weights(self._episodes)
        death_weight = 1.0 if law.last_age is None else 1 - self._barrier
        if self._barrier and law.can_vanish:
            cell, age = self._plain._observed_ages
            for chunk in chunks(cell.size):
                yield Terms(cell[chunk], law.log_hazard(at(cell[chunk]), age[chunk]) * self._barrier)
        panels, exact = weights.panels, weights.exact
        for chunk in chunks(panels.cell.size, CHUNK // NODES):
            deaths, exposure = panels.deaths[chunk], panels.exposure[chunk]
            log_hazard = law.log_hazard(at(panels.cell[chunk, None]), panels.ages[chunk])
            hazard = exp(log_hazard)
            error = interpolation_error(log_hazard.value) @ np.abs(deaths).sum(axis=1)
            error += interpolation_error(hazard.value) @ np.abs(exposure).sum(axis=1)
            values = log_hazard * deaths - hazard * exposure
            yield Terms(panels.cell[chunk], values.rearranged(partial(np.add.reduce, axis=-1)), float(error))
        for chunk in chunks(exact.cell.size):
            cell, count = exact.cell[chunk], exact.count[chunk]
            yield Terms(cell, law.integrated_hazard(at(cell), exact.entry[chunk], exact.exit[chunk]) * -count)
        for chunk in chunks(exact.deaths.cell.size):
            cell, count = exact.deaths.cell[chunk], exact.deaths.count[chunk]
            yield Terms(cell, law.log_hazard(at(cell), exact.deaths.age[chunk]) * (count * death_weight))
