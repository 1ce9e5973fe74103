"""GLMs: relativities, a select effect, a winter peak, the tests of terms and of dispersion, and A/E when held out."""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from pipeline.estimates.support import SPARSE, USUAL
from pipeline.glms.comparison import compare
from pipeline.glms.fit import Fit
from pipeline.glms.observations import observations_of
from pipeline.life_tables.building import build_life_table
from pipeline.life_tables.forces import LogForces, with_intervals
from pipeline.life_tables.sources import Source
from pipeline.life_tables.tabulation import mean_rates
from pipeline.settings.estimates import LifeTable
from pipeline.settings.glms import Glm
from tests.calibration.harness import CAUTIOUS, COVERS, FALSE_ALARMS, Experiment

LEVEL, MALE, SELECT, HEIGHT, PEAK, TREND = 0.9, 1.4, (0.5, 0.75), 0.2, 0.04, -0.03
HELD_OUT = 0.2


def grid(**levels):
    cells = pl.DataFrame(height=1)
    for name, values in levels.items():
        cells = cells.join(pl.DataFrame({name: list(values)}), how="cross", maintain_order="left_right")
    return cells


def monthly_season():
    """The season's mean over each month, from its value in every hour of 2016 to 2019."""
    hours = np.arange("2016-01-01T00", "2020-01-01T00", dtype="datetime64[h]")
    fraction = ((hours - hours.astype("datetime64[Y]")).astype(float) + 0.5) / (24 * 365.25)
    month = hours.astype("datetime64[M]").astype(int) % 12
    return np.bincount(month, np.exp(HEIGHT * np.cos(2 * np.pi * (fraction - PEAK)))) / np.bincount(month)


def true_ratios(cells):
    select = np.array([*SELECT, 1])[cells["duration"].to_numpy() - 1]
    return LEVEL * MALE ** (cells["sex"] == "M").to_numpy() * select


COMMON = {"sex": "FM", "region": "abc", "duration": (1, 2, 3)}
MONTHS = grid(**COMMON, month=range(1, 13)).rename({"month": "^month"})
BY_MONTH = true_ratios(MONTHS) * monthly_season()[MONTHS["^month"].to_numpy() - 1]
YEARS = grid(**COMMON, year=range(2015, 2020))
BY_YEAR = true_ratios(YEARS) * np.exp(TREND * (YEARS["year"].to_numpy() - 2019))


def deaths(random, lives, kind):
    """A sample's cells. Exposure ends at death, and a life's policies die together."""
    cell, force = random.integers(MONTHS.height, size=lives), random.uniform(0.02, 0.08, lives)
    hazard = force * BY_MONTH[cell]
    if kind == "overdispersed":
        # A multiplier for each cell that doubles the variance of its deaths.
        means = np.bincount(cell, hazard, MONTHS.height)
        hazard *= random.gamma(means, 1 / means)[cell]
    time = random.exponential(size=lives) / hazard
    died, expected = time < 1, force * np.minimum(time, 1)
    figures = {"deaths": died, "expected_deaths": expected}
    if kind == "amounts":
        amount = random.lognormal(9, 1, lives)
        figures |= {"deaths_amount": died * amount, "expected_deaths_amount": expected * amount}
        figures["expected_deaths_amount_squared"] = expected * amount**2
    if kind == "policies":
        policies = random.geometric(0.6, lives)
        figures = {name: values * policies for name, values in figures.items()}
        figures["expected_deaths_life_policies"] = expected * policies**2
    return MONTHS.with_columns(**{name: np.bincount(cell, values, MONTHS.height) for name, values in figures.items()})


def lapses(random, lives, kind):
    """The basis has a shock lapse of 60% in the second policy year."""
    cell = random.integers(YEARS.height, size=lives)
    q = np.array([0.1, 0.6, 0.05])[YEARS["duration"].to_numpy() - 1][cell]
    lapsed = random.random(lives) < 1 - (1 - q) ** BY_YEAR[cell]
    figures = {"deaths": lapsed, "initial_exposure": np.ones(lives), "expected_deaths_initial": q}
    if kind == "amounts":
        amount = random.lognormal(9, 1, lives)
        figures |= {f"{name}_amount": values * amount for name, values in figures.items()}
        figures["initial_exposure_amount_squared"] = amount**2
    return YEARS.with_columns(**{name: np.bincount(cell, values, YEARS.height) for name, values in figures.items()})


def covers(lower, truth, upper):
    return lower is not None and lower <= truth <= upper


def one_book(random, *, sample, lives, kind):
    is_binomial, by_amounts = sample is lapses, kind == "amounts"
    glm = Glm(
        name="glm",
        expected="basis",
        formula="sex + region + duration + " + ("year" if is_binomial else "season"),
        weighting="amounts" if by_amounts else "lives",
        bands={"duration": [2, 3]},
        overdispersion=kind == "overdispersed",
    )

    def observed(share):
        cells = sample(random, round(lives * share), kind)
        observations = observations_of(cells, by_amounts=by_amounts, is_binomial=is_binomial)
        return cells.filter(observations.base > 0), observations[observations.base > 0]

    fit, (held, of_held) = Fit(glm, *observed(1 - HELD_OUT)), observed(HELD_OUT)
    relativities = {row[:2]: row[2:] for row in fit.estimates.relativities["term", "level", "lower", "upper"].rows()}

    def relativity(term, level, truth):
        return covers(relativities[term, level][0], truth, relativities[term, level][1])

    compared = compare(fit.glm, held, fit.layout.design(held), of_held, [], fit.scale, is_held_out=True)
    found = {
        "Intercept": relativity("Intercept", "all", LEVEL),
        "Relativity of men": relativity("sex", "M", MALE),
        "Select effect": np.mean([relativity("duration", str(n), truth) for n, truth in enumerate(SELECT, 1)]),
        "Test of region": fit.deviance_rows()[1]["p_value"] < 0.05,
        "Test of dispersion": fit.dispersion[1] < 0.05,
        "A/E held out, in all and by level": np.mean([covers(a, 1, b) for a, b in compared["lower", "upper"].rows()]),
    }
    if is_binomial:
        return found | {"Calendar trend": relativity("year", "2015", np.exp(-4 * TREND))}
    (season,) = fit.estimates.seasons
    # With no season seen, the interval is the whole year.
    peak = (
        "peak_lower" not in season or (PEAK - season["peak_lower"]) % 1 <= season["peak_upper"] - season["peak_lower"]
    )
    return found | {
        "Season's height": covers(season["height_lower"], HEIGHT, season["height_upper"]),
        "Season's peak": peak,
    }


AGES = grid(age=range(60, 111))
STANDARD = np.exp(-10.5 + 0.1 * AGES["age"].to_numpy())
SPLINE, ANNUITY = "Spline in age, at each age", "Annuity at 65 from its life table"


def curve(age):
    """Not itself a spline: from 0.6 at age 60, it levels off towards 1."""
    return np.exp(np.log(0.6) * np.exp((60 - age) / 20))


def book_by_age(random, *, lives):
    """Lives aged 60 to 94, each followed for a year. The table goes on to 110."""
    place, true = random.integers(35, size=lives), STANDARD * curve(AGES["age"].to_numpy())
    time = random.exponential(size=lives) / true[place]
    figures = {"deaths": time < 1, "expected_deaths": STANDARD[place] * np.minimum(time, 1)}
    cells = AGES.head(35).with_columns(**{name: np.bincount(place, values) for name, values in figures.items()})
    glm = Glm(name="glm", expected="basis", formula="age", splines={"age": 3})
    fit = Fit(glm, cells, observations_of(cells, by_amounts=False, is_binomial=False))
    rows = fit.estimates.relativities.filter(pl.col("note").is_null(), term="age")
    truths = curve(rows["value"].to_numpy()) / curve(fit.glm.variables[0].origin)
    found = fit.glm.log_relativities(AGES)
    logs = with_intervals(replace(found, estimate=found.estimate + np.log(STANDARD)), joint=True)
    rates = mean_rates(AGES, LogForces(*(array[None] for array in logs)), np.ones(1))
    source = Source(rates.with_columns(**{SPARSE: False, USUAL: True}), [], "", None)
    [values] = build_life_table(source, LifeTable(name="table", glm="glm", interest=[0.03])).values
    lower, upper = values.filter(age=65, timing="annual")["annuity_lower", "annuity_upper"].row(0)
    annuity = 1 + np.exp(-np.cumsum(true[5:] + np.log(1.03))).sum()
    return {
        SPLINE: np.mean(list(map(covers, rows["lower"], truths, rows["upper"]))),
        ANNUITY: covers(lower, annuity, upper),
    }


def experiment(book, sample, lives, kind="lives"):
    rows = dict.fromkeys(["Intercept", "Relativity of men", "Select effect"], COVERS)
    rows |= dict.fromkeys(["Calendar trend"] if sample is lapses else ["Season's height", "Season's peak"], COVERS)
    rows |= dict.fromkeys(["Test of region", *["Test of dispersion"] * (kind != "overdispersed")], FALSE_ALARMS)
    rows["A/E held out, in all and by level"] = CAUTIOUS
    return Experiment(book, partial(one_book, sample=sample, lives=lives, kind=kind), rows)


EXPERIMENTS = [
    experiment("By lives, 300 deaths", deaths, 7_500),
    experiment("By lives, 4,000 deaths", deaths, 100_000),
    experiment("By amounts, 300 deaths", deaths, 7_500, "amounts"),
    experiment("By amounts, 4,000 deaths", deaths, 100_000, "amounts"),
    experiment("By policy, 300 lives die", deaths, 7_500, "policies"),
    experiment("By policy, 4,000 lives die", deaths, 100_000, "policies"),
    experiment("Overdispersed, 4,000 deaths", deaths, 100_000, "overdispersed"),
    experiment("Lapses of 1,500 policies", lapses, 1_500),
    experiment("Lapses of 30,000 policies, by amounts", lapses, 30_000, "amounts"),
    *(
        Experiment(
            f"A curve by age, {lives:,} lives", partial(book_by_age, lives=lives), {SPLINE: COVERS, ANNUITY: COVERS}
        )
        for lives in (4_000, 50_000)
    ),
]
