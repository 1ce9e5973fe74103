"""One life table's rows and warnings, from its source."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from pipeline.core.arrays import split
from pipeline.core.errors import DataCheckError, InputError
from pipeline.core.wording import describe_group
from pipeline.expected.basis import Basis
from pipeline.laws.gompertz import Gompertz
from pipeline.life_tables.closing import closing_of
from pipeline.life_tables.extrapolation import Extrapolation, Reliance, describe
from pipeline.life_tables.intervals import Intervals
from pipeline.life_tables.select import closed_select_rates
from pipeline.life_tables.sources import Source
from pipeline.life_tables.table import LifeTable, life_table
from pipeline.settings import estimates

_OLD_AGE_RATE = 0.1


@dataclass
class Built:
    """Rows of `life_tables`, `life_values`, `life_reserves` and `select_rates`, and the warnings."""

    tables: list[pl.DataFrame] = field(default_factory=list)
    values: list[pl.DataFrame] = field(default_factory=list)
    reserves: list[pl.DataFrame] = field(default_factory=list)
    select: list[pl.DataFrame] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def build_life_table(source: Source, settings: estimates.LifeTable, standard: Basis | None = None) -> Built:
    """Every cell's table and values. `standard` is the basis that `closing_table` names."""
    built, early, reliant = Built(), [], {}
    cells = split(source.rates, source.cells) if source.rates.height else {}
    keys = [name for name in source.cells if source.select is not None and name in source.select.columns]
    select = split(source.select, keys) if source.select is not None and source.select.height else {}
    for levels, unsorted in cells.items():
        cell, rates = dict(zip(source.cells, levels, strict=True)), unsorted.sort("age")
        labels = stated_labels(source, settings, cell) | cell
        try:
            extrapolation = Extrapolation(rates, closing_of(rates, settings, standard, labels), source.compares_laws)
            _add_cell(built, extrapolation, source, labels)
        except (DataCheckError, InputError) as error:
            raise type(error)(f"Life table {settings.name}{describe_group(cell)}: {error}") from None
        if (rows := select.get(tuple(cell[name] for name in keys))) is not None:
            rows = closed_select_rates(rows, extrapolation.closing, extrapolation.by_law.q[0], source.opening_age)
            stated = {name: value for name, value in labels.items() if name in keys or name not in cell}
            stated["basis"] = f"{source.basis.split(', ')[0]}, select and ultimate"
            built.select.append(rows.with_columns(pl.lit(value).alias(name) for name, value in stated.items()))
        q = extrapolation.by_law.q[0] if settings.replaces_tail else rates["qx"].to_numpy()
        if not settings.gauntlet and q.max() < _OLD_AGE_RATE:
            early.append(int(extrapolation.closing.ages[-1]))
        if found := extrapolation.heaviest_reliance():
            reliant[describe_group(cell)] = found
    warnings = [*source.warnings, *_warnings(source, settings, len(cells), early, reliant)]
    built.warnings = [f"Life table {settings.name} {text}" for text in warnings]
    return built


def stated_labels(source: Source, settings: estimates.LifeTable, cell: Mapping[str, object]) -> dict[str, object]:
    """The columns that say what one cell's rates are."""
    basis = source.basis + (f", blended into {settings.closing_table}" if settings.closing_table else "")
    projection, year = "cohort" if settings.birth_year else "period", source.year
    if "birth_cohort" in cell:
        born = str(cell["birth_cohort"])
        projection, year = "cohort", int(born) if born.isdecimal() and len(born) == 4 else None
    return {"life_table": settings.name, "basis": basis, "projection": projection, "year": year}


def _add_cell(built: Built, extrapolation: Extrapolation, source: Source, stated: Mapping[str, object]) -> None:
    closing, settings = extrapolation.closing, extrapolation.closing.settings
    table = _table_of(extrapolation, source)
    labels = [pl.lit(value).alias(name) for name, value in stated.items()]
    # A stated tail is valued to its end, wherever the rows stop.
    is_shown = pl.col("age") <= (settings.ages[1] if settings.ages else table.ages[-1])
    assumptions = {"fractional": pl.lit(settings.fractional), "closing": pl.lit(settings.closing)}
    assumptions |= {"closing_age": pl.lit(closing.age, pl.Int64)} if settings.replaces_tail else {}
    assumptions["opening_age"] = pl.lit(source.opening_age, pl.Float64)
    intervals = Intervals(extrapolation.rates, closing, source.refits, source.move_together)
    rows = extrapolation.beside_table(intervals.beside_table(table.table)).with_columns(**assumptions)
    built.tables.append(rows.with_columns(labels).filter(is_shown))
    labels.append(pl.lit(source.pays_on, pl.String).alias("decrement"))
    for interest in dict.fromkeys(settings.interest):
        values = extrapolation.beside_values(intervals.beside_values(table.values(interest), interest), interest)
        built.values.append(values.with_columns(labels).filter(is_shown))
        reserves = (table.reserves(interest, years) for years in dict.fromkeys(settings.reserve_years))
        built.reserves += [rows.with_columns(labels).filter(is_shown) for rows in reserves]


def _table_of(extrapolation: Extrapolation, source: Source) -> LifeTable:
    closing, closed = extrapolation.closing, extrapolation.by_law
    table = life_table(closing.ages, closed.q[0], fractional=closed.fractional)
    if closed.paid is not None:
        table = replace(table, paid=closed.paid[0, : table.q.size])
    if "hazard" not in extrapolation.rates.columns:
        return table
    hazard, law = closing.aligned(extrapolation.rates["hazard"].to_numpy())[: table.q.size], None
    if closing.age is not None:
        hazard = np.where(table.ages < closing.age, hazard, table.assumed_hazard)
    elif source.is_gompertz and hazard[-1] > hazard[0] > 0:
        slope = float(np.log(hazard[-1] / hazard[0]) / (hazard.size - 1))
        law = Gompertz(float(np.log(hazard[0]) - slope * table.first_age), slope)
    return replace(table, own_hazard=hazard, gompertz=law)


def _warnings(
    source: Source, settings: estimates.LifeTable, cells: int, early: list[int], reliant: Mapping[str, Reliance]
) -> Iterator[str]:
    if not cells:
        yield "is left out, as its source has no rates at its ages."
    if early:
        can_blend = source.is_by_age_alone and not (settings.expected or settings.closing_table)
        other_way = ', or set closing = "standard_table"' * can_blend
        yield (
            f"is closed at age {min(early)}, where q is still below {_OLD_AGE_RATE}, so its expectancies and values "
            f"rest on that closing. Extend its ages if the source allows{other_way}."
        )
    if reliant:
        # What no closing would mend comes first.
        place, found = max(reliant.items(), key=lambda item: (not item[1].is_in_tail, item[1].size))
        others = f"Of its {cells:,} cells, {len(reliant):,} are like this. " * (len(reliant) > 1)
        axis = source.rates["axis"][0] if "axis" in source.rates.columns else "age"
        yield describe(found, axis, place, others + _remedy(source, settings, found))


def _remedy(source: Source, settings: estimates.LifeTable, found: Reliance) -> str:
    if not source.is_by_age_alone:
        return "No standard table can close it, so judge each value by its extrapolated share and its range."
    if found.is_in_tail and settings.closing_table and settings.closing_age:
        return "Remove closing_age, so that the blend starts where the deaths become few."
    if found.is_in_tail and not settings.closing_table:
        return 'To state the tail, set closing = "standard_table", and closing_table to an [[expected]] basis.'
    return (
        'No closing mends that. To build on a standard table instead, use `expected`, with adjustment = "credibility".'
    )
