"""Actual over expected: a table by factor, and charts by age, year, duration and factor."""

from collections.abc import Iterator
from itertools import groupby
from typing import Any

import polars as pl
from polars import col

from pipeline.core.arrays import split
from pipeline.core.wording import band_name, figure
from pipeline.expected.ratios import in_age_bands, on_initial_exposure, summarise
from pipeline.report.blocks import Axis, Block, Chart, Column, Grid, Series
from pipeline.report.figures import SEXES, between, cell_name, fixed, interval, percent, whole
from pipeline.report.results import MOST_LEVELS, Levels, Results, totals, within
from pipeline.settings.expected import ActualExpected

_GROUP = "^group"
_MOST_FACTORS = 8
_WIDTHS = 1000
"""Where cells are in bands, a band is its first age times this, plus its width or, if it is open, 0."""
_MOST_VIEWS = 60
"""Pairs of a basis and a group that are shown."""
_FEWEST_FOR_AMOUNTS = 3
"""With fewer deaths, their total amount would tell what one life held."""
_FIGURES = pl.selectors.numeric() & pl.selectors.matches(
    r"^((deaths|expected_deaths(_initial)?|(central|initial)_exposure)(_amount)?"
    r"|expected_deaths_(amount_squared|life_policies|reporting_error)|\^.*deaths.*)$"
)


def confidence(results: Results) -> str:
    """The level of the confidence intervals on actual over expected."""
    return f"{results.settings['actual_expected']['confidence'] * 100:g}%"


def _grid(results: Results, title: str, rows: list[dict[str, Any]], **block: Any) -> Grid:
    """Rows like those of `actual_expected_summary`, each with a `label`."""
    for row in rows:
        for suffix in ("", "_amount") if "ratio_amount" in row else ("",):
            row[f"interval{suffix}"] = interval(row[f"lower{suffix}"], row[f"upper{suffix}"])
    columns = [Column("", "label"), Column("Actual", "deaths", whole), Column("Expected", "expected_deaths", fixed(1))]
    for suffix, over in (("", f"By {results.lives}"), ("_amount", f"By {amounts_name(results)}")):
        columns += [
            Column("A/E", f"ratio{suffix}", percent, over),
            Column(f"{confidence(results)} CI", f"interval{suffix}", between(percent), over),
            Column("Credibility", f"credibility{suffix}", fixed(2), over),
        ]
    return Grid(title=title, columns=columns, rows=rows, wide=True, **block)


def amounts_name(results: Results) -> str:
    """What the amounts are called: a cap changes every ratio by them."""
    cap = results.study["amount_cap"]
    return f"amounts capped at {cap:,.10g}" if cap else "amounts"


def ratio_blocks(results: Results) -> Iterator[Block]:
    """Worked from the cells of `actual_expected`, just as its summary is, whatever groupings the settings store."""
    if not results.bases:
        return
    settings = ActualExpected.model_construct(**results.settings["actual_expected"])
    factors, groups = list(results.levels)[:_MOST_FACTORS], results.groups[: max(_MOST_VIEWS // len(results.bases), 1)]
    axes = {
        "age": Axis(results.age_title, "category"),
        "year": Axis("Calendar year", "whole"),
        "duration": Axis("Policy year", "whole"),
    }
    tables: dict[tuple[str, int], list[dict[str, Any]]] = {}
    charts = []
    for name, sums in _sums(results, groups, list(axes), factors, settings.age_band):
        keys = ["basis", _GROUP, *[name] * bool(name)]
        series: list[Series] = []
        for (basis, group), rows in split(summarise(sums.drop_nulls(keys), keys, settings), keys[:2]).items():
            if not name:
                label = cell_name(groups[group], results.everyone)
                tables[basis, group] = [rows.row(0, named=True) | {"label": label, "strong": True}]
                continue
            when = {"basis": [results.bases.index(basis)], "group": [group]}
            series += _series(
                results, rows, _labels(rows[name], None if results.has_bands else settings.age_band), when
            )
            if name in factors and name not in groups[group]:
                tables[basis, group] += [row | {"label": cell_name({name: row[name]})} for row in rows.to_dicts()]
        note = f"With {confidence(results)} confidence intervals."
        if len(levels := results.levels.get(name, [])) > MOST_LEVELS:
            note += f" The {MOST_LEVELS} most exposed of {len(levels):,} levels."
        elif name and sums[name].has_nulls():
            note += f" Rows with no {name} are left out."
        note += f" Only for the first {len(groups)} groups." * (len(groups) < len(results.groups))
        if name == "year" and results.has("whole_policy_years"):
            note += " A policy year counts in the calendar year in which it ends."
        title = f"A/E by {'policy year' if name == 'duration' else name}"
        axis = axes.get(name) or Axis(name[:1].upper() + name[1:], "category")
        charts.append(Chart(title=title, note=note, x=axis, y=Axis("Actual / expected", "percent", 1), series=series))
    for (basis, group), table in tables.items():
        deaths, years = outside(results, basis, groups[group])
        note = f"Left out, as the basis has no rate for them: {whole(years)} years and {figure(deaths)} "
        note = f"{note}{results.deaths.lower()}. " * bool(years) + part_years(results, groups[group])
        exposure = "initial" if results.ratios_are_binomial else "central"
        note += (
            "Expected as the files give them. " if basis in results.own_bases else f"Expected on {exposure} exposure. "
        )
        note += "Each day is weighted by the share of its deaths reported. " * results.has("reporting_delays")
        note += f"Credibility is by limited fluctuation, to a tolerance of {settings.tolerance * 100:g}%."
        if any(len(results.levels[name]) > MOST_LEVELS for name in factors):
            note += f" Only the {MOST_LEVELS} most exposed levels of a factor are listed."
        title = f"Actual against expected on {basis}" + f": {cell_name(groups[group])}" * bool(group)
        yield _grid(results, title, table, note=note, when={"basis": [results.bases.index(basis)], "group": [group]})
    yield from charts
    yield _by_amount_band(results)


def _by_amount_band(results: Results) -> Chart:
    """From the summary, since the cells of `actual_expected` are not cut by amount. It has nothing unless asked for."""
    summary, series = results.table("actual_expected_summary"), list[Series]()
    if "amount_band" not in results.study["factors"]:
        for (basis,), rows in split(summary.filter(grouping="amount_band"), ["basis"]).items():
            series += _series(results, rows, rows["amount_band"], {"basis": [results.bases.index(basis)]})
    note = f"For all {results.lives}, with {confidence(results)} confidence intervals."
    x, y = Axis("Amount", "category"), Axis("Actual / expected", "percent", 1)
    return Chart(title="A/E by amount band", note=note, x=x, y=y, series=series)


def _sums(
    results: Results, groups: list[Levels], axes: list[str], factors: list[str], width: int
) -> Iterator[tuple[str, pl.DataFrame]]:
    """Each basis and group's sums: in all, under the name "", and then by each axis that varies and each factor."""
    # The levels that are never shown are pooled as null, so one pass for each axis leaves few rows.
    shown = {name: pl.Enum(sorted(levels[:MOST_LEVELS])) for name, levels in results.levels.items()}
    kinds = shown | {"basis": pl.Enum(results.bases)}
    cells = results.table("actual_expected")
    cells = (on_initial_exposure(cells) if results.ratios_are_binomial else cells).select(
        *(col(name).cast(kind, strict=False) for name, kind in kinds.items()),
        *axes,
        *["age_width"] * results.has_bands,
        _FIGURES,
    )
    cells = in_age_bands(cells, width)
    if results.has_bands:
        cells = cells.with_columns(age=col("age") * _WIDTHS + col("age_width").fill_null(0))
    varying = [name for name in axes if cells[name].min() != cells[name].max()]
    reduced = {name: totals(cells, [*kinds, name]) for name in varying}
    by_factors = totals(reduced[varying[0]] if varying else cells, list(kinds))
    for name in ("", *varying, *factors):
        source, keys, frames = reduced.get(name, by_factors), ["basis", *[name] * bool(name)], []
        for names, run in groupby(enumerate(groups), lambda pair: list(pair[1])):
            sums = totals(source, list(dict.fromkeys([*keys, *names]))).cast({pl.selectors.enum(): pl.String})
            frames += [
                within(sums, levels).select(*keys, _FIGURES, pl.lit(group).alias(_GROUP)) for group, levels in run
            ]
        yield name, pl.concat(frames)


def _labels(levels: pl.Series, width: int | None) -> pl.Series:
    """Without a `width`, each age holds its own: see `_WIDTHS`."""
    if levels.name == "age":
        bands = [(age, width) if width else divmod(age, _WIDTHS) for age in levels]
        return pl.Series([band_name(age, years or None).replace("-", "–") for age, years in bands])
    return levels.replace(SEXES) if levels.name == "sex" else levels


def _series(results: Results, rows: pl.DataFrame, x: pl.Series, when: dict[str, list[int]]) -> Iterator[Series]:
    for colour, (suffix, name) in enumerate((("", f"By {results.lives}"), ("_amount", f"By {amounts_name(results)}"))):
        if f"ratio{suffix}" in rows.columns:
            ratio, lower, upper, actual, expected = (
                rows[column + suffix] for column in ("ratio", "lower", "upper", "deaths", "expected_deaths")
            )
            if suffix:
                are_few = rows["deaths"].is_between(1, _FEWEST_FOR_AMOUNTS, "left")
                actual, expected = actual.set(are_few, None), expected.set(are_few, None)
            yield Series(name, "points", x, ratio, lower, upper, colour, when, {"Actual": actual, "Expected": expected})


def outside(results: Results, basis: str, levels: Levels) -> tuple[float, float]:
    """A group's deaths and years that are in no ratio, as the basis has no rate for them."""
    if not results.has("outside_table"):
        return 0, 0
    cells = within(results.table("outside_table"), {"basis": basis, **levels})
    return float(cells["deaths"].sum()), float(cells["central_exposure"].sum())


def part_years(results: Results, levels: Levels) -> str:
    """A sentence on what a group's whole policy years leave out, if they leave out anything."""
    if not results.has("whole_policy_years"):
        return ""
    (exits, years), (kept_exits, kept_years) = (
        within(results.table(name), levels).select("deaths", "central_exposure").sum().row(0)
        for name in ("exposure", "whole_policy_years")
    )
    share = max(1 - kept_years / years, 0)
    if exits == kept_exits and share < 0.005:
        return ""
    return f"Parts of policy years are left out: {share:.0%} of the exposure and {exits - kept_exits:,} of the exits. "
