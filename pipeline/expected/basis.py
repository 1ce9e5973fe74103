"""An expected basis: tables, scales and multipliers, keyed by the levels of some factors."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import polars as pl

from pipeline.core.arrays import Floats
from pipeline.core.errors import Faults, InputError
from pipeline.expected.loading import load_table
from pipeline.expected.schemas import STANDARD_RATES
from pipeline.expected.standard import StandardTable
from pipeline.exposure.stage import SelectBases
from pipeline.settings.expected import EVERYONE, Expected
from pipeline.store.records import Record, StandardTableFiles
from pipeline.store.work import Work

Value = TypeVar("Value")


def for_key(keyed: Mapping[str, Value], key: str) -> Value | None:
    """The level's entry, else the one for everyone."""
    return keyed.get(key, keyed.get(EVERYONE))


@dataclass(frozen=True)
class Basis:
    """A basis with its files read."""

    settings: Expected
    tables: Mapping[str, StandardTable]
    scales: Mapping[str, StandardTable]

    @property
    def is_select(self) -> bool:
        return not self.settings.ultimate and any(table.select_period for table in self.tables.values())

    @property
    def needs_year(self) -> bool:
        return bool(self.scales) or any(table.is_by_year for table in self.tables.values())

    def keys_of(self, cells: pl.DataFrame) -> pl.Series:
        """Each cell's levels, as the settings write them."""
        return cells.select(pl.concat_str(self.settings.by, separator="/").fill_null("")).to_series()

    def rates(self, key: str, cells: pl.DataFrame, *, ultimate: bool = False) -> Floats:
        """q for one level's cells, after improvement and the multiplier; NaN where there is none."""
        settings, table, scale = self.settings, for_key(self.tables, key), for_key(self.scales, key)
        multiplier = for_key(settings.multipliers, key)
        if table is None:
            return np.full(cells.height, np.nan)
        if multiplier is None or (self.scales and scale is None):
            raise InputError(f"Basis {settings.name} has a table for '{key}', but no multiplier or scale. Add it.")
        rates = table.look_up(cells, ultimate=ultimate or settings.ultimate)
        adjusted = rates * multiplier
        if scale is not None and settings.base_year is not None:
            adjusted *= scale.improvement(cells["age"].to_numpy(), cells["year"].to_numpy(), settings.base_year)
        # A rate of 1 closes the table, and stays 1 whatever is applied to it.
        return np.where(rates == 1, 1.0, np.minimum(adjusted, 1))


class _StandardTables(Record):
    by_frame: dict[str, tuple[str, str | None]]
    """Each table's name and age basis."""


def read_standard_tables(work: Work) -> None:
    """Read every basis's files once, so that a wrong one stops the run early."""
    records, facts, faults = {}, {}, Faults()
    for number, expected in enumerate(work.settings.expected):
        for kind, files in (("table", expected.tables), ("scale", expected.improvement)):
            for place, choice in enumerate(files.values()):
                with faults.noted():
                    table, record = load_table(choice, work.configuration.locate, is_scale=kind == "scale")
                    frame = STANDARD_RATES.numbered(number, kind, place)
                    work.write(frame, table.rates)
                    facts[frame.name] = (table.name, table.age_basis)
                    records[record.path] = record
    faults.raise_all()
    work.put(_StandardTables(by_frame=facts))
    work.put(StandardTableFiles(files=list(records.values())))
    work.put(SelectBases(any_select=any(basis.is_select for basis in bases_of(work))))


def bases_of(work: Work) -> list[Basis]:
    """The bases that `read_standard_tables` read."""
    facts = found.by_frame if (found := work.find(_StandardTables)) else {}

    def tables(number: int, kind: str, keys: Iterable[str]) -> Iterator[tuple[str, StandardTable]]:
        for place, key in enumerate(keys):
            frame = STANDARD_RATES.numbered(number, kind, place)
            name, age_basis = facts[frame.name]
            yield key, StandardTable(name, work.read(frame), kind == "scale", age_basis)

    return [
        Basis(basis, dict(tables(number, "table", basis.tables)), dict(tables(number, "scale", basis.improvement)))
        for number, basis in enumerate(work.settings.expected)
    ]
