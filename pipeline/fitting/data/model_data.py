"""An experience reduced for one model."""

from functools import cached_property, partial

import numpy as np
import polars as pl

from pipeline.core.errors import InputError, InternalCheckError
from pipeline.core.wording import suggestion
from pipeline.extracts.text import MISSING_LEVEL
from pipeline.fitting.data.coding import Coding, has_residuals
from pipeline.fitting.data.design import Variable, design_columns
from pipeline.fitting.data.experience import Experience
from pipeline.fitting.data.sufficient_statistics import FITTED, SufficientStatistics, count_spells
from pipeline.settings.models import Model

# From the adding of the partitions to the last table: measured with a risk cell for each life.
_BYTES_PER_COUNT = 250
# The design matrix is copied as it is factorised.
_BYTES_PER_CELL_AND_COLUMN = 32


class ModelData:
    """The counts that a model is fitted to and tested on, added over every partition, and its variables."""

    def __init__(self, experience: Experience, model: Model) -> None:
        self.experience, self.model, self.coding = experience, model, Coding(experience, model)
        self.derived = self.coding.derived
        self.statistics = _added(experience, self.coding)
        self.for_fitting = self.statistics[FITTED]
        cells, columns = self.for_fitting.cells.height, len(design_columns(model.terms, self.variables)[0])
        self.weighted_statistics = _added(experience, self.coding, weighted=True) if experience.shared_causes else {}
        """The same cells, with each policy counted once for each that its life has in force."""
        size = _bytes(self.statistics) + _bytes(self.weighted_statistics)
        experience.check_size(size + cells * columns * _BYTES_PER_CELL_AND_COLUMN, cells)

    @property
    def spells(self) -> pl.DataFrame:
        """Every spell, for simulations."""
        if self.experience.spells is None:
            raise InternalCheckError(f"Model {self.model.name} was fitted without keeping its lives.")
        return self.experience.spells

    @cached_property
    def dimensions(self) -> dict[str, str]:
        """The variables that residuals are shown by, in order, each with the name of the statistics that have it."""
        cells = self.for_fitting.cells
        sources = {name: name for name in self.statistics}
        sources |= {values.name: FITTED for values in cells if has_residuals(values)}
        order = (*self.experience.cells.columns, *cells.columns, "year")
        return {name: sources[name] for name in order if name in sources}

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """The formula's variables, with every level observed."""
        return {name: self._variable(self.for_fitting.cells[name]) for name in self.model.variables}

    def _variable(self, values: pl.Series) -> Variable:
        name = values.name
        if values.dtype.is_numeric():
            origin = 0.0
            if name == "year":
                origin = self.model.base_year or values.to_numpy().max()
            elif name == "birth_cohort" and name in self.derived:
                origin = round(np.median(values.unique().to_numpy()), -1)
            return Variable(name, None, float(origin))
        found = set(values.drop_nulls())
        order = (
            self.coding.levels[name] if name in self.derived else sorted(found, key=lambda v: (v == MISSING_LEVEL, v))
        )
        levels = [level for level in order if level in found]
        if (baseline := self.model.baselines.get(name)) is not None:
            if baseline not in levels:
                raise InputError(
                    f"Model {self.model.name}: the baseline {name} = '{baseline}' has no exposure. "
                    + suggestion(baseline, levels)
                )
            levels.insert(0, levels.pop(levels.index(baseline)))
        return Variable(name, tuple(levels))


def _bytes(statistics: dict[str, SufficientStatistics]) -> int:
    return sum(counts.size for counts in statistics.values()) * _BYTES_PER_COUNT


def _added(experience: Experience, coding: Coding, *, weighted: bool = False) -> dict[str, SufficientStatistics]:
    """The partitions' counts are added whenever those waiting outgrow their total, so time is linear in their size."""
    waiting: dict[str, list[SufficientStatistics]] = {}

    def add() -> dict[str, SufficientStatistics]:
        for queue in waiting.values():
            queue[:] = [SufficientStatistics.total(queue)]
        totals = {name: queue[0] for name, queue in waiting.items()}
        experience.check_size(_bytes(totals), totals[FITTED].cells.height)
        return totals

    count = partial(count_spells, coding=coding, causes=max(len(experience.causes), 1), weighted=weighted)
    for statistics in experience.each(count, coding.columns + ["life_policies"] * weighted):
        for name, counts in statistics.items():
            waiting.setdefault(name, []).append(counts)
        sizes = np.sum([[counts.size for counts in queue] for queue in waiting.values()], axis=0)
        if sizes.size == 1 or sizes[1:].sum() > sizes[0]:
            add()
    return add()
