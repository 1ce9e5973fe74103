"""An expected basis: tables, scales and multipliers, keyed by the levels of some factors."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import Floats
from pipeline.core.errors import Faults, InputError
from pipeline.expected.age_rated import AGE_RATING, AgeRated, age_rated
from pipeline.expected.loading import LoadedFile, load_file
from pipeline.expected.schemas import STANDARD_RATES
from pipeline.expected.standard import OpenGroup, StandardTable
from pipeline.exposure.bases import opening_age
from pipeline.exposure.stage import SelectBases
from pipeline.settings.expected import EVERYONE, Expected
from pipeline.settings.experience import BY_BIRTH_YEAR
from pipeline.store.records import Record, StandardTableFiles
from pipeline.store.work import Work
from pipeline.tables.base import has_figure

Value = TypeVar("Value")
_OWN_AGE = "^own_age"


def for_key(keyed: Mapping[str, Value], key: str) -> Value | None:
    """The level's entry, else the one for everyone."""
    return keyed.get(key, keyed.get(EVERYONE))


@dataclass(frozen=True)
class Basis:
    """A basis with its files read."""

    settings: Expected
    tables: Mapping[str, StandardTable]
    scales: Mapping[str, StandardTable]
    opening_age: float = 0.0
    """The mean exact age at which the study's year of age x starts, less x."""

    @property
    def is_select(self) -> bool:
        return not self.settings.ultimate and any(table.select_period for table in self.tables.values())

    @property
    def is_by_birth(self) -> bool:
        return any(table.is_by_birth for table in self.tables.values())

    @property
    def needs_year(self) -> bool:
        return bool(self.scales) or any(table.is_by_year for table in self.tables.values())

    @property
    def levels(self) -> list[str]:
        """Those that have a table, scale or multiplier of their own."""
        return sorted({*self.settings.levels, *self.tables, *self.scales} - {EVERYONE})

    def keys_of(self, cells: pl.DataFrame) -> pl.Series:
        """Each cell's levels, as the settings write them."""
        return cells.select(pl.concat_str(self.settings.by, separator="/").fill_null("")).to_series()

    def born_earlier(self, cube: pl.DataFrame) -> pl.Series:
        """For each cell, its year less its age, less its lives' mean year of birth.

        Where the cells do not say when they were born, birthdays are taken as spread evenly through the year. Then
        half of those aged x last birthday were born in the year less x, and half in the year before.
        """
        known = pl.lit(None, pl.Float64)
        if has_figure(cube.schema, BY_BIRTH_YEAR):
            known = (col("year") - col("age") - col(BY_BIRTH_YEAR) / col("central_exposure")).round(6).fill_nan(None)
        return cube.with_columns(born_earlier=known.fill_null(self.opening_age + 0.5))["born_earlier"]

    def rates(self, key: str, cells: pl.DataFrame, *, ultimate: bool = False, closing: bool = False) -> Floats:
        """q for one level's cells, after the age rating, improvement and the multiplier; NaN where there is none.

        An open group's average rate is given only for `closing` a life table.
        """
        settings, table, scale = self.settings, for_key(self.tables, key), for_key(self.scales, key)
        multiplier = for_key(settings.multipliers, key)
        if table is None:
            return np.full(cells.height, np.nan)
        if multiplier is None or (self.scales and scale is None):
            lacking, example = ("multiplier", ', as in "*" = 1') if multiplier is None else ("improvement", "")
            raise InputError(
                f"Basis {settings.name} has a table for '{key}', but no {lacking}. Add that level to "
                f'`{lacking}`, or a level "*" for the rest{example}.'
            )
        rates = self.table_rates(key, cells, ultimate=ultimate, closing=closing).q
        adjusted = rates * multiplier
        if scale is not None and settings.base_year is not None:
            adjusted *= scale.improvement(cells["age"].to_numpy(), cells["year"].to_numpy(), settings.base_year)
        # A rate of 1 closes the table, and stays 1 whatever is applied to it.
        return np.where(rates == 1, 1.0, np.minimum(adjusted, 1))

    def table_rates(self, key: str, cells: pl.DataFrame, *, ultimate: bool = False, closing: bool = False) -> AgeRated:
        """The rates of a level's table, at its age rating or at the cells' own `AGE_RATING`."""
        table = for_key(self.tables, key)

        def look_up(rows: pl.DataFrame) -> Floats:
            if table is None:
                return np.full(rows.height, np.nan)
            if table.is_by_birth and _OWN_AGE in rows.columns:
                # A rating keeps a life in its own cohort, which reaches the rated age in another year.
                rows = rows.with_columns(col("year") + col("age") - col(_OWN_AGE))
            rates = table.look_up(rows, ultimate=ultimate or self.settings.ultimate)
            if table.open_group and table.open_group.is_average and not closing:
                return np.where(rows["age"].to_numpy() < table.open_group.age, rates, np.nan)
            return rates

        years = cells[AGE_RATING].to_numpy() if AGE_RATING in cells.columns else for_key(self.settings.age_ratings, key)
        if years is None and table is not None:
            raise InputError(
                f"Basis {self.settings.name} has a table for '{key}', but no age rating. Add that level to "
                '`age_rating`, or a level "*" for the rest.'
            )
        if years is None or not np.any(years):
            return AgeRated(look_up(cells), np.zeros(cells.height, dtype=bool))
        cells = cells.with_columns(col("age").alias(_OWN_AGE))
        return age_rated(look_up, cells, np.broadcast_to(years, cells.height), closing=closing)


class _TableFacts(Record):
    """A table but for its rates, which are in the frame of the same number, kind and place."""

    key: str
    name: str
    age_basis: str | None
    open_group: OpenGroup | None
    year: int | None
    is_by_birth: bool


class _StandardTables(Record):
    by_basis: list[dict[str, list[_TableFacts]]]


def read_standard_tables(work: Work) -> None:
    """Read every basis's files once, so that a wrong one stops the run early."""
    records, by_basis, faults = {}, [], Faults()
    warnings: list[str] = []
    for number, expected in enumerate(work.settings.expected):
        facts: dict[str, list[_TableFacts]] = {"table": [], "scale": []}
        for kind, files in (("table", expected.tables), ("scale", expected.improvement)):
            for level, choice in files.items():
                with faults.noted():
                    file = load_file(choice, work.configuration.locate, is_scale=kind == "scale")
                    records[file.record.path] = file.record
                    for key, table in _by_level(file, level, files, expected.by).items():
                        work.write(STANDARD_RATES.numbered(number, kind, len(facts[kind])), table.rates)
                        about = {name: getattr(table, name) for name in _TableFacts.model_fields if name != "key"}
                        facts[kind].append(_TableFacts(key=key, **about))
                        warnings += table.warnings
        by_basis.append(facts)
    faults.raise_all()
    work.put(_StandardTables(by_basis=by_basis))
    work.put(StandardTableFiles(files=list(records.values())))
    bases = bases_of(work)
    work.put(SelectBases(any_select=any(b.is_select for b in bases), any_by_birth=any(b.is_by_birth for b in bases)))
    work.warn("standard_tables", dict.fromkeys(warnings))


def _by_level(file: LoadedFile, level: str, others: Collection[str], by: list[str]) -> dict[str, StandardTable]:
    """A file with rates for each sex gives a level its own sex's, and gives everyone a table for each."""
    is_by_sex = EVERYONE not in file.tables and not file.is_chosen
    if level == EVERYONE and by == ["sex"] and is_by_sex:
        return {sex: table for sex, table in file.tables.items() if sex not in others}
    sex = dict(zip(by, level.split("/"), strict=False)).get("sex") if level != EVERYONE else None
    return {level: file.table_for(sex, " To use both, put sex in `by` and give the file under each level.")}


def bases_of(work: Work) -> list[Basis]:
    """The bases that `read_standard_tables` read."""
    by_basis = found.by_basis if (found := work.find(_StandardTables)) else []

    def tables(number: int, kind: str) -> Iterator[tuple[str, StandardTable]]:
        for place, facts in enumerate(by_basis[number][kind]):
            rates = work.read(STANDARD_RATES.numbered(number, kind, place))
            about = (facts.age_basis, facts.open_group, facts.year, facts.is_by_birth)
            yield facts.key, StandardTable(facts.name, rates, kind == "scale", *about)

    return [
        Basis(basis, dict(tables(number, "table")), dict(tables(number, "scale")), opening_age(work.settings.study))
        for number, basis in enumerate(work.settings.expected)
    ]
