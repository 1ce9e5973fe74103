"""Life expectancies and annuity values at a few ages: of each fit, and of each life table."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import split
from pipeline.fitting.schemas import ULTIMATE
from pipeline.report.blocks import Column, Grid
from pipeline.report.figures import Form, cell_name, fixed, percent, text
from pipeline.report.results import Results
from pipeline.tables.base import has_figure

_USUAL_AGES = (65, 75, 85)
_MOST_RATES = 3
_MOST_CELLS = 24
_LEAST_SHARE = 0.0005
_Measure = tuple[str, pl.DataFrame, str, Form]
"""A heading, the rows, their column, and how it is written."""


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
        is_cohort = "birth_cohort" in by
        basis = "By birth cohort" if is_cohort else "Period, with no improvement"
        if rates["year"].count():
            year = rates.select(pl.max("year")).item()
            rates, basis = rates.filter(year=year), f"{basis}, in {year}" if is_cohort else f"Period {year}"
        if "select_period" in by:
            by.remove("select_period")
            rates, basis = rates.filter(select_period=ULTIMATE), f"{basis}, on ultimate rates"
        cells = rates.select(by).unique(maintain_order=True)
        rates = rates.join(cells.head(_MOST_CELLS), by, "semi", nulls_equal=True) if by else rates
        if rates.is_empty():
            continue
        ages, end = ages_shown(rates["age"]), rates.select(pl.max("age") + 1).item()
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
        ages = ages_shown(table["age"])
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
        year = f" {first['year']}" if first["year"] and table["year"].n_unique() == 1 else ""
        closing = first["closing"].replace("_", " ")
        if has_figure(table.schema, "closing_age") and table["closing_age"].count():
            joins = table["closing_age"].unique().sort()
            closing += f" from age {joins[0]}" + f" to {joins[-1]}, by cell" * (joins.len() > 1)
        yield Grid(
            title=f"Life table {name}: expectancies" + " and annuities" * (len(measures) > 1),
            note=f"From {first['basis']}; {first['projection']}{year}; closed by {closing}."
            + " It does not follow the choice of law." * (len(results.fits) > 1),
            wide=True,
            most=_MOST_CELLS,
            rows=list(rows.values()),
            columns=[
                Column("", "cell"),
                *(Column(f"Age {age}", f"{over} {age}", form, over) for over, _, _, form in measures for age in ages),
            ],
        )
        yield from _interval_grid(f"Life table {name}", [measures[0], *_at_lowest_rate(measures[1:])], by, ages)
        # The lowest rate of interest leans most on the tail.
        for over, frame, figure, form in [measures[0], *_at_lowest_rate(measures[1:])]:
            yield from _extrapolation_grid(f"Life table {name}", over, frame, figure, form, by, ages)


def _at_lowest_rate(measures: list[_Measure]) -> list[_Measure]:
    return sorted(measures, key=lambda measure: measure[1]["interest"][0])[:1]


def _interval_grid(title: str, measures: list[_Measure], by: list[str], ages: list[int]) -> Iterator[Grid]:
    """The values' confidence intervals, if the table has any."""
    rows: dict[str, dict[str, Any]] = {}
    columns = []
    for over, frame, figure, form in measures:
        ends = [f"{figure.removesuffix('_value')}_{end}" for end in ("lower", "upper")]
        if not all(has_figure(frame.schema, name) for name in ends) or not frame[ends[0]].count():
            continue
        columns += [Column(f"Age {age}", f"{over} {age}", text, over) for age in ages]
        for *levels, age, lower, upper in frame.filter(col("age").is_in(ages)).select(*by, "age", *ends).iter_rows():
            cell = cell_name(dict(zip(by, levels, strict=True)))
            interval = None if lower is None else f"{form(lower)} to {form(np.inf if upper is None else upper)}"
            rows.setdefault(cell, {"cell": cell})[f"{over} {age}"] = interval
    if columns:
        yield Grid(
            title=f"{title}: 95% confidence intervals",
            note="They allow for chance in the deaths, and for the choice of law where AIC made it. They do not allow "
            "for mortality that no law fitted can follow, for a change in its trend, or for a closing that is wrong.",
            wide=True,
            most=_MOST_CELLS,
            rows=list(rows.values()),
            columns=[Column("", "cell"), *columns],
        )


def _extrapolation_grid(
    title: str, over: str, frame: pl.DataFrame, figure: str, form: Form, by: list[str], ages: list[int]
) -> Iterator[Grid]:
    """A value's extrapolated share and range, unless the version is without them or nothing is extrapolated."""
    share, low, high = (
        f"{figure.removesuffix('_value')}_{end}" for end in ("extrapolated_share", "min_over_laws", "max_over_laws")
    )
    if not all(has_figure(frame.schema, name) for name in (share, low, high)):
        return
    shown = frame.filter(col("age").is_in(ages)).select(*by, "age", share, low, high)
    has_range = bool(shown[low].count())
    if not has_range and not (shown[share] >= _LEAST_SHARE).any():
        return
    rows: dict[str, dict[str, Any]] = {}
    for *levels, age, part, lowest, highest in shown.iter_rows():
        cell = cell_name(dict(zip(by, levels, strict=True))).removeprefix("reserve_group ")
        spread = None if lowest is None else f"{form(lowest)} to {form(np.inf if highest is None else highest)}"
        rows.setdefault(cell, {"cell": cell}).update({f"share {age}": part, f"range {age}": spread})
    columns = [Column(f"Age {age}", f"share {age}", percent, "Share extrapolated") for age in ages]
    columns += [Column(f"Age {age}", f"range {age}", text, "Range over laws") for age in ages if has_range]
    yield Grid(
        title=f"{title}: extrapolation in the {over[0].lower()}{over[1:]}",
        note="The share falls at ages, years or cohorts that were not observed, or in the closing."
        + " The range is over the laws that fit about as well, and is no confidence interval." * has_range,
        wide=True,
        most=_MOST_CELLS,
        rows=list(rows.values()),
        columns=[Column("", "cell"), *columns],
    )


def ages_shown(ages: pl.Series) -> list[int]:
    """The usual ages of retirement. A table that starts young, or lacks them, gives its first age and others too."""
    known = ages.unique().sort().to_list()
    usual = [age for age in _USUAL_AGES if age in known]
    if len(usual) < 2:
        usual = [known[len(known) * quarter // 4] for quarter in (1, 2)]
    return sorted({known[0], *usual})
