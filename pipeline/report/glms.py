"""Each GLM's relativities, analysis of deviance and season, and its actual over expected."""

from collections.abc import Iterator
from typing import Any

import polars as pl
from polars import col

from pipeline.core.arrays import split
from pipeline.glms.estimates import in_brief, level_text
from pipeline.glms.seasons import season_words
from pipeline.report.blocks import Axis, Block, Chart, Column, Grid, Notes, Section, Series
from pipeline.report.figures import between, fixed, interval, p_value, percent, whole, words
from pipeline.report.results import MOST_LEVELS, Results

_MOST_GLMS, _MOST_CHARTS = 8, 8
_SAMPLES = {"fitted": "Fitted", "held_out": "Held out"}


def glms_section(results: Results) -> Section:
    """A table of the GLMs, then the blocks of each one that was fitted."""
    fits = results.rows("glm_fits")
    converged = [fit for fit in fits if fit["status"] == "converged"]
    columns = [Column("GLM", "model"), Column("Basis", "basis"), Column("Formula", "formula")]
    columns += [Column("By", "weighting", words), Column(results.deaths, "deaths", whole)]
    columns += [Column("Parameters", "parameters", whole), Column("AIC against the basis", "aic", fixed(1))]
    columns += [Column("Dispersion", "dispersion", fixed(2)), Column("Not fitted, as", "reason")]
    note = f"Only the first {_MOST_GLMS} are shown below." * (len(converged) > _MOST_GLMS)
    rows = [fit | {"weighting": results.lives if fit["weighting"] == "lives" else "amounts"} for fit in fits]
    blocks = (block for fit in converged[:_MOST_GLMS] for block in _blocks(results, fit["model"]))
    return Section("GLMs", [Grid(title="Fits", columns=columns, rows=rows, note=note, wide=True), *blocks])


def _with_intervals(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [row | {"interval": interval(row["lower"], row["upper"])} for row in rows]


def _blocks(results: Results, name: str) -> Iterator[Block]:
    relativities = results.table("glm_relativities").filter(model=name)
    columns = [Column("Term", "term"), Column("Level", "level"), Column(results.deaths, "deaths", whole)]
    columns += [Column("Relativity", "relativity", fixed(3)), Column("95% CI", "interval", between(fixed(3)))]
    yield Grid(
        title=f"Relativities: {name}",
        note="A cell's force is the basis's times the intercept and one relativity of each term.",
        columns=[*columns, Column("Note", "note")],
        rows=_with_intervals(in_brief(relativities, results.table("glm_parameters").filter(model=name)).to_dicts()),
        wide=True,
    )
    for (term,), rows in relativities.drop_nulls("value").group_by("term", maintain_order=True):
        yield _curves(f"Relativity by {term}: {name}", rows)
    yield Notes(title=f"Season: {name}", items=list(map(season_words, results.rows("glm_seasons", model=name))))
    columns = [Column("Term", "term"), Column("Degrees of freedom", "degrees_of_freedom", whole)]
    yield Grid(
        title=f"Analysis of deviance: {name}",
        note="Each term is tested after all those that do not contain it.",
        columns=[*columns, Column("χ²", "statistic", fixed(1)), Column("p", "p_value", p_value)],
        rows=results.rows("glm_deviance", model=name),
    )
    yield from _comparison(results, name)


def _curves(title: str, rows: pl.DataFrame) -> Chart:
    """A term with a number. In an interaction there is a curve for each level of the rest, other than a baseline."""
    rows = rows.with_columns(col("lower", "upper").fill_null(col("relativity")))
    curves = rows.with_columns(others=pl.Series([_others(*row) for row in rows["level", "value"].rows()]))
    curves = curves.filter(col("note").ne_missing("baseline").any().over("others"))
    levels = list(split(curves, ["others"]).items())
    series = [
        Series(others or "Relativity", "line", curve["value"], curve["relativity"], curve["lower"], curve["upper"], n)
        for n, ((others,), curve) in enumerate(levels[:MOST_LEVELS])
    ]
    note = "With 95% confidence intervals." + f" Only the first {MOST_LEVELS} levels." * (len(levels) > MOST_LEVELS)
    if len(series) == 1 and levels[0][0][0]:
        # One curve has no legend.
        note = f"For {series[0].name}. {note}"
    # The number is the one variable whose part of every level is the value.
    names, parts = rows["term"][0].split(":"), rows["level"].str.split(":").list
    axis = next(
        (
            name
            for place, name in enumerate(names)
            if parts.get(place, null_on_oob=True).to_list() == list(map(level_text, rows["value"]))
        ),
        rows["term"][0],
    )
    x = Axis("Month" if axis == "season" else words(axis), "linear" if (rows["value"] % 1 != 0).any() else "whole")
    return Chart(title=title, note=note, x=x, y=Axis("Relativity", "linear", 1), series=series)


def _others(level: str, value: float) -> str:
    """A level such as `M:70`, without its value."""
    before, _, after = f":{level}:".rpartition(f":{level_text(value)}:")
    return f"{before}:{after}".strip(":")


def _comparison(results: Results, name: str) -> Iterator[Block]:
    """Amounts are shown only as ratios, since a level's total could tell what one life held."""
    compared = results.table("glm_actual_expected").filter(model=name)
    if (totals := compared.filter(dimension="all")).height > 1:
        columns = [Column("Sample", "sample", words), Column(results.deaths, "deaths", whole)]
        columns += [Column("A/E", "ratio", percent), Column("95% CI", "interval", between(percent))]
        yield Grid(
            title=f"Actual over the GLM's expected: {name}", columns=columns, rows=_with_intervals(totals.to_dicts())
        )
    # A category's levels are fitted exactly, so they show something only where cells are held out.
    informative = compared.filter(((col("ratio") - 1).abs() > 1e-6).any().over("dimension"), col("dimension") != "all")
    for rows in informative.partition_by("dimension", maintain_order=True)[:_MOST_CHARTS]:
        dimension = rows["dimension"][0]
        yield Chart(
            title=f"A/E on {name}, by {dimension}",
            note="With 95% confidence intervals.",
            x=Axis("Month" if dimension == "season" else words(dimension), "category"),
            y=Axis("Actual / expected", "percent", 1),
            series=[
                _points(rows.filter(sample=sample), label, n) for n, (sample, label) in enumerate(_SAMPLES.items())
            ],
        )


def _points(rows: pl.DataFrame, name: str, colour: int) -> Series:
    x, y, lower, upper = rows["level", "ratio", "lower", "upper"]
    return Series(name, "points", x, y, lower, upper, colour, more={"Deaths": rows["deaths"]})
