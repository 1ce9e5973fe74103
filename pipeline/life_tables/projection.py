"""A study's life table, closed as its settings say, for its own year or for any other year or year of birth."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import Booleans, split
from pipeline.core.errors import DataCheckError, InputError
from pipeline.core.wording import describe_group
from pipeline.estimates.support import SPARSE
from pipeline.expected.basis import Basis, bases_of
from pipeline.exposure.bases import OPENING_AGES
from pipeline.exposure.openings import opening_of_ages
from pipeline.fitting.schemas import YEARLY_RATES
from pipeline.life_tables.building import stated_labels
from pipeline.life_tables.closing import closing_of
from pipeline.life_tables.extrapolation import Extrapolation
from pipeline.life_tables.sources import Source, source_of, standard_source
from pipeline.life_tables.table import LifeTable
from pipeline.settings import estimates
from pipeline.store.work import Work


@dataclass(frozen=True, eq=False)
class ClosedCell:
    """One risk cell of a life table."""

    levels: dict[str, object]
    extrapolation: Extrapolation

    @cached_property
    def table(self) -> LifeTable:
        closed = self.extrapolation.by_law
        size = np.argmax(np.append(closed.q[0] == 1, True)) + 1
        paid = None if closed.paid is None else closed.paid[0, :size]
        return LifeTable(int(self.extrapolation.closing.ages[0]), closed.q[0, :size], closed.fractional, paid=paid)

    @cached_property
    def marks(self) -> Booleans:
        """Whether each of the table's rates is extrapolated, or is the closing's."""
        marks = self.extrapolation.marks
        return (self.extrapolation.closing.replaced if marks is None else marks)[: self.table.q.size]


Cells = dict[tuple[object, ...], ClosedCell]


def closed_cells(source: Source, settings: estimates.LifeTable, standard: Basis | None = None) -> Cells:
    """By their levels. `standard` is the basis that `closing_table` names."""
    cells = {}
    for key, unsorted in (split(source.rates, source.cells) if source.rates.height else {}).items():
        levels, rates = dict(zip(source.cells, key, strict=True)), unsorted.sort("age")
        try:
            closing = closing_of(rates, settings, standard, stated_labels(source, settings, levels) | levels)
        except (DataCheckError, InputError) as error:
            born = f", born in {settings.birth_year}" if settings.birth_year else ""
            raise type(error)(f"Life table {settings.name}{describe_group(levels)}{born}: {error}") from None
        cells[key] = ClosedCell(levels, Extrapolation(rates, closing, source.compares_laws))
    return cells


class ProjectedTable:
    """One of the settings' life tables."""

    def __init__(self, work: Work, name: str) -> None:
        self._work, self._number = work, [table.name for table in work.settings.life_tables].index(name)
        self.settings, self.source = work.settings.life_tables[self._number], source_of(work, self._number)
        self._bases = {basis.settings.name: basis for basis in bases_of(work)}
        self.basis = self._bases.get(self.settings.expected or "")
        """The standard table that it is built on, if any."""
        self.model = next((model for model in work.settings.models if model.name == self.settings.model), None)
        self.derived = [name for name in self.source.cells if name not in work.settings.risk_factors]
        """What its cells differ by, other than sex and the factors."""
        self.has_trend = self.basis.needs_year if self.basis else bool(self.model and "year" in self.model.variables)
        self.has_trend |= self.source.at_other_times is not None
        self._cells: dict[tuple[int | None, int | None], Cells] = {}
        self._centuries: dict[range, pl.DataFrame] = {}

    def cells(self, *, year: int | None = None, birth_year: int | None = None) -> Cells:
        """Its own; or if its rates change over time, those of the period or the cohort named."""
        if birth_year not in (None, self.settings.birth_year) and not self.has_trend:
            raise InputError(
                f"Life table {self.settings.name} has rates only for those born in {self.settings.birth_year}, and "
                "other years of birth are needed. Build it on a model with a trend, or on a basis that varies by year."
            )
        if (key := (year, birth_year) if self.has_trend else (None, None)) not in self._cells:
            settings, source = self.settings, self.source
            if any(key):
                settings = settings.model_copy(update={"year": year, "birth_year": birth_year})
                if source.at_other_times:
                    source = replace(source, rates=source.at_other_times(settings), year=birth_year or year)
                else:
                    source = self._of_model(settings) if self.model else self._of_standard(settings)
            self._cells[key] = closed_cells(source, settings, self._bases.get(settings.closing_table or ""))
        return self._cells[key]

    def _of_standard(self, settings: estimates.LifeTable) -> Source:
        first, last = settings.ages or (0, 200)
        if born := settings.birth_year:
            # A century of cohorts costs little more than one.
            if (births := range(born // 100 * 100, born // 100 * 100 + 100)) not in self._centuries:
                self._centuries[births] = standard_source(self._work, settings, births).rates
            rates = self._centuries[births].filter(col("year") == col("age") + born)
        else:
            rates = standard_source(self._work, settings).rates
        return replace(self.source, rates=rates.filter(col("age").is_between(first, last)), year=born or settings.year)

    def _of_model(self, settings: estimates.LifeTable) -> Source:
        if self.source.rates.is_empty():
            return self.source
        year = col("age") + settings.birth_year if settings.birth_year else settings.year
        rates = self._yearly_rates.filter(col("year") == year)
        return replace(self.source, rates=rates, year=settings.birth_year or settings.year, compares_laws=False)

    @cached_property
    def _yearly_rates(self) -> pl.DataFrame:
        keys = [*self.source.cells, "age"]
        rates = self._work.read(YEARLY_RATES.numbered(self._number))
        return rates.join(self.source.rates.select(*keys, col(SPARSE)), keys, nulls_equal=True, maintain_order="left")

    @cached_property
    def opening_age(self) -> float:
        """The mean exact age at which its year of age x starts, less x."""
        if self.settings.graduation or self.settings.glm:
            return self.source.opening_age or 0.0
        if self.settings.adjustment in ("actual", "age_rating"):
            # Matching the experience has already made up for any gap between the table's ages and the study's.
            return opening_of_ages(self._work)
        openings = (
            {OPENING_AGES[table.age_basis or "exact"] for table in self.basis.tables.values()} if self.basis else {0.0}
        )
        if len(openings) > 1:
            raise InputError(
                f"Life table {self.settings.name}: the files of its basis count ages in different ways. Set the same "
                "age_basis beside each path, or choose tables on one basis."
            )
        return openings.pop()
