"""The section on reserves: their expectancies, the hazards that those imply, and the two-dimensional field."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import split
from pipeline.report.blocks import Axis, Block, Chart, Column, Grid, HeatMap, Section, Series, When, thinned
from pipeline.report.figures import between, cell_name, fixed, interval, percent, significant, whole, words
from pipeline.report.results import Levels, Results, within
from pipeline.reserves.verdict_words import describe_reach, describe_size, verdict_name
from pipeline.statistics.confidence_intervals import poisson_interval
from pipeline.tables.base import has_figure

IS_REPAIRED = (col("expectancy") - col("original_expectancy")).abs() > 1e-9 * col("expectancy")
_RATIOS = ("expectancy_ratio", "expectancy_ratio_lower", "expectancy_ratio_upper")
_MOST_STEPS = 150
_MOST_KNOTS = 12
_MOST_CURVES = 6


class _Units:
    """The words for a gauntlet's scale and basis."""

    def __init__(self, results: Results) -> None:
        first = results.table("gauntlet").row(0, named=True)
        in_time, self.from_reserves = first["scale"] == "time", first["basis"] == "reserves"
        axis = results.settings["reserves"]["axis"] or ("Age or duration" if first["claims"] is None else "Duration")
        if results.has("reserve_experience"):
            axis = results.table("reserve_experience")["axis"][0]
        self.x = Axis(f"{axis.capitalize()} (years)" if in_time else "Paid to date (money)")
        self.expectancy = Axis(f"Expectancy ({'years' if in_time else 'money'})")
        hazards = results.table("gauntlet")["hazard"].to_numpy()
        rate = "per year" if in_time else "per unit paid"
        is_wide = 20 * hazards[hazards > 0].min(initial=np.inf) < hazards.max()
        self.hazard = Axis(f"Hazard ({rate}, log scale)", "log") if is_wide else Axis(f"Hazard ({rate})")
        self.basis = "Reserving basis" if self.from_reserves else "Closed claims"


def reserves_section(results: Results) -> Section:
    """Each group's blocks, under a selector."""
    if not results.has("gauntlet"):
        return Section("Reserves", [])
    units, groups = _Units(results), results.reserve_groups
    lead = "These hazards reproduce the mean excess of closed claims."
    if units.from_reserves:
        lead = (
            "These hazards express the reserving basis, not observed experience. They take the mean reserve at a knot "
            "to be the mean excess of all claims that pass it."
        )
        if results.table("gauntlet")["scale"][0] == "money":
            lead += " On the money scale open claims need not be such a sample, so this is no test of adequacy."
    settings = results.settings["reserves"]
    if force := settings["force_of_interest"]:
        lead += f" The expectancies are discounted at a force of {force:g} a year, and the hazards are net of it."
    if settings["limit"]:
        lead += f" Any claim still open at the limit, {settings['limit']:,.10g}, ends there."
    if (total := results.table("gauntlet")["end"].null_count()) > len(groups):
        lead += f" The first {len(groups)} of {total:,} groups are shown."
    blocks: list[Block] = [_verdicts(results)] if results.has("reserve_verdicts") else []
    for place, levels in enumerate(groups):
        steps, when = within(results.table("gauntlet"), levels), {"reserve": [place]}
        observed = _of(results, "reserve_experience", levels)
        blocks += [
            _expectancies(results, units, steps, _of(results, "expectancy_curves", levels), when),
            _hazards(units, steps, observed, when),
            _steps(units, levels, steps, observed, when),
            *_field(results, _of(results, "expectancy_field", levels), when),
        ]
    return Section("Reserves", blocks, lead)


def hazard_by_group(results: Results) -> Chart:
    """The first screen's chart for a reserve refresh."""
    units, groups = _Units(results), results.reserve_groups
    series = [
        _step_series(cell_name(levels, units.basis), within(results.table("gauntlet"), levels), colour)
        for colour, levels in enumerate(groups[:_MOST_CURVES])
    ]
    note = "The reserving basis, not observed experience." if units.from_reserves else "From closed claims."
    note += f" The first {_MOST_CURVES} groups." * (len(groups) > _MOST_CURVES)
    return Chart(title="Step hazards", note=note, x=units.x, y=units.hazard, series=series)


def _verdicts(results: Results) -> Grid:
    rows = results.rows("reserve_verdicts")
    book = rows[0]
    note = f"{verdict_name(book['verdict']).capitalize()}: {describe_size(book)}."
    if book["ratio"] is not None:
        note += f" This rests on {describe_reach(book)}. The intervals span several ways of valuing the tail."
    note += " A group's verdict allows for the number of groups, so needs more than its interval." * (len(rows) > 1)
    for row in rows:
        row["strong"], row["verdict"] = row is book, verdict_name(row["verdict"]).capitalize()
        row["interval"] = interval(row["lower"], row["upper"])
        row["shortfall_interval"] = interval(row["shortfall_lower"], row["shortfall_upper"])
    return Grid(
        title="Verdict against experience",
        note=note,
        wide=True,
        rows=rows,
        columns=[
            Column("Group", "reserve_group"),
            Column("Verdict", "verdict"),
            Column("Held", "expectancy", fixed(2), "Expectancy (years)"),
            Column("Experience", "experience_expectancy", fixed(2), "Expectancy (years)"),
            Column("Ratio", "ratio", percent, "Held over experience"),
            Column("95% CI", "interval", between(percent), "Held over experience"),
            Column("Reserves", "reserves", whole, "Money"),
            Column("Shortfall", "shortfall", whole, "Money"),
            Column("95% CI", "shortfall_interval", between(whole), "Money"),
            Column("In the tail", "tail_share", percent),
        ],
    )


def _of(results: Results, table: str, levels: Levels) -> pl.DataFrame:
    return within(results.table(table), levels) if results.has(table) else pl.DataFrame()


def _expectancies(results: Results, units: _Units, steps: pl.DataFrame, curves: pl.DataFrame, when: When) -> Chart:
    given, repaired = thinned(steps, "start", _MOST_STEPS), thinned(steps.filter(IS_REPAIRED), "start", _MOST_STEPS)
    series = [
        Series("Given", "points", given["start"], given["original_expectancy"]),
        Series("Repaired", "points", repaired["start"], repaired["expectancy"], colour=1),
    ]
    for number, ((name,), curve) in enumerate(split(curves, ["function"]).items() if curves.height else ()):
        curve = thinned(curve.filter(col("age") >= steps["start"][0]), "age", _MOST_STEPS // 2)
        mark: Any = ("line", "dashes", "dots")[number % 3]
        series.append(Series(words(name), mark, curve["age"], curve["expectancy"], colour=2 + number))
    note = "A repair is the least change that makes the expectancies consistent. " * bool(repaired.height)
    if curves.height and results.settings["reserves"]["force_of_interest"]:
        note += "The given expectancies are discounted, and the fitted functions are not."
    return Chart(title="Expectancies", note=note, when=when, x=units.x, y=units.expectancy, series=series)


def _ends(steps: pl.DataFrame) -> pl.Expr:
    """The last step has no end, so is drawn as long as the longest before it."""
    return col("end").fill_null(col("start") + ((steps["end"] - steps["start"]).max() or steps["expectancy"][-1]))


def _step_series(name: str, steps: pl.DataFrame, colour: int) -> Series:
    rows = pl.concat([thinned(steps, "start", _MOST_STEPS), steps.tail(1).with_columns(start=_ends(steps))])
    return Series(name, "steps", rows["start"], rows["hazard"], rows["hazard_lower"], rows["hazard_upper"], colour)


def _hazards(units: _Units, steps: pl.DataFrame, observed: pl.DataFrame, when: When) -> Chart:
    series = [_step_series(units.basis, steps, 0)]
    note = "The band gives 95% bootstrap confidence intervals. " * bool(steps["hazard_lower"].count())
    note += f"Only some of the {steps.height:,} steps are drawn. " * (steps.height > _MOST_STEPS)
    note += "A step with no exits falls off the scale. " * (units.hazard.scale == "log" and steps["zero_hazard"].any())
    if observed.height:
        rows = thinned(observed, "start", _MOST_STEPS)
        middle = rows.select((col("start") + _ends(steps)) / 2).to_series()
        closures, years = rows["closures"].to_numpy().astype(np.float64), rows["central_exposure"].to_numpy()
        # The stored intervals allow for claims that close together, but are null where no closure is implied.
        lower, upper = (
            (rows[name] * rows["implied_hazard"]).fill_null(pl.Series(bound / years))
            for name, bound in zip(("lower", "upper"), poisson_interval(closures), strict=True)
        )
        more = {"Closures": rows["closures"], "Implied": rows["implied_closures"]}
        series.append(Series("Observed", "points", middle, rows["observed_hazard"], lower, upper, 1, more=more))
        note += "Observed hazards stand at the middle of their steps, with 95% Poisson confidence intervals. "
    return Chart(
        title="Step hazard" + " beside experience" * bool(observed.height),
        note=note + "The last step runs on.",
        when=when,
        x=units.x,
        y=units.hazard,
        series=series,
    )


def _steps(units: _Units, levels: Levels, steps: pl.DataFrame, observed: pl.DataFrame, when: When) -> Grid:
    steps = steps.drop(list(levels))
    if observed.height:
        # Earlier versions lack these figures, and a `by` column may have the name of one.
        ratios = [name for name in _RATIOS if has_figure(observed.schema, name)]
        compared = observed.select("start", "closures", "actual_over_implied", "lower", "upper", "finding", *ratios)
        steps = steps.join(compared, "start", "left", maintain_order="left")
    rows = steps.with_columns(repaired=pl.when(IS_REPAIRED).then("expectancy")).to_dicts()
    subject = "Reserves look" if units.from_reserves else "Expectancy looks"
    for row in rows:
        row["interval"] = interval(row["hazard_lower"], row["hazard_upper"])
        row["ratio_interval"] = interval(row.get("lower"), row.get("upper"))
        row["held_interval"] = interval(row.get(_RATIOS[1]), row.get(_RATIOS[2]))
        row["finding"] = row.get("finding") and f"{subject} {row['finding'].replace('_', ' ')}"
    amount = whole if steps["scale"][0] == "money" and (steps["expectancy"] > 100).all() else fixed(2)
    return Grid(
        title="Steps" + f": {cell_name(levels)}" * bool(levels),
        wide=True,
        when=when,
        rows=rows,
        most=30,
        columns=[
            Column("From", "start", amount, units.x.title),
            Column("To", "end", amount, units.x.title),
            Column("Claims", "claims", whole),
            Column("Given", "original_expectancy", amount, units.expectancy.title),
            Column("Repaired", "repaired", amount, units.expectancy.title),
            Column("Hazard", "hazard", significant(3), units.basis),
            Column("95% CI", "interval", between(significant(3)), units.basis),
            Column("Survival", "survival", percent, units.basis),
            Column("Closures", "closures", whole, "Experience"),
            Column("Over implied", "actual_over_implied", percent, "Experience"),
            Column("95% CI", "ratio_interval", between(percent), "Experience"),
            Column("Ratio", _RATIOS[0], percent, "Held over experience"),
            Column("95% CI", "held_interval", between(percent), "Held over experience"),
            Column("", "finding"),
        ],
    )


def _field(results: Results, points: pl.DataFrame, when: When) -> Iterator[HeatMap]:
    if points.is_empty():
        return
    names = {axis: " + ".join(results.settings["reserves"]["field"][axis]) for axis in "xy"}
    knots = {axis: thinned(points.select(col(axis).unique().sort()), axis, _MOST_KNOTS)[axis] for axis in "xy"}
    points = points.filter(col(axis).is_in(values.implode()) for axis, values in knots.items())
    per = 10 ** round(np.log10(points["expectancy_x"].to_numpy().mean()))
    for figure, title, unit, scale in (
        ("expectancy", "Mean excess of", "Mean excess (money)", 1),
        ("hazard", "Hazard along", f"Hazard (per {per:,} paid)", per),
    ):
        for axis, name in names.items():
            yield HeatMap(
                title=f"{title} {name}",
                note=f"{unit}, among closed claims that exceed both amounts.",
                when=when,
                x=Axis(f"{names['x']} (money)", "category"),
                y=Axis(f"{names['y']} (money)", "category"),
                unit=unit,
                cells=points.select("x", "y", value=col(f"{figure}_{axis}") * scale),
            )
