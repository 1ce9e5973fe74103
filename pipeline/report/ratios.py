"""Actual over expected: a table by factor, and charts by age, year, duration and factor."""

from collections.abc import Iterator
from typing import Any

import polars as pl
from polars import col

from pipeline.expected.ratios import summarise
from pipeline.exposure.cube import summed
from pipeline.report.blocks import Axis, Block, Chart, Column, Grid, Series
from pipeline.report.figures import SEXES, between, cell_name, fixed, limits, percent, whole
from pipeline.report.results import MOST_LEVELS, Results, split, within
from pipeline.settings.expected import ActualExpected

_GROUP = "^group"
_MOST_FACTORS = 8
_MOST_VIEWS = 60
"""Pairs of a basis and a group that are charted."""


def confidence(results: Results) -> str:
    """The level of the limits on actual over expected."""
    return f"{results.settings['actual_expected']['confidence'] * 100:g}%"


def _grid(results: Results, title: str, rows: list[dict[str, Any]], **block: Any) -> Grid:
    """Rows like those of `actual_expected_summary`, each with a `label`."""
    for row in rows:
        for suffix in ("", "_amount") if "ratio_amount" in row else ("",):
            row[f"limits{suffix}"] = limits(row[f"lower{suffix}"], row[f"upper{suffix}"])
    columns = [Column("", "label"), Column("Actual", "deaths", whole), Column("Expected", "expected_deaths", fixed(1))]
    for suffix, over in (("", f"By {results.lives}"), ("_amount", "By amounts")):
        columns += [
            Column("A/E", f"ratio{suffix}", percent, over),
            Column(f"{confidence(results)} limits", f"limits{suffix}", between(percent), over),
            Column("Credibility", f"credibility{suffix}", fixed(2), over),
        ]
    return Grid(title=title, columns=columns, rows=rows, wide=True, **block)


def ratio_blocks(results: Results) -> Iterator[Block]:
    """Worked from the cells of `actual_expected`, just as its summary is, whatever groupings the settings store."""
    if not results.bases:
        return
    settings = ActualExpected.model_construct(**results.settings["actual_expected"])
    cells, width = results.table("actual_expected"), settings.age_band
    cells = cells.with_columns(age=col("age") // width * width)
    factors = list(results.levels)[:_MOST_FACTORS]
    axes = {
        "age": (Axis(results.age_title, "category"), ""),
        "year": (Axis("Calendar year", "whole"), ""),
        "duration": (Axis("Policy year", "whole"), ""),
    }
    axes = {name: axis for name, axis in axes.items() if cells[name].drop_nulls().n_unique() > 1}
    # Fewer rows make each group's own sums quicker.
    cells = summed(cells.drop("expected_qx"), ["basis", *axes, *results.levels])
    groups = results.groups[: max(_MOST_VIEWS // len(results.bases), 1)]
    grouped = pl.concat(
        within(cells, levels).with_columns(pl.lit(group).alias(_GROUP)) for group, levels in enumerate(groups)
    )
    tables: dict[str, list[dict[str, Any]]] = {
        row["basis"]: [row | {"label": results.everyone, "strong": True}]
        for row in results.rows("actual_expected_summary", grouping="all")
    }
    charts = []
    for name in (*axes, *factors):
        axis, note = axes.get(name) or (Axis(name.capitalize(), "category"), "")
        own = grouped.drop_nulls(name)
        if len(levels := results.levels.get(name, [])) > MOST_LEVELS:
            own = own.filter(col(name).is_in(levels[:MOST_LEVELS]))
            note = f"The {MOST_LEVELS} most exposed of {len(levels):,} levels."
        series: list[Series] = []
        for (basis, group), rows in split(summarise(own, ["basis", _GROUP, name], settings), ["basis", _GROUP]).items():
            when = {"basis": [results.bases.index(basis)], "group": [group]}
            series += _series(results, rows, _labels(rows[name], width), when)
            if group == 0 and name in factors:
                tables[basis] += [row | {"label": cell_name({name: row[name]})} for row in rows.to_dicts()]
        title = f"A/E by {'policy year' if name == 'duration' else name}"
        note = f"With {confidence(results)} limits. {note}"
        charts.append(Chart(title=title, note=note, x=axis, y=Axis("Actual / expected", "percent", 1), series=series))
    for place, (basis, table) in enumerate(tables.items()):
        note = _outside(results, basis) + "Expected on central exposure. Credibility is by limited fluctuation."
        if any(len(results.levels[name]) > MOST_LEVELS for name in factors):
            note += f" Only the {MOST_LEVELS} most exposed levels of a factor are listed."
        yield _grid(results, f"Actual against expected on {basis}", table, note=note, when={"basis": [place]})
    yield from charts


def _labels(levels: pl.Series, width: int) -> pl.Series:
    if levels.name == "age":
        return pl.Series([f"{age}–{age + width - 1}" if width > 1 else str(age) for age in levels])
    return levels.replace(SEXES) if levels.name == "sex" else levels


def _series(results: Results, rows: pl.DataFrame, x: pl.Series, when: dict[str, list[int]]) -> Iterator[Series]:
    for colour, (suffix, name) in enumerate((("", f"By {results.lives}"), ("_amount", "By amounts"))):
        if f"ratio{suffix}" in rows.columns:
            ratio, lower, upper, actual, expected = (
                rows[figure + suffix] for figure in ("ratio", "lower", "upper", "deaths", "expected_deaths")
            )
            yield Series(name, "points", x, ratio, lower, upper, colour, when, {"Actual": actual, "Expected": expected})


def _outside(results: Results, basis: str) -> str:
    if not results.has("outside_table") or (cells := results.table("outside_table").filter(basis=basis)).is_empty():
        return ""
    deaths, years = (whole(cells[name].sum()) for name in ("deaths", "central_exposure"))
    return f"Left out, as the basis has no rate for them: {years} years and {deaths} {results.deaths.lower()}. "
