"""Charts of the graduations by duration, in two dimensions, and of actual over expected."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import split
from pipeline.report.blocks import Axis, Chart, Notes, Series
from pipeline.report.figures import cell_name
from pipeline.report.results import Results

_MOST_GROUPS, _MOST_LINES = 8, 4
_TITLES = {"duration": "Policy year", "year": "Calendar year"}


def surface_charts(results: Results) -> Iterator[Chart | Notes]:
    """Each group's curve; or for two axes, some lines across the surface each way."""
    if not results.has("graduated_surfaces"):
        return
    by = results.group_columns("graduated_surfaces")
    groups = split(results.table("graduated_surfaces").filter(~col("extrapolated")), ["graduation", *by])
    for (name, *levels), rows in islice(groups.items(), _MOST_GROUPS):
        settings = next(section for section in results.settings["graduations"] if section["name"] == name)
        title = f"Graduation {name}: {cell_name(dict(zip(by, levels, strict=True)), results.everyone)}"
        is_binomial = results.rows("graduation_fits", graduation=name)[0]["estimator"] == "actuarial"
        axes, basis = settings["axes"], settings["expected"]
        rows = rows.select(*axes, "deaths", "deviance_residual", **_figures(bool(basis), is_binomial))
        y = Axis(f"Actual over expected on {basis}", "percent", 1) if basis else Axis("q (log scale)", "log")
        for along in axes:
            x = Axis(_TITLES.get(along, results.age_title), "whole")
            if len(axes) == 1:
                yield _curve(rows, along, title, x, y)
            else:
                yield _lines(rows, along, next(axis for axis in axes if axis != along), title, x, y)
    if len(groups) > _MOST_GROUPS:
        others = f"{len(groups) - _MOST_GROUPS:,} more groups are in the table graduated_surfaces."
        yield Notes(title="Graduations not drawn", items=[others])


def _figures(is_ratio: bool, is_binomial: bool) -> dict[str, pl.Expr]:
    """The graduated value with its interval, and the crude one on the same scale."""
    crude_q = (col("deaths") / col("initial_exposure")).clip(0, 1)
    crude = crude_q if is_binomial else 1 - (-col("deaths") / col("central_exposure")).exp()
    if not is_ratio:
        return {"value": col("qx"), "lower": col("qx_lower"), "upper": col("qx_upper"), "crude": crude}
    force = -(-crude_q).log1p() if is_binomial else col("deaths") / col("central_exposure")
    ends = {"lower": col("lower"), "upper": col("upper")}
    return {"value": col("ratio"), **ends, "crude": force / col("hazard") * col("ratio")}


def _curve(rows: pl.DataFrame, along: str, title: str, x: Axis, y: Axis) -> Chart:
    seen = rows.drop_nulls("deviance_residual")
    return Chart(
        title=title,
        note="The band is the 95% confidence interval. Extrapolated values are not drawn.",
        x=x,
        y=y,
        beneath=Axis("Residual", "residual", 0),
        series=[
            Series("Crude", "points", seen[along], seen["crude"], more={"Exits": seen["deaths"]}),
            Series("Graduated", "line", rows[along], rows["value"], rows["lower"], rows["upper"], 1),
            Series(
                "Deviance residual",
                "bars",
                seen[along],
                seen["deviance_residual"],
                colour=None,
                beneath=True,
                listed=False,
            ),
        ],
    )


def _lines(rows: pl.DataFrame, along: str, across: str, title: str, x: Axis, y: Axis) -> Chart:
    series, name = [], _TITLES.get(across, "Age")
    for colour, place in enumerate(_places(rows, across)):
        line = rows.filter(col(across) == place)
        series.append(
            Series(f"{name} {place}", "line", line[along], line["value"], line["lower"], line["upper"], colour)
        )
    note = f"Graduated values at some {name.lower()}s, with 95% confidence intervals. Extrapolated ones are not drawn."
    return Chart(title=f"{title}, by {_TITLES.get(along, 'age').lower()}", note=note, x=x, y=y, series=series)


def _places(rows: pl.DataFrame, axis: str) -> list[int]:
    """Ages spread among the deaths; the first policy years, where selection shows; or years spread evenly."""
    values = rows[axis].to_numpy()
    if axis == "age":
        deaths = np.cumsum(np.bincount(values, rows["deaths"].to_numpy()))
        places = np.searchsorted(deaths, deaths[-1] * np.linspace(0.1, 0.9, _MOST_LINES))
    else:
        places = (np.geomspace if axis == "duration" else np.linspace)(values.min(), values.max(), _MOST_LINES).round()
    return sorted({int(place) for place in places} & set(values.tolist()))
