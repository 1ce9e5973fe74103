"""The step that builds the life tables and values them."""

from dataclasses import replace

import numpy as np
import polars as pl

from pipeline.core.arrays import split
from pipeline.core.errors import DataCheckError
from pipeline.core.wording import describe_group
from pipeline.laws.gompertz import Gompertz
from pipeline.life_tables.sources import Source, source_of
from pipeline.life_tables.table import LifeTable, life_table
from pipeline.settings import estimates
from pipeline.store.work import Work
from pipeline.tables.base import stack
from pipeline.tables.life_tables import LifeReserves, LifeTables, LifeValues

_OLD_AGE_RATE = 0.1


def build_life_tables(work: Work) -> None:
    """Write `life_tables`, and `life_values` and `life_reserves` if any has a rate of interest."""
    tables, values, reserves, warnings = [], [], [], []
    group_columns = list(work.settings.study.factors)
    for number, settings in enumerate(work.settings.life_tables):
        source = source_of(work, number)
        warnings += [f"Life table {settings.name} {text}" for text in source.warnings]
        if source.rates.is_empty():
            warnings.append(f"Life table {settings.name} is left out, as its source has no rates at its ages.")
            continue
        group_columns += [name for name in source.cells if name not in group_columns]
        stated = {"life_table": settings.name, "basis": source.basis, "year": source.year}
        stated["projection"] = "cohort" if settings.birth_year else "period"
        early = []
        for levels, rates in split(source.rates, source.cells).items():
            cell = dict(zip(source.cells, levels, strict=True))
            labels = [pl.lit(value).alias(name) for name, value in (stated | cell).items()]
            try:
                table = _table_of(rates.sort("age"), source, settings)
                assumptions = {"fractional": pl.lit(settings.fractional), "closing": pl.lit(settings.closing)}
                tables.append(table.table.with_columns(labels, **assumptions))
                for interest in dict.fromkeys(settings.interest):
                    values.append(table.values(interest).with_columns(labels))
                    reserves += [
                        table.reserves(interest, t).with_columns(labels) for t in dict.fromkeys(settings.reserve_years)
                    ]
            except DataCheckError as error:
                raise DataCheckError(f"Life table {settings.name}{describe_group(cell)}: {error}") from None
            if not settings.gauntlet and rates["qx"].to_numpy().max() < _OLD_AGE_RATE:
                early.append(int(table.ages[-1]))
        if early:
            warnings.append(
                f"Life table {settings.name} is closed at age {min(early)}, where q is still below {_OLD_AGE_RATE}, "
                "so its expectancies and values rest on that closing. Extend its ages if the source allows."
            )
    for declared, frames in ((LifeTables, tables), (LifeValues, values), (LifeReserves, reserves)):
        if frames or declared is LifeTables:
            work.write_result(declared, stack(declared, frames, group_columns), group_columns)
    work.warn("life_tables", warnings)


def _table_of(rates: pl.DataFrame, source: Source, settings: estimates.LifeTable) -> LifeTable:
    ages = rates["age"].to_numpy()
    if (gaps := np.flatnonzero(np.diff(ages) != 1)).size:
        raise DataCheckError(f"its source has no rate at age {ages[gaps[0]] + 1}. Set `ages` to a range without gaps.")
    table = life_table(ages, rates["qx"].to_numpy(), fractional=settings.fractional, closing=settings.closing)
    if "hazard" not in rates.columns:
        return table
    hazard, law = rates["hazard"].to_numpy()[: table.q.size], None
    if source.is_gompertz and hazard[-1] > hazard[0] > 0:
        slope = float(np.log(hazard[-1] / hazard[0]) / (hazard.size - 1))
        law = Gompertz(float(np.log(hazard[0]) - slope * ages[0]), slope)
    return replace(table, own_hazard=hazard, gompertz=law)
