"""Life expectancies and annuity values at a few ages of each life table."""

from collections.abc import Iterator
from typing import Any

import polars as pl
from polars import col

from pipeline.report.blocks import Column, Grid
from pipeline.report.figures import cell_name, fixed
from pipeline.report.results import Results, split

_USUAL_AGES = (65, 75, 85)
_MOST_RATES = 3
_MOST_CELLS = 24


def value_grids(results: Results) -> Iterator[Grid]:
    """A table for each life table, with a row for each risk cell."""
    if not results.has("life_tables"):
        return
    by = results.own_columns("life_tables")
    for (name,), table in split(results.table("life_tables"), ["life_table"]).items():
        ages = _ages(table["age"])
        parts = [("Complete expectancy (years)", table, "complete_expectancy", fixed(2))]
        if results.has("life_values"):
            values = results.table("life_values").filter(life_table=name, timing="annual")
            parts += [
                (f"Annuity-due of 1 a year at {rate * 100:g}%", own, "annuity_value", fixed(3))
                for (rate,), own in split(values, ["interest"]).items()
            ][:_MOST_RATES]
        rows: dict[str, dict[str, Any]] = {}
        for over, frame, figure, _ in parts:
            for *levels, age, value in frame.filter(col("age").is_in(ages)).select(*by, "age", figure).iter_rows():
                cell = cell_name(dict(zip(by, levels, strict=True))).removeprefix("reserve_group ")
                rows.setdefault(cell, {"cell": cell})[f"{over} {age}"] = value
        first = table.row(0, named=True)
        projection = " ".join(str(first[key]) for key in ("projection", "year") if first[key])
        yield Grid(
            title=f"Life table {name}: expectancies" + " and annuities" * (len(parts) > 1),
            note=f"From {first['basis']}; {projection}; closed by {first['closing'].replace('_', ' ')}.",
            wide=True,
            most=_MOST_CELLS,
            rows=list(rows.values()),
            columns=[
                Column("", "cell"),
                *(Column(f"Age {age}", f"{over} {age}", form, over) for over, _, _, form in parts for age in ages),
            ],
        )


def _ages(ages: pl.Series) -> list[int]:
    """The usual ages of retirement. A table that starts young, or lacks them, gives its first age and others too."""
    known = ages.unique().sort().to_list()
    usual = [age for age in _USUAL_AGES if age in known]
    if len(usual) < 2:
        usual = [known[len(known) * quarter // 4] for quarter in (1, 2)]
    return sorted({known[0], *usual})
