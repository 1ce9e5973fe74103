"""Graduations by duration and in two dimensions: their intervals and tests, and the values of their life tables."""

from functools import partial

import numpy as np
import polars as pl

from pipeline.estimates.graduated_surfaces import graduate_cells
from pipeline.estimates.support import SPARSE, USUAL
from pipeline.life_tables.building import build_life_table
from pipeline.life_tables.forces import LogForces, forces_of_surface
from pipeline.life_tables.sources import Source
from pipeline.life_tables.table import life_table
from pipeline.life_tables.tabulation import mean_rates
from pipeline.settings.estimates import Graduation, LifeTable
from tests.calibration.harness import COVERS, FALSE_ALARMS, Experiment

TESTS = ("chi_square", "signs", "runs", "serial_correlation")
AGES, STEPS = 20, 6


def _standard(age):
    return 2e-3 + np.exp(-10.5 + 0.1 * age)


def _select(age, duration):
    return _standard(age) * (1 - 0.5 * np.exp(-(duration - 1) / 1.5))


def _improving(age, year):
    return _standard(age) * 0.9 * np.exp(-(year - 1) * (0.04 - (age - 60) / 800))


def _lapsing(_, duration):
    return 0.04 + 0.12 * np.exp(-duration / 3)


def _book(random, settings, truth, years, *, binomial=False, policies=1):
    """With several `policies`, each life has that many, and they die together."""
    second = settings.axes[-1]
    age, step = np.indices((AGES, STEPS) if len(settings.axes) == 2 else (1, 15)).reshape(2, -1) + np.array([[60], [1]])
    force, exposure = truth(age, step), np.exp(-(age - 60) / 15 - step / 8)
    exposure = np.round(exposure * years / exposure.sum())
    deaths = random.binomial(exposure.astype(int), -np.expm1(-force)) if binomial else random.poisson(exposure * force)
    figures = {"deaths": deaths, "central_exposure": exposure, "initial_exposure": exposure}
    figures["expected_deaths"] = exposure * _standard(age)
    figures = {name: values * float(policies) for name, values in figures.items()}
    figures |= {f"{name}_life_policies": values * policies for name, values in figures.items()}
    cells = pl.DataFrame({"age": age, second: step, **figures})
    found = graduate_cells(cells, settings, binomial=binomial)
    rows = found.frames[1].join(cells.select(*settings.axes, truth=force, standard=_standard(age)), settings.axes)
    if settings.expected:
        covers = (pl.col("truth") / pl.col("standard")).is_between("lower", "upper")
    else:
        covers = (1 - (-pl.col("truth")).exp()).is_between("qx_lower", "qx_upper")
    p_values = dict(found.frames[2]["test", "p_value"].rows()) if len(found.frames) > 2 else {}
    return {
        EXPECTANCY: _covers_expectancy(found, settings, truth) if settings is SELECT else None,
        "Interval, all cells": rows.select(covers.mean()).item(),
        "Interval, first policy or calendar year": rows.filter(pl.col(second) == 1).select(covers.mean()).item(),
        "Interval, last cell": rows.sort(settings.axes).select(covers.last()).item(),
        **{f"Test {name}": p_values[name] < 0.05 if p_values else None for name in TESTS},
    }


def _covers_expectancy(found, settings, truth):
    """Of a life followed from issue at 62, whose last rate holds for ever."""
    age = np.arange(62, 60 + AGES)
    cells, rows = pl.DataFrame({"age": age, "duration": age - 61}), found.frames[1].with_row_index("^row")
    logs = forces_of_surface(rows, found.errors, settings, None).at(cells, True)
    rates = mean_rates(cells, LogForces(*(array[None] for array in logs)), np.ones(1))
    source = Source(rates.with_columns(**{SPARSE: False, USUAL: True}), [], "", None)
    [table] = build_life_table(source, LifeTable(name="table", graduation=settings.name)).tables
    true = life_table(age, -np.expm1(-truth(age, np.minimum(age - 61, STEPS)))).table["complete_expectancy"][0]
    lower, upper = table["complete_expectancy_lower", "complete_expectancy_upper"].row(0)
    return lower is not None and lower <= true <= (upper or np.inf)


EXPECTANCY = "Interval, life expectancy from issue"
ROWS = dict.fromkeys(("Interval, all cells", "Interval, first policy or calendar year", "Interval, last cell"), COVERS)
ROWS |= {f"Test {name}": FALSE_ALARMS for name in TESTS}
SELECT = Graduation(name="select", axes=["age", "duration"], by=[])
TREND = Graduation(name="trend", axes=["age", "year"], expected="standard")
LAPSES = Graduation(name="lapses", axes=["duration"])


def _experiment(book, settings, truth, years, **options):
    return Experiment(
        f"{book}, {years:,} years",
        partial(_book, settings=settings, truth=truth, years=years, **options),
        ROWS | ({EXPECTANCY: COVERS} if settings is SELECT else {}),
    )


EXPERIMENTS = [
    *(_experiment("Select rates by age and duration", SELECT, _select, years) for years in (20_000, 1_000_000)),
    _experiment("A/E by age and year, two policies a life", TREND, _improving, 20_000, policies=2),
    _experiment("A/E by age and year", TREND, _improving, 1_000_000),
    *(_experiment("Lapses by duration", LAPSES, _lapsing, years, binomial=True) for years in (3_000, 300_000)),
]
