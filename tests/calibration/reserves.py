"""Verdicts on reserves, the intervals of the reserve tables, and the percentiles of a run-off."""

from functools import partial

import numpy as np
import polars as pl
from scipy import stats

from pipeline import api
from pipeline.estimates.counts import Counts
from pipeline.estimates.kaplan_meier import RiskSet
from pipeline.reserves.adequacy import compare_group, judge_book, judge_steps
from pipeline.reserves.bands import ClosedClaims
from pipeline.reserves.comparison import closures_by_step
from pipeline.reserves.hazards import Expectancies, integrated_at
from pipeline.reserves.held import HeldOnClosedClaims
from pipeline.reserves.tabulation import bootstrap_intervals, closing_probabilities
from pipeline.settings.reserves import Reserves
from tests.calibration.harness import CAUTIOUS, COVERS, FALSE_ALARMS, POWER, Band, Experiment
from tests.support.claim_books import WEIBULL, YEARS, Truth, compared_table, perks_expectancy, perks_lives

PLAIN, DISCOUNTED = Truth(WEIBULL), Truth(WEIBULL, force=0.04, limit=10)
HEAVY = Truth(stats.lognorm(1.5, scale=2), limit=100)
BOOK, STEP, GROUP = "The book is called short or long", "Any step is", "Any group is"
RATIO, STEP_RATIOS = "Held over experience, and the shortfall", "Held over experience on a step"
SHORT, LONG = "15% short throughout: called short", "15% long throughout: called long"
SHORT_RATIO = "15% short throughout: held over experience"
LAST_SHORT = "The last expectancy 10% short: the book or any step called long"


def share_covered(lower, upper, truth):
    return float(np.mean((np.asarray(lower) <= truth) & (truth <= np.asarray(upper))))


def sound(*groups):
    verdicts, steps = judge_book(groups), judge_steps(groups).drop_nulls("ratio")
    return {
        BOOK: verdicts["verdict"][0] != "cannot_tell",
        GROUP: (verdicts["verdict"][1:] != "cannot_tell").any(),
        STEP: steps["finding"].count() > 0,
        RATIO: share_covered(verdicts["lower"][:1], verdicts["upper"][:1], 1),
        STEP_RATIOS: share_covered(steps["lower"], steps["upper"], 1),
    }


def wrong(compare):
    short, long = (judge_book([compare(factor)]) for factor in (0.85, 1.15))
    return {
        SHORT: short["verdict"][0] == "too_short",
        LONG: long["verdict"][0] == "too_long",
        SHORT_RATIO: share_covered(short["lower"], short["upper"], 0.85),
    }


def claims(truth, size, noise, random, *, with_wrong=False):
    book = truth.book(random, size, noise)
    return sound(book.compared()) | (wrong(book.compared) if with_wrong else {})


def groups(random):
    return sound(*(PLAIN.book(random, 500, 1 / 3).compared() for _ in range(8)))


def table(size, oldest, random):
    knots, risk_set = np.arange(60.0, oldest + 1, 5), RiskSet.of(*perks_lives(random, size, 60, oldest))
    exact = perks_expectancy(knots)
    last_short = [compared_table(knots, np.append(exact[:-1], 0.9 * exact[-1]), risk_set)]
    called = [judge_book(last_short)["verdict"][0], *judge_steps(last_short)["finding"]]
    found = sound(compared_table(knots, exact, risk_set)) | {LAST_SHORT: "too_long" in called}
    return found | wrong(lambda factor: compared_table(knots, factor * exact, risk_set))


def closed_against_experience(size, random):
    bands = ClosedClaims.of(np.sort(WEIBULL.rvs(size, random_state=random)), None, None)
    held = HeldOnClosedClaims(*bands.knots(), np.arange(bands.thresholds.size), lengths=bands.size)
    return sound(compare_group(held, PLAIN.book(random, size).risk_set, Counts(), 0.0, np.inf))


SPANS_TAILS = Band(0.92, 1)
"""Where the data say little of the tail, the interval spans several. It is not exact, yet covers in over 98%."""


def sound_rows(interval=COVERS):
    return {BOOK: FALSE_ALARMS, STEP: FALSE_ALARMS, RATIO: interval, STEP_RATIOS: interval}


EDGES = np.array([0.0, 1, 3, 6, 10])
PERIODS = np.arange(1.0, 13)


def solved(knots, expectancy, weight=None):
    weight = np.ones(knots.size) if weight is None else weight.astype(float)
    return Expectancies(np.zeros(knots.size, np.int64), knots, expectancy, weight).repaired()


def true_bands():
    """The mean duration and expectancy of open claims in each band, whose density is the survival curve."""
    durations = (np.arange(150_000) + 0.5) / 150_000 * YEARS
    band, density = np.searchsorted(EDGES, durations) - 1, WEIBULL.sf(durations)
    means = (
        np.bincount(band, density * x) / np.bincount(band, density) for x in (durations, PLAIN.expectancy(durations))
    )
    return solved(*means)


def bootstrapped(bands, truth, random):
    estimate = solved(*bands.knots(), bands.claims)
    steps, periods = bootstrap_intervals(bands, estimate, PERIODS, 1.0, Reserves(path="-").bootstrap, random)
    reached = integrated_at(truth.start, truth.hazard, estimate.start)
    q = closing_probabilities(truth.start, truth.hazard, PERIODS, 1.0, np.inf)
    return {
        "Step hazards": share_covered(steps["hazard_lower"], steps["hazard_upper"], truth.hazard),
        "Survival to each knot": share_covered(
            steps["survival_lower"][1:], steps["survival_upper"][1:], np.exp(reached[0] - reached[1:])
        ),
        "Yearly q": share_covered(periods["qx_lower"], periods["qx_upper"], q),
    }, estimate


def open_gauntlet(size, truth, random):
    book = PLAIN.book(random, size, 1 / 3)
    found, estimate = bootstrapped(book.bands(EDGES), truth, random)
    steps = pl.DataFrame({"start": estimate.start, "hazard": estimate.hazard})
    steps = closures_by_step(steps, book.risk_set, Counts(), np.inf)
    spans = np.clip(book.duration[:, None], estimate.start, estimate.end)
    expected = (WEIBULL.logsf(estimate.start) - WEIBULL.logsf(spans)).sum(axis=0)
    steps = steps.with_columns(truth=pl.Series(expected) / pl.col("implied_closures")).drop_nulls("lower")
    return found | {
        "Actual over implied closures": share_covered(steps["lower"], steps["upper"], steps["truth"].to_numpy())
    }


def closed_gauntlet(size, random):
    bands = ClosedClaims.of(np.sort(WEIBULL.rvs(size, random_state=random)), EDGES, None)
    return bootstrapped(bands, solved(EDGES, PLAIN.expectancy(EDGES)), random)[0]


GAUNTLET_ROWS = dict.fromkeys(("Step hazards", "Survival to each knot", "Yearly q"), COVERS)
RUN_OFF_ROWS = {
    "The liability, from the 5% to the 95% point": Band(0.86, 0.94),
    "The liability, from the 0.5% to the 99.5% point": Band(0.975, 1),
    "The liability, below its median": Band(0.435, 0.565),
    "Lives left after 10 years, from the 5% to the 95% point": Band(0.86, 0.96),
    "Amount left after 10 years, from the 5% to the 95% point": Band(0.86, 0.94),
}
"""Each band is 2.6 standard errors of 400 books either side, as for 95%. Whole lives make their range cautious."""


def run_off(size, random):
    """The percentiles are of lifetimes under the fitted law, so the outcome is drawn from that, in closed form."""
    entry, exit, died = perks_lives(random, size, 75, 90)
    amount = random.lognormal(8, 1, size)
    spells = pl.DataFrame({"entry_age": entry, "exit_age": exit, "died": died, "amount": amount})
    fitted = api.fit_laws(spells, laws="gompertz", amount="amount")
    stated = fitted.run_off(interest=0.04, seed=int(random.integers(2**31)))
    level, slope = fitted.parameters["estimate"]
    # Under a falling hazard some would live for ever, but nobody outlives 120.
    growth = np.maximum(1 + slope * random.exponential(size=size) / np.exp(level + slope * exit), 1e-300)
    years = np.minimum(np.log(growth) / slope, 120 - exit)[~died]
    liability = amount[~died] @ (1 - 1.04**-years) / np.log(1.04)
    points = [stated.row(0, named=True), *stated.filter(after_years=10).to_dicts()]
    outcomes = [liability, np.sum(years > 10), amount[~died] @ (years > 10)]
    central = [row["percentile_5"] <= x <= row["percentile_95"] for row, x in zip(points, outcomes, strict=True)]
    wide = points[0]["percentile_0_5"] <= liability <= points[0]["percentile_99_5"]
    return dict(
        zip(RUN_OFF_ROWS, [central[0], wide, liability < points[0]["percentile_50"], *central[1:]], strict=True)
    )


_POWER = {SHORT: POWER, LONG: POWER, SHORT_RATIO: COVERS}
EXPERIMENTS = [
    *(
        Experiment(
            f"Verdicts: {size:,} Weibull claims, {words}",
            partial(claims, PLAIN, size, noise, with_wrong=size > 1000),
            sound_rows() | _POWER if size > 1000 else sound_rows(SPANS_TAILS),
        )
        for size in (300, 30_000)
        for noise, words in ((0, "exact reserves"), (1 / 3, "noise of CV ⅓"))
    ),
    *(
        Experiment(
            f"Verdicts: {size:,} claims, discounted, with a limit and noise",
            partial(claims, DISCOUNTED, size, 1 / 3),
            sound_rows(),
            quick=size < 1000,
        )
        for size in (500, 30_000)
    ),
    Experiment(
        "Verdicts: 30,000 lognormal claims, with noise",
        partial(claims, HEAVY, 30_000, 1 / 3, with_wrong=True),
        sound_rows() | {SHORT: POWER, SHORT_RATIO: COVERS},
    ),
    Experiment("Verdicts: 8 groups of 500 claims, with noise", groups, sound_rows(SPANS_TAILS) | {GROUP: FALSE_ALARMS}),
    Experiment("Verdicts: a table, 500 lives at 60-80", partial(table, 500, 80), sound_rows(SPANS_TAILS)),
    Experiment(
        "Verdicts: a table, 30,000 lives at 60-80",
        partial(table, 30_000, 80),
        sound_rows(SPANS_TAILS) | {LAST_SHORT: FALSE_ALARMS, SHORT: POWER, SHORT_RATIO: SPANS_TAILS},
    ),
    Experiment("Verdicts: a table, 30,000 lives at 60-105", partial(table, 30_000, 105), sound_rows() | _POWER),
    *(
        Experiment(f"Verdicts: {size:,} closed claims", partial(closed_against_experience, size), sound_rows(band))
        for size, band in ((300, SPANS_TAILS), (10_000, COVERS))
    ),
    *(
        Experiment(
            f"Gauntlet: {size:,} Weibull claims, with noise",
            partial(open_gauntlet, size, true_bands()),
            GAUNTLET_ROWS | {"Actual over implied closures": COVERS if size > 1000 else CAUTIOUS},
        )
        for size in (500, 10_000)
    ),
    *(
        Experiment(f"Gauntlet: {size:,} closed claims", partial(closed_gauntlet, size), GAUNTLET_ROWS)
        for size in (200, 3_000)
    ),
    *(Experiment(f"Run-off: {size:,} lives", partial(run_off, size), RUN_OFF_ROWS) for size in (200, 2_000)),
]
