"""Life expectancies and annuity values at a few ages: of each fit, and of each life table."""

from collections.abc import Iterator
from typing import Any

import polars as pl
from polars import col

from pipeline.core.arrays import split
from pipeline.fitting.schemas import ULTIMATE
from pipeline.report.blocks import Column, Grid
from pipeline.report.figures import cell_name, fixed, percent
from pipeline.report.results import Results

_USUAL_AGES = (65, 75, 85)
_MOST_RATES = 3
_MOST_CELLS = 24


def expectancy_grids(results: Results) -> Iterator[Grid]:
    """For each fit of all deaths by age, the years lived up to the end of its stored rates, and no further."""
    if not results.is_mortality:
        return
    places = {(fit.model, fit.law): place for place, fit in enumerate(results.fits)}
    for model in results.settings["models"]:
        laws = [law for name, law in places if name == model["name"]]
        if model["axis"] != "age" or not laws:
            continue
        rates = results.table("fitted_rates").filter(col("law").is_in(laws), model=model["name"])
        if rates.is_empty():
            continue
        by = [name for name in results.group_columns("fitted_rates") if rates[name].count()]
        basis = "Period, with no improvement"
        if rates["year"].count():
            year = rates.select(pl.max("year")).item()
            rates, basis = rates.filter(year=year), f"Period {year}"
        if "select_period" in by:
            by.remove("select_period")
            rates, basis = rates.filter(select_period=ULTIMATE), f"{basis}, on ultimate rates"
        cells = rates.select(by).unique(maintain_order=True)
        rates = rates.join(cells.head(_MOST_CELLS), by, "semi", nulls_equal=True) if by else rates
        if rates.is_empty():
            continue
        ages, end = _ages(rates["age"]), rates.select(pl.max("age") + 1).item()
        note = f"{basis}; deaths uniform within each year of age. The stored rates end at {end}, so these fall short "
        note += "of complete expectancies by the years lived after it. The law is used even at ages with little data. "
        note += f"The first {_MOST_CELLS} of {cells.height:,} cells. " * (cells.height > _MOST_CELLS)
        if not results.has("life_values"):
            note += "For complete expectancies and annuity values, add [[life_tables]] to the settings, with the keys "
            note += "name, model and interest."
        rows: dict[str, dict[str, dict[str, Any]]] = {}
        for law, *levels, age, years, reaching in _temporary(rates, ["law", *by], ages).iter_rows():
            cell = cell_name(dict(zip(by, levels, strict=True)))
            row = rows.setdefault(law, {}).setdefault(cell, {"cell": cell})
            row |= {f"years {age}": years, f"reaching {age}": reaching}
        columns = [Column(f"Age {age}", f"years {age}", fixed(2), f"Years lived before {end}") for age in ages]
        columns += [Column(f"Age {age}", f"reaching {age}", percent, f"Chance of reaching {end}") for age in ages]
        for law, by_cell in rows.items():
            place = places[model["name"], law]
            yield Grid(
                title=f"Life expectancy to age {end}: {results.fits[place].label}",
                note=note,
                wide=True,
                when={"fit": [place]},
                rows=list(by_cell.values()),
                columns=[Column("", "cell"), *columns],
            )


def _temporary(rates: pl.DataFrame, keys: list[str], ages: list[int]) -> pl.DataFrame:
    """For each cell and each age, the years lived to the end of the rates, and the chance of getting there."""
    by_age = []
    for age in ages:
        later = rates.filter(col("age") >= age).sort(*keys, "age").group_by(keys, maintain_order=True)
        alive = (1 - col("qx")).cum_prod()
        years = (alive.shift(fill_value=1) * (1 - col("qx") / 2)).sum()
        by_age.append(
            later.agg(pl.first("age"), years.alias("^years"), alive.last().alias("^reaching")).filter(age=age)
        )
    return pl.concat(by_age)


def value_grids(results: Results) -> Iterator[Grid]:
    """A table for each life table, with a row for each risk cell."""
    if not results.has("life_tables"):
        return
    by = results.group_columns("life_tables")
    for (name,), table in split(results.table("life_tables"), ["life_table"]).items():
        ages = _ages(table["age"])
        measures = [("Complete expectancy (years)", table, "complete_expectancy", fixed(2))]
        if results.has("life_values"):
            values = results.table("life_values").filter(life_table=name, timing="annual")
            measures += [
                (f"Annuity-due of 1 a year at {rate * 100:g}%", at_rate, "annuity_value", fixed(3))
                for (rate,), at_rate in split(values, ["interest"]).items()
            ][:_MOST_RATES]
        rows: dict[str, dict[str, Any]] = {}
        for over, frame, figure, _ in measures:
            for *levels, age, value in frame.filter(col("age").is_in(ages)).select(*by, "age", figure).iter_rows():
                cell = cell_name(dict(zip(by, levels, strict=True))).removeprefix("reserve_group ")
                rows.setdefault(cell, {"cell": cell})[f"{over} {age}"] = value
        first = table.row(0, named=True)
        projection = " ".join(str(first[key]) for key in ("projection", "year") if first[key])
        yield Grid(
            title=f"Life table {name}: expectancies" + " and annuities" * (len(measures) > 1),
            note=f"From {first['basis']}; {projection}; closed by {first['closing'].replace('_', ' ')}."
            + " It does not follow the choice of law." * (len(results.fits) > 1),
            wide=True,
            most=_MOST_CELLS,
            rows=list(rows.values()),
            columns=[
                Column("", "cell"),
                *(Column(f"Age {age}", f"{over} {age}", form, over) for over, _, _, form in measures for age in ages),
            ],
        )


def _ages(ages: pl.Series) -> list[int]:
    """The usual ages of retirement. A table that starts young, or lacks them, gives its first age and others too."""
    known = ages.unique().sort().to_list()
    usual = [age for age in _USUAL_AGES if age in known]
    if len(usual) < 2:
        usual = [known[len(known) * quarter // 4] for quarter in (1, 2)]
    return sorted({known[0], *usual})
