"""Deaths that are reported late: the delays, actual over expected, and the deaths still to come."""

from functools import partial

import numpy as np
import polars as pl
from polars import col

from pipeline.core.timeline import exact_age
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


def simulate(lives, random):
    book = late_book(random, lives, FORCE)
    dead = book.filter("known")
    delays = Delays.of((dead["reported"] - dead["death"]).to_numpy(), (AS_AT - dead["death"]).to_numpy())
    spells = book.select(
        "birth",
        start=pl.lit(START, pl.Int64),
        stop=pl.when("known").then("death").otherwise(AS_AT) + 1,
        died="known",
        amount=random.lognormal(8, 0.8, lives),
        reported_to=pl.lit(AS_AT, pl.Int64),
        cell=0,
        dated=True,
    ).with_columns(entry_age=exact_age(col("birth"), col("start")), exit_age=exact_age(col("birth"), col("stop")))
    observed = build_cube(spells, Study(), has_amounts=False, by_policy_year=False)
    reporting = Reporting(delays.reported, delays.errors(0))
    weighted = build_cube(spells, Study(), has_amounts=True, by_policy_year=False, reporting=reporting)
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
    Experiment(f"{lives:,} lives for five years; delays of 120 days on average", partial(simulate, lives), ROWS)
    for lives in (2_000, 20_000)
]
