"""The section on models: their comparison, each fit's parameters, tests and residuals, and the values that follow."""

from collections.abc import Iterator
from typing import Any

import polars as pl

from pipeline.core.arrays import split
from pipeline.core.wording import count
from pipeline.report.blocks import Axis, Block, Chart, Column, Grid, Section, Series
from pipeline.report.figures import cell_name, coefficient, fixed, law_name, p_value, significant, whole, words
from pipeline.report.results import Results
from pipeline.report.select import select_grids
from pipeline.report.surfaces import surface_charts
from pipeline.report.values import expectancy_grids, value_grids

_TESTS = {
    "chi_square": "χ², thin years joined",
    "signs": "Positive residuals",
    "serial_correlation": "Lag-one correlation",
}
_MOST_RESIDUALS = 24


def models_section(results: Results) -> Section:
    """Fitted laws, graduations and life tables."""
    blocks = [*_comparisons(results), *_fits(results), *_residuals(results), _graduations(results)]
    blocks += surface_charts(results)
    return Section("Models", [*blocks, *expectancy_grids(results), *select_grids(results), *value_grids(results)])


def _comparisons(results: Results) -> Iterator[Grid]:
    if not results.has("model_fits"):
        return
    for (name,), fits in split(results.table("model_fits"), ["model"]).items():
        model = results.model_of(name)
        fits = fits.sort("aic", nulls_last=True, maintain_order=True)
        rows = fits.with_columns(strong="selected", behind=pl.col("aic") - pl.min("aic")).to_dicts()
        for row in rows:
            row["status"] = words(row["status"]) + ", selected" * row["selected"]
            row["status"] += f": {row['reason']}" if row["reason"] else ""
        ratio = rows[0].get("variance_ratio") or 1
        scaled = f" Policies of one life die together, so AIC and BIC divide the log-likelihood by {ratio:.2f}."
        gap = f"The K-M gap is the largest distance from the Kaplan-Meier curve of all {results.lives}. "
        measures = gap * (not results.is_of_cells) + "χ² is over single years" + " or bands" * results.has_bands
        yield Grid(
            title=f"Model {name}: {model['formula']}" + ", by duration" * (model["axis"] == "duration"),
            note=f"In order of AIC, where lower is better. {measures}, however thin." + scaled * (ratio > 1),
            wide=True,
            rows=rows,
            columns=[
                Column("Law", "law", law_name),
                Column("Status", "status"),
                Column("Parameters", "parameters", whole),
                Column("Log-likelihood", "log_likelihood", fixed(1)),
                Column("AIC", "aic", fixed(1)),
                Column("Above best", "behind", fixed(1)),
                Column("Gain on Gompertz", "gain_over_gompertz", fixed(1)),
                Column("BIC", "bic", fixed(1)),
                Column("χ²", "chi_square", fixed(1)),
                Column("K-M gap", "kaplan_meier_distance", fixed(4)),
            ],
        )


def _fits(results: Results) -> Iterator[Grid]:
    if not results.fits:
        return
    terms, tests = (
        results.table(name).rows_by_key(["model", "law"], named=True) for name in ("model_parameters", "model_tests")
    )
    ends = [end for end in ("lower", "upper") if end in results.table("model_parameters").columns]
    for place, fit in enumerate(results.fits):
        yield Grid(
            title=f"Parameters: {fit.label}",
            when={"fit": [place]},
            rows=terms.get((fit.model, fit.law), []),
            columns=[
                Column("Term", "term"),
                Column("Estimate", "estimate", coefficient),
                Column("Std error", "std_error", coefficient),
                *(Column(end.title(), end, coefficient, "95% interval") for end in ends),
                Column("z", "z_value", fixed(1)),
                Column("p", "p_value", p_value),
                Column("Note", "note"),
            ],
        )
        yield Grid(
            title=f"Tests: {fit.label}",
            note="A small p speaks against the fit or, in a likelihood ratio, against the simpler law. The other tests "
            f"are by {results.model_of(fit.model)['axis']}, with years joined until each group expects five exits.",
            when={"fit": [place]},
            rows=[row | _described(row) for row in tests.get((fit.model, fit.law), [])],
            columns=[
                Column("Test", "test"),
                Column("Statistic", "statistic", str),
                Column("Degrees of freedom", "degrees_of_freedom", whole),
                Column("p", "p_value", p_value),
            ],
        )


def _described(row: dict[str, Any]) -> dict[str, str]:
    name = _TESTS.get(row["test"], words(row["test"])) + f" against {law_name(row['against'])}" * bool(row["against"])
    return {"test": name, "statistic": fixed(0 if row["test"] in ("signs", "runs") else 2)(row["statistic"])}


def _residuals(results: Results) -> Iterator[Block]:
    if not results.has("model_residuals"):
        return
    places = {(fit.model, fit.law): place for place, fit in enumerate(results.fits)}
    axes = {
        "age": Axis("Age last birthday (years)", "whole"),
        "duration": Axis("Completed years since entry", "whole"),
        "year": Axis("Calendar year", "whole"),
    }
    dimensions = split(results.table("model_residuals"), ["dimension"])
    factors = [name for (name,) in dimensions if name not in axes]
    for name, axis in axes.items():
        if (name,) in dimensions and dimensions[name,]["level"].n_unique() > 1:
            rows = dimensions[name,].with_columns(pl.col("level").cast(pl.Float64))
            yield _residual_chart(results, rows, places, name, axis, "About one in twenty should lie beyond ±2.")
    if factors:
        # A factor with terms of its own is fitted exactly, or nearly.
        is_telling = pl.col("deviance_residual").abs().max().over("model", "law", "dimension") > 0.25
        rows = pl.concat(dimensions[name,] for name in factors).filter(is_telling)
        rows = rows.with_columns(level=pl.col("dimension") + " " + pl.col("level"))
        rank = pl.col("deviance_residual").abs().rank("ordinal", descending=True).over("model", "law")
        kept = rows.filter(rank <= _MOST_RESIDUALS)
        note = "Factors that the fit matches closely are left out."
        note += f" The largest {count(_MOST_RESIDUALS, 'residual')} are shown." * (kept.height < rows.height)
        yield _residual_chart(results, kept, places, "factor", Axis("Level", "category"), note)


def _residual_chart(
    results: Results, rows: pl.DataFrame, places: dict[tuple[str, str], int], name: str, axis: Axis, note: str
) -> Chart:
    series = [
        Series(
            "Residual",
            "bars",
            fit["level"],
            fit["deviance_residual"],
            when={"fit": [places[key]]},
            more={"Actual": fit["deaths"], "Expected": fit["expected_deaths"]},
        )
        for key, fit in split(rows, ["model", "law"]).items()
        if key in places
    ]
    return Chart(
        title=f"Residuals by {name}",
        note=f"Of all {results.lives}. Positive where more exits are observed than fitted. {note}",
        when={"fit": [bars.when["fit"][0] for bars in series]},
        x=axis,
        y=Axis("Deviance residual", "residual", 0),
        series=series,
    )


def _graduations(results: Results) -> Grid | None:
    if not results.has("graduation_fits"):
        return None
    by = results.group_columns("graduation_fits")
    keys = ("graduation", *by)
    tests: dict[tuple[Any, ...], dict[str, float]] = {}
    for row in results.rows("graduation_tests"):
        figures = tests.setdefault(tuple(row[key] for key in keys), {})
        figures[f"p_{row['test']}"] = row["p_value"]
        if row["test"] == "chi_square":
            figures["tested"] = row["statistic"]
    return Grid(
        title="Whittaker-Henderson graduations",
        wide=True,
        rows=[
            row | {"group": cell_name({n: row[n] for n in by})} | tests.get(tuple(row[key] for key in keys), {})
            for row in results.rows("graduation_fits")
        ],
        columns=[
            Column("Graduation", "graduation"),
            Column("Group", "group"),
            Column("Status", "status", words),
            Column("Smoothing", "smoothing", significant(3)),
            *[Column("On second axis", "second_smoothing", significant(3))] * ("second_smoothing" not in by),
            Column("Effective parameters", "effective_parameters", fixed(1)),
            Column("Deviance", "deviance", fixed(1)),
            Column(_TESTS["chi_square"], "tested", fixed(1)),
            Column("χ²", "p_chi_square", p_value, "p of test"),
            Column("Signs", "p_signs", p_value, "p of test"),
            Column("Runs", "p_runs", p_value, "p of test"),
            Column("Correlation", "p_serial_correlation", p_value, "p of test"),
        ],
    )
