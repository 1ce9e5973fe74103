"""Deaths that are reported late: the delays, actual over expected, and the deaths still to come."""

from functools import partial

import numpy as np
import polars as pl
from polars import col

from pipeline.core.timeline import exact_age, year_of
from pipeline.expected.ratios import summarise
from pipeline.expected.stage import with_expected
from pipeline.exposure.cube import build_cube
from pipeline.exposure.reporting import Reporting
from pipeline.exposure.unreported import beside_observed, unreported_deaths
from pipeline.settings.expected import ActualExpected
from pipeline.settings.study import Study
from pipeline.statistics.delays import Delays
from tests.calibration.harness import CAUTIOUS, COVERS, Experiment
from tests.support.late_deaths import AS_AT, START, late_book, reported_within

FORCE = 0.02
ROWS = {
    "Share reported within 30 days": COVERS,
    "Share reported within 180 days": COVERS,
    "A/E in the last year": CAUTIOUS,
    "A/E in the last year, by amounts": CAUTIOUS,
    "A/E in all years": CAUTIOUS,
    "Deaths still to come": COVERS,
}


def covers(row, truth, suffix=""):
    lower, upper = row["lower" + suffix], row["upper" + suffix]
    return lower is not None and lower <= truth <= upper


def from_spells(book, reporting):
    """The cubes of time observed and of weighted exposure."""
    spells = book.select(
        *("birth", "amount"),
        start=pl.lit(START, pl.Int64),
        stop=pl.when("known").then("death").otherwise(AS_AT) + 1,
        died="known",
        reported_to=pl.lit(AS_AT, pl.Int64),
        cell=0,
        dated=True,
    ).with_columns(entry_age=exact_age(col("birth"), col("start")), exit_age=exact_age(col("birth"), col("stop")))
    observed = build_cube(spells, Study(), has_amounts=False, by_policy_year=False)
    return observed, build_cube(spells, Study(), has_amounts=True, by_policy_year=False, reporting=reporting)


def from_days(book, reporting):
    """The same by year alone, from the lives at risk on each day. Building a large book's cubes takes too long."""
    known, amount, days = book["known"].to_numpy(), book["amount"].to_numpy(), AS_AT - START + 1
    delay, year = AS_AT - book["death"].to_numpy()[known], year_of(AS_AT - np.arange(days)) - 2015
    shares = np.pad(reporting.shares, (0, days - reporting.shares.size), constant_values=1)
    errors = np.pad(reporting.errors, (0, days - reporting.errors.size))
    keys, figures = {"year": np.arange(2015, 2020), "age": 65}, {}
    for suffix, weight in (("_amount_squared", amount**2), ("_amount", amount), ("", np.ones(amount.size))):
        deaths = np.bincount(delay, weight[known], days)
        years = (weight[~known].sum() + np.cumsum(deaths)) / 365.25
        figures[f"deaths{suffix}"] = np.bincount(year, deaths)
        figures[f"central_exposure{suffix}"] = figures[f"initial_exposure{suffix}"] = np.bincount(year, years * shares)
    observed = pl.DataFrame(keys | {"deaths": figures["deaths"], "central_exposure": np.bincount(year, years)})
    return observed, pl.DataFrame(
        keys | figures | {"central_exposure_reporting_error": np.bincount(year, years * errors)}
    )


def simulate(lives, cubes, random):
    book = late_book(random, lives, FORCE).with_columns(amount=random.lognormal(8, 0.8, lives))
    dead = book.filter("known")
    delays = Delays.of((dead["reported"] - dead["death"]).to_numpy(), (AS_AT - dead["death"]).to_numpy())
    observed, weighted = cubes(book, Reporting(delays.reported, delays.errors(0)))
    cells = with_expected(weighted.with_columns(expected_qx=-np.expm1(-FORCE)))
    last, whole = (summarise(cells, keys, ActualExpected()).row(-1, named=True) for keys in (["year"], []))
    to_come = unreported_deaths(beside_observed(observed, weighted, ["year", "age"])).row(-1, named=True)
    table = delays.table()
    shares = [
        covers(table.filter(col("delay") <= days).row(-1, named=True), reported_within(days)) for days in (30, 180)
    ]
    unknown = book.filter(~col("known"), col("death") <= AS_AT).height
    found = [*shares, covers(last, 1), covers(last, 1, "_amount"), covers(whole, 1), covers(to_come, unknown)]
    return dict(zip(ROWS, found, strict=True))


EXPERIMENTS = [
    Experiment(f"{lives:,} lives for five years; delays of 120 days on average", partial(simulate, lives, cubes), rows)
    for lives, cubes, rows in ((2_000, from_spells, ROWS), (20_000, from_days, dict.fromkeys(ROWS, COVERS)))
]
