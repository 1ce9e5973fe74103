"""Charts of crude rates: by age with the fitted curves, by policy year, and male over female."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from polars import col
from scipy.special import betaincinv

from pipeline.core.arrays import Floats, split
from pipeline.exposure.sums import variance_ratios
from pipeline.report.blocks import Axis, Chart, Series, When
from pipeline.report.figures import cell_name
from pipeline.report.fitted import FittedHazards, fitted_by_duration
from pipeline.report.ratios import part_years
from pipeline.report.results import Levels, Results, totals, within
from pipeline.statistics.confidence_intervals import binomial_interval, poisson_interval

HAZARD = Axis("Hazard (per year, log scale)", "log")
_MOST_GRADUATIONS = 2
_BANDS = " A band of ages is drawn at its middle, and an open group is not drawn."


def hazard_by_sex(results: Results, fitted: FittedHazards) -> Chart:
    """The first screen's chart: each sex, with the first selected law that can be laid over it."""
    groups = [levels for levels in results.groups if "sex" in levels] or [{}]
    series, law = [], ""
    for colour, levels in enumerate(groups):
        name = cell_name(levels, results.everyone)
        series.append(_crude(results, levels, "age", name, {}, colour))
        if chosen := [place for place in fitted.of(levels) if results.fits[place].selected]:
            law = results.fits[chosen[0]].label
            rates = fitted.of(levels)[chosen[0]]
            series.append(Series(f"{name}, fitted", "line", fitted.ages, rates, colour=colour, listed=False))
    return Chart(
        title="Crude hazard by age" + ", with the selected law" * bool(law),
        note="Bars are 95% Poisson confidence intervals."
        + f" Lines are the fit ({law})." * bool(law)
        + _BANDS * results.has_bands,
        x=Axis(results.age_title, "whole"),
        y=HAZARD,
        series=series if _has_deaths(results) else [],
    )


def hazard_by_age(results: Results, fitted: FittedHazards) -> Chart:
    """Each group's crude hazards, under every fit and graduation of just those lives."""
    series = []
    for group, levels in enumerate(results.groups if _has_deaths(results) else ()):
        series.append(_crude(results, levels, "age", "Crude", {"group": [group]}))
        series += [
            Series(results.fits[fit].label, "line", fitted.ages, rates, colour=1, when={"group": [group], "fit": [fit]})
            for fit, rates in fitted.of(levels).items()
        ]
        series += _graduations(results, levels, {"group": [group]})
    note = f"{results.deaths} over central exposure, with 95% Poisson confidence intervals."
    note += " Ages with none lie at the foot." + _BANDS * results.has_bands
    if any("fit" in drawn.when for drawn in series):
        note += " The fit is weighted at each age by the group's own mix of risk factors."
    if any(len(fitted.of(levels)) < len(results.fits) for levels in results.groups):
        note += " A fit has no line here if it is of one cause, by duration, or needs a mix that is not stored."
    return Chart(
        title="Crude and fitted hazard" if any(drawn.mark != "points" for drawn in series) else "Crude hazard",
        note=note,
        x=Axis(results.age_title, "whole"),
        y=HAZARD,
        series=series,
    )


def hazard_by_duration(results: Results) -> Chart | None:
    """Where the exposure is split by policy year."""
    if "duration" not in results.table("exposure").columns or not _has_deaths(results):
        return None
    # A hazard says little of exits that gather on anniversaries, so beside their rates it is drawn only for a fit.
    if results.has("whole_policy_years") and not fitted_by_duration(results):
        return None
    years = results.study["select_years"]
    series = [
        _crude(results, levels, "duration", "Crude", {"group": [group]}) for group, levels in enumerate(results.groups)
    ]
    series += [
        Series(results.fits[fit].label, "line", series[0].x, rates, colour=1, when={"group": [0], "fit": [fit]})
        for fit, rates in fitted_by_duration(results).items()
    ]
    if years:
        series = [
            replace(drawn, x=pl.Series([f"{year}" + "+" * (year > years) for year in drawn.x])) for drawn in series
        ]
    return Chart(
        title="Crude hazard by policy year",
        note="All ages together, so it also reflects ageing. Bars are 95% Poisson confidence intervals.",
        x=Axis("Policy year", "category" if years else "whole"),
        y=Axis("Hazard (per year)"),
        series=series,
    )


def whole_year_rates(results: Results) -> Iterator[Chart]:
    """Exits over initial exposure in whole policy years: by policy year, and by age under any graduation of them."""
    if (cells := _whole_years(results)) is None:
        return
    years = results.study["select_years"]
    axes = {"duration": Axis("Policy year", "whole")} if "duration" in cells.columns else {}
    if _graduations_are_binomial(results):
        axes["age"] = Axis(results.age_title, "whole")
    for by, axis in axes.items():
        series = []
        for group, levels in enumerate(results.groups):
            sums = totals(within(cells, levels).select(by, "deaths", "initial_exposure"), [by])
            exits, exposed = sums["deaths"].to_numpy().astype(np.float64), sums["initial_exposure"].to_numpy()
            lower, upper = (end / exposed for end in binomial_interval(exits, exposed))
            when, more = {"group": [group]}, {results.deaths: exits, "Initial exposure (years)": exposed}
            series.append(Series("Crude", "points", sums[by], exits / exposed, lower, upper, 0, when, more))
            series += _graduated_q(results, cells, levels, when) if by == "age" else []
        note = f"{results.deaths} over initial exposure, with 95% binomial confidence intervals. "
        note += f"Year {years + 1} holds all later ones. " if years and by == "duration" else ""
        title = f"Rate of {results.study['decrement']} by {'age' if by == 'age' else 'policy year'}"
        yield Chart(title=title, note=(note + part_years(results, {})).strip(), x=axis, y=Axis("q"), series=series)


def _whole_years(results: Results) -> pl.DataFrame | None:
    """The cells of exits other than death are taken to hold whole policy years."""
    if results.is_of_cells and not results.is_mortality:
        return results.table("exposure").filter(col("initial_exposure") > 0)
    return results.table("whole_policy_years") if results.has("whole_policy_years") else None


def _graduations_are_binomial(results: Results) -> bool:
    """Of those of rates by age."""
    names = {section["name"] for section in _by_age(results)}
    fits = results.rows("graduation_fits")
    return any(row.get("estimator") == "actuarial" for row in fits if row["graduation"] in names)


def _by_age(results: Results) -> list[dict[str, Any]]:
    """The settings of the graduations of rates by age alone, which are all that an older version has."""
    sections = results.settings["graduations"]
    return [each for each in sections if each.get("axes", ["age"]) == ["age"] and not each.get("expected")]


def _graduated_q(results: Results, cells: pl.DataFrame, levels: Levels, when: When) -> list[Series]:
    """Each graduation of just this group, or of its parts weighted by their initial exposure."""
    cells, series = within(cells, levels), []
    sections = [section for section in _by_age(results) if set(section["by"]) >= set(levels)]
    for number, section in enumerate(sections[:_MOST_GRADUATIONS]):
        keys = [*section["by"], "age"]
        rates = within(results.table("graduated_rates"), {"graduation": section["name"]}).select(*keys, "qx")
        parts = totals(cells.select(*keys, "initial_exposure"), keys).join(rates, keys, "left", nulls_equal=True)
        parts = parts.filter(~col("qx").is_null().any().over("age"))
        sums = totals(parts.select("age", "initial_exposure", deaths=col("qx") * col("initial_exposure")), ["age"])
        name, q = f"Graduation {section['name']}", sums["deaths"] / sums["initial_exposure"]
        series += [Series(name, "dashes", sums["age"], q, colour=2 + number, when=when)] * bool(sums.height)
    return series


def sex_ratio(results: Results, fitted: FittedHazards) -> Chart | None:
    """Within each group. Under a group that is one sex, it is of all lives."""
    if len(results.levels.get("sex", ())) < 2:
        return None
    whole = [group for group, levels in enumerate(results.groups) if set(levels) <= {"sex"}]
    series = _sex_ratios(results, fitted, {}, {"group": whole})
    for group, levels in enumerate(results.groups):
        series += [] if group in whole else _sex_ratios(results, fitted, levels, {"group": [group]})
    return Chart(
        title="Male over female hazard",
        note=f"With exact 95% confidence intervals, at ages where both sexes have {results.deaths.lower()}.",
        x=Axis(results.age_title, "whole"),
        y=Axis("Ratio (log scale)", "log", 1),
        series=series,
        subjects=[cell_name(levels | {"sex": None}, results.everyone) for levels in map(dict, results.groups)],
    )


def hazard_ratios(men: pl.DataFrame, women: pl.DataFrame) -> tuple[list[pl.DataFrame], Floats, Floats, Floats]:
    """The rows of the ages that both have, and the ratios there with their exact confidence intervals.

    Given an age's deaths, the men's share of them is binomial.
    """
    both = [one.join(other, "age", "semi", maintain_order="left") for one, other in ((men, women), (women, men))]
    # Deaths by policy are scaled to the independent ones that would be as variable.
    male, female = (sums["deaths"].to_numpy() / variance_ratios(sums) for sums in both)
    years = [sums["central_exposure"].to_numpy() / variance_ratios(sums) for sums in both]
    shares = male / (male + female), betaincinv(male, female + 1, 0.025), betaincinv(male + 1, female, 0.975)
    ratio, lower, upper = (share / (1 - share) * years[1] / years[0] for share in shares)
    return both, ratio, lower, upper


def _sex_ratios(results: Results, fitted: FittedHazards, levels: Levels, when: When) -> list[Series]:
    sexes = [{**levels, "sex": sex} for sex in "MF"]
    men, women = (results.experience(sex, "age").filter(col("deaths") > 0) for sex in sexes)
    (men, women), ratio, lower, upper = hazard_ratios(men, women)
    if men.is_empty():
        return []
    counts = {f"{results.deaths}, male": men["deaths"], f"{results.deaths}, female": women["deaths"]}
    series = [Series("Crude", "points", men["age"], ratio, lower, upper, when=when, more=counts)]
    of_men, of_women = map(fitted.of, sexes)
    for fit in sorted(of_men.keys() & of_women.keys()):
        with np.errstate(all="ignore"):
            line = of_men[fit] / of_women[fit]
        series.append(Series(results.fits[fit].label, "line", fitted.ages, line, colour=1, when={**when, "fit": [fit]}))
    return series


def _has_deaths(results: Results) -> bool:
    return bool(results.table("exposure")["deaths"].sum())


def _crude(results: Results, levels: Levels, by: str, name: str, when: When, colour: int = 0) -> Series:
    sums = results.experience(levels, by).filter(col("central_exposure") > 0)
    deaths, years = sums["deaths"].to_numpy().astype(np.float64), sums["central_exposure"].to_numpy()
    lower, upper = poisson_interval(deaths, ratios=variance_ratios(sums))
    more = {results.deaths: deaths, "Exposure (years)": years}
    return Series(name, "points", sums[by], deaths / years, lower / years, upper / years, colour, when, more)


def _graduations(results: Results, levels: Levels, when: When) -> list[Series]:
    if not results.has("graduated_rates") or _graduations_are_binomial(results):
        return []
    curves = split(within(results.table("graduated_rates"), levels), ["graduation"])
    names = [section["name"] for section in results.settings["graduations"] if set(section["by"]) >= set(levels)]
    series = []
    for number, name in enumerate([name for name in names if (name,) in curves][:_MOST_GRADUATIONS]):
        cells = curves[name,].filter(col("central_exposure") > 0)
        sums = totals(cells.select("age", "central_exposure", deaths=col("hazard") * col("central_exposure")), ["age"])
        # If some of the group failed to graduate, the rest would not represent it.
        if np.isclose(float(sums["central_exposure"].sum()), _exposure_at(results, levels, sums["age"])):
            hazard = sums["deaths"] / sums["central_exposure"]
            series.append(Series(f"Graduation {name}", "dashes", sums["age"], hazard, colour=2 + number, when=when))
    return series


def _exposure_at(results: Results, levels: Levels, ages: pl.Series) -> float:
    by_age = within(results.by_single_age, levels) if results.has_bands else results.experience(levels, "age")
    cells = by_age.filter(col("age").is_in(ages.implode()))
    return float(cells["central_exposure"].sum())
