"""Charts of Kaplan-Meier survival and of cumulative incidence."""

from typing import NamedTuple

import polars as pl

from pipeline.core.arrays import split
from pipeline.estimates.kaplan_meier import THIN_RISK_SET
from pipeline.report.blocks import MOST_POINTS, Axis, Chart, Series, thinned
from pipeline.report.figures import cell_name
from pipeline.report.fitted import FittedHazards
from pipeline.report.results import MOST_GROUPS, Levels, Results

_MOST_CURVES = 6
_TIME_TITLES = {"age": "Exact age (years)", "duration": "Duration (years)", "days": "Duration (days)"}


class _Curve(NamedTuple):
    levels: Levels
    rows: pl.DataFrame
    groups: list[int]
    """The groups under which it is shown."""


def _curves(results: Results, table: str, most: int) -> tuple[list[_Curve], str]:
    """Each group shows the largest stored curves that agree with it. Also, words for any that are left out."""
    by = results.group_columns(table)
    groups = split(results.table(table), by)
    stored = [_Curve(dict(zip(by, key, strict=True)), rows, []) for key, rows in groups.items()]
    largest = sorted(stored, key=lambda curve: -curve.rows.height)[:MOST_GROUPS]
    for group, levels in enumerate(results.groups):
        agreeing = [c for c in largest if all(c.levels.get(name, level) == level for name, level in levels.items())]
        for curve in agreeing[:most]:
            curve.groups.append(group)
    note = f" Of {len(stored):,} groups, the largest are shown, {most} at a time." if len(stored) > most else ""
    if any(name not in by for name in results.levels):
        note += f" Curves are stored by {', '.join(by)} only." if by else " Curves are not stored by group."
    return [curve for curve in stored if curve.groups], note


def _shown_for(results: Results, curve: _Curve) -> dict[str, list[int]]:
    return {"group": curve.groups} if len(curve.groups) < len(results.groups) else {}


def _subjects(results: Results, table: str) -> list[str]:
    by = results.group_columns(table)
    return [
        cell_name(levels, results.everyone) if set(levels) <= set(by) else results.instead_of(levels)
        for levels in results.groups
    ]


def kaplan_meier(results: Results, fitted: FittedHazards) -> Chart | None:
    """The curves with their bands, the fits over them, and the numbers at risk beneath."""
    if not results.has("kaplan_meier"):
        return None
    curves, left_out = _curves(results, "kaplan_meier", _MOST_CURVES)
    from_age, series = results.settings["kaplan_meier"]["from_age"], []
    for colour, curve in enumerate(curves):
        name, when = cell_name(curve.levels, results.everyone), _shown_for(results, curve)
        rows = thinned(curve.rows, "age", MOST_POINTS if len(curves) <= _MOST_CURVES else MOST_POINTS // 3)
        # Survival is 1 until the first death.
        first = rows.head(1).with_columns(survival=1.0, lower=1.0, upper=1.0)
        age, survival, lower, upper, at_risk = pl.concat([first, rows])["age", "survival", "lower", "upper", "at_risk"]
        series.append(Series(name, "steps", age, survival, lower, upper, colour, when, {"At risk": at_risk}))
        series.append(Series(name, "line", age, at_risk, colour=colour, when=when, beneath=True, listed=False))
        for place, (ages, values) in fitted.survival(curve.levels, curve.rows).items():
            label = results.fits[place].label
            series.append(Series(label, "dashes", ages, values, colour=None, when=when | {"fit": [place]}))
    note = f"From age {from_age:g}" if from_age is not None else "From the youngest age observed"
    note += ", with 95% log-log bands."
    if any("fit" in drawn.when for drawn in series):
        note += f" Each fit sets out from its curve at the first exit with {THIN_RISK_SET} or more at risk."
    return Chart(
        title="Kaplan-Meier survival",
        note=note + left_out,
        x=Axis(_TIME_TITLES["age"]),
        y=Axis("Surviving", "percent"),
        beneath=Axis("At risk"),
        series=series,
        subjects=_subjects(results, "kaplan_meier"),
    )


def incidence(results: Results) -> Chart | None:
    """The share that has left by each competing decrement."""
    if not results.has("incidence"):
        return None
    curves, left_out = _curves(results, "incidence", 2)
    series: list[Series] = []
    for curve in curves:
        for (decrement,), points in split(curve.rows, ["decrement"]).items():
            rows, name = thinned(points, "time", MOST_POINTS // 2), cell_name({**curve.levels, "by": decrement})
            more = {"Standard error": rows["std_error"], "At risk": rows["at_risk"]}
            when = _shown_for(results, curve)
            # A version may be older than the intervals.
            lower, upper = (rows.get_column(end, default=None) for end in ("lower", "upper"))
            series.append(Series(name, "steps", rows["time"], rows["incidence"], lower, upper, len(series), when, more))
    note = "The Aalen-Johansen probability of having left by each decrement, with the others acting."
    note += " Bands are 95% log-log intervals." * ("lower" in results.table("incidence").columns)
    if start := results.settings["decrements"]["start"]:
        note += f" Of the policies in force at {start:g}."
    return Chart(
        title="Cumulative incidence",
        note=note + left_out,
        x=Axis(_TIME_TITLES[results.table("incidence")["axis"][0]]),
        y=Axis("Policies that have left", "percent"),
        series=series,
        subjects=_subjects(results, "incidence"),
    )
