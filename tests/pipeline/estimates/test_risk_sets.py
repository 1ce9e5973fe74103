"""Risk sets and the estimates made from them, against loops over the spells and numerical delta methods."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy import optimize, stats

from pipeline.estimates.competing import decrement_rates, incidence
from pipeline.estimates.counts import Counts
from pipeline.estimates.crude import crude_rates, crude_rates_of_cells, furthest_from_constant
from pipeline.estimates.kaplan_meier import RiskSet, kaplan_meier, thin_risk_set
from pipeline.estimates.support import sparse_age, upper_quartile_age

RANDOM = np.random.default_rng(5)
ENTRY = RANDOM.integers(0, 8, 80) / 4
EXIT = ENTRY + RANDOM.integers(1, 9, 80) / 4
CAUSE = np.where(EXIT > 3, "none", RANDOM.choice(["death", "lapse", "none"], 80))
CAUSES = {name: Counts.of(EXIT[name == CAUSE]) for name in ("death", "lapse")}


def with_policies(risk_set, policies):
    entries, exits = (Counts.weighted(each.ages, each.counts * policies) for each in (risk_set.entries, risk_set.exits))
    return replace(risk_set, weighted_entries=entries, weighted_exits=exits)


@pytest.mark.parametrize("after", [None, 0, 0.6, 1])
def test_numbers_at_risk_and_exposure_equal_a_loop(after):
    risk_set, ages = RiskSet.of(ENTRY, EXIT, CAUSE == "death", after), np.arange(0, 5, 0.125)
    entry = np.maximum(ENTRY, after or 0)
    assert risk_set.at(ages).tolist() == [((entry < age) & (age <= EXIT)).sum() for age in ages]
    assert risk_set.just_after(ages).tolist() == [((entry <= age) & (age < EXIT)).sum() for age in ages]
    before = [np.maximum(np.minimum(EXIT, age) - entry, 0).sum() for age in ages]
    assert risk_set.exposure_between(ages) == pytest.approx(np.diff(before))


@pytest.mark.parametrize("policies", [1, 3])
def test_the_error_of_incidence_is_the_delta_method_on_multinomial_exits(policies):
    risk_set = RiskSet.of(ENTRY, EXIT, CAUSE != "none")
    times = np.unique(EXIT[CAUSE != "none"])
    at_risk = np.array([((time > ENTRY) & (time <= EXIT)).sum() for time in times])
    shares = np.array([[((time == EXIT) & (name == CAUSE)).sum() for time in times] for name in CAUSES]) / at_risk

    def curves(flat):
        hazards = flat.reshape(2, -1)
        return np.cumsum(hazards * np.append(1, np.cumprod(1 - hazards.sum(axis=0)))[:-1], axis=1).ravel()

    # Only deaths come together, so only their own variance grows.
    (death, lapse), both = shares * (1 - shares) / at_risk, np.diag(-shares.prod(axis=0) / at_risk)
    covariance = np.block([[np.diag(policies * death), both], [both, np.diag(lapse)]])
    slopes = optimize.approx_fprime(shares.ravel(), curves)
    found = incidence(with_policies(risk_set, policies), CAUSES)
    assert found["incidence"].to_numpy() == pytest.approx(curves(shares))
    assert found["std_error"].to_numpy() ** 2 == pytest.approx(np.diag(slopes @ covariance @ slopes.T), rel=1e-5)


def test_policies_that_die_together_have_the_intervals_of_their_lives():
    lives = RiskSet.of(ENTRY, EXIT, CAUSE == "death")
    policies = with_policies(RiskSet.of(*(np.repeat(each, 3) for each in (ENTRY, EXIT, CAUSE == "death"))), 3)
    figures = ["survival", "std_error", "lower", "upper", "cumulative_hazard"]
    assert kaplan_meier(policies)[figures].to_numpy() == pytest.approx(kaplan_meier(lives)[figures].to_numpy())
    one, other = (decrement_rates(each, {"death": each.deaths}, 1).select("^qx.*$") for each in (lives, policies))
    assert one["qx"][-1] == 0
    assert other.to_numpy() == pytest.approx(one.to_numpy())


def test_decrement_rates_over_periods_of_two():
    # Over (0, 2], ten lives lose 1 by death at 0.5 and 2 by lapse at 1. Over (2, 4], the rest lose 1 by lapse at 4.
    exit = np.array([0.5, 1, 1, *[4] * 7])
    causes = {"death": Counts.of(exit[:1]), "lapse": Counts.of(exit[1:4])}
    found = decrement_rates(RiskSet.of(np.zeros(10), exit, np.arange(10) < 4), causes, 2)
    assert found["start", "end", "exits", "central_exposure"].rows() == [
        (0, 2, 1, 16.5),
        (0, 2, 2, 16.5),
        (2, 4, 0, 14),
        (2, 4, 1, 14),
    ]
    forces = np.array([2 / 16.5, 4 / 16.5, 0, 2 / 14])
    assert found["independent_q"].to_numpy() == pytest.approx(1 - np.exp(-forces))
    leaving = 1 - np.exp(-6 / 16.5)
    assert found["dependent_q"].to_numpy() == pytest.approx([leaving / 3, leaving * 2 / 3, 0, 1 - np.exp(-1 / 7)])
    exact = [(k / n, *stats.binomtest(k, n).proportion_ci()) for k, n in [(1, 10), (2, 9), (0, 7), (1, 7)]]
    assert found["qx", "qx_lower", "qx_upper"].to_numpy() == pytest.approx(np.array(exact))


@pytest.mark.parametrize("seed", range(12))
def test_uniform_deaths_maximises_its_likelihood_among_few_lives(seed):
    random, lives = np.random.default_rng(seed), 3 + seed
    entry = random.choice([0, 0, 0.3, 0.6], lives)
    exit = np.minimum(entry + random.choice([0.1, 0.25, 1], lives), 1)
    died = (random.random(lives) < 0.3) | (np.arange(lives) == 0)
    exposure = {"central_exposure": (exit - entry).sum(), "initial_exposure": (np.where(died, 1, exit) - entry).sum()}
    cube = pl.DataFrame({"age": 70, "deaths": died.sum(), **exposure})
    found = crude_rates(cube, RiskSet.of(70 + entry, 70 + exit, died), Counts()).filter(estimator="uniform_deaths")

    def log_likelihood(q):
        q = np.asarray(q)[..., None]
        return np.log(np.where(died, q, 1 - exit * q) / (1 - entry * q)).sum(axis=-1)

    grid = np.linspace(1e-4, 1 - 1e-9, 10_000)
    q, variance = found["qx", "variance"].row(0)
    assert q == pytest.approx(grid[np.argmax(log_likelihood(grid))], abs=1e-4)
    bend = np.diff(log_likelihood(q + np.array([-1e-5, 0, 1e-5])), 2)[0] if q < 1 else None
    assert variance == (None if bend is None else pytest.approx(-1e-10 / bend, rel=1e-3))


def test_the_crude_rates_of_cells_leave_out_those_with_no_exposure():
    exposure = {"central_exposure": [0, 0.5, 38], "initial_exposure": [0, 1, 40]}
    found = crude_rates_of_cells(pl.DataFrame({"age": [60, 61, 62], "deaths": [0, 0, 4], **exposure}, strict=False))
    assert found["age"].to_list() == [61, 61, 62, 62]
    exact = [[0, 0], [0, 0], [1 - np.exp(-4 / 38), np.exp(-8 / 38) * 4 / 38**2], [0.1, 0.1 * 0.9 / 40]]
    assert found["qx", "variance"].to_numpy() == pytest.approx(np.array(exact))
    assert found["qx_upper"][1] == pytest.approx(0.975)


@pytest.mark.parametrize(
    ("exits", "ratio", "is_notable"),
    [(19, 2, False), (20, 2, True), (100, 1.14, False), (100, 1.16, True), (100, 0.84, True), (100, 0.86, False)],
)
def test_a_gap_between_estimators_must_exceed_a_tenth_and_what_chance_gives(exits, ratio, is_notable):
    rates = pl.DataFrame({"exits": exits, "constant": 0.5 * ratio, "other": 0.5})
    assert (furthest_from_constant(rates, "exits", "constant", "other") is not None) == is_notable


def test_the_widest_gap_between_estimators_is_the_one_named():
    rates = pl.DataFrame({"exits": 100, "constant": [0.7, 0.2, 0.6], "other": 0.5})
    assert furthest_from_constant(rates, "exits", "constant", "other")["constant"] == 0.2


def spells(*rows):
    """From rows of (lives, entry, exit, died)."""
    lives, entry, exit, died = np.array(rows, dtype=float).T
    return RiskSet.of(*(np.repeat(each, lives.astype(int)) for each in (entry, exit, died > 0)))


LATER = ", so later values are unreliable. "
THIN = [
    ([(9, 60, 70, 0), (1, 60, 65, 1), (5, 66, 70, 0)], None, None),
    ([(9, 60, 70, 0), (1, 60, 65, 1)], None, None),
    ([(10, 60, 70, 0), (1, 60, 80, 1)], 60, None),
    ([(10, 60, 70, 0)], 70, "no life is observed after from_age. Lower it."),
    ([(9, 60, 70, 1)], None, "the risk set is thin, below 10 lives, at every age, so no from_age makes it reliable."),
    ([(10, 60.5, 70, 0)], 59, f"the risk set is empty just after age 59.00{LATER}Set from_age = 61 to avoid it."),
    (
        [(1, 50, 55, 1), (1, 50, 56, 1), (1, 50, 70, 0), (9, 60.25, 70, 0)],
        None,
        f"a death at age 55.00 has a thin risk set of 3{LATER}Set from_age = 61 to avoid it.",
    ),
    (
        [(1, 50, 55, 1), (1, 56, 57, 0), (10, 60.12341, 60.9, 0)],
        None,
        "the risk set is empty just after age 55.00 and a death at age 55.00 has a thin risk set of 1"
        f"{LATER}Set from_age = 60.1235 to avoid it.",
    ),
    (
        [(30, 50, 55, 0), (10, 60, 70, 0), (2, 62, 70, 0)],
        None,
        f"the risk set is empty just after age 55.00{LATER}Earlier values are sound; older lives need from_age = 60.",
    ),
    (
        [(1, 40, 45, 0), (30, 50, 55, 0), (10, 60, 70, 0)],
        None,
        f"the risk set is empty just after age 45.00{LATER}Set from_age = 50 to avoid it.",
    ),
    (
        [(30, 50, 55, 0), (2, 60, 70, 1)],
        None,
        f"the risk set is empty just after age 55.00{LATER}Earlier ones are sound, and no from_age helps.",
    ),
    (
        [(1, 50, 60, 1), (1, 50, 70, 0), (9, 60, 70, 0)],
        None,
        f"a death at age 60.00 has a thin risk set of 2{LATER}Set from_age = 60 to avoid it.",
    ),
]


@pytest.mark.parametrize(("rows", "from_age", "words"), THIN, ids=range(len(THIN)))
def test_what_is_said_of_a_thin_risk_set(rows, from_age, words):
    assert thin_risk_set(spells(*rows).after(from_age), from_age) == words


def test_it_takes_more_policies_than_lives_to_make_a_risk_set_ample():
    assert thin_risk_set(with_policies(spells((20, 60, 70, 1)), 2), None) is None
    assert "thin" in thin_risk_set(with_policies(spells((19, 60, 70, 1)), 2), None)


@pytest.mark.parametrize(
    ("deaths", "age"), [([50, 50, 1, 29], 63), ([50, 50, 0, 29], 62), ([50, 0, 0, 30], 64), ([2, 3, 1, 4], 62)]
)
def test_deaths_are_sparse_from_where_under_thirty_and_at_most_half_remain(deaths, age):
    assert sparse_age(np.arange(60, 64), np.array(deaths, dtype=float)) == age


@pytest.mark.parametrize(("exposure", "age"), [([50, 25, 25], 61), ([50, 24, 26], 62), ([76, 12, 12], 60)])
def test_the_upper_quartile_of_exposure(exposure, age):
    assert upper_quartile_age(np.arange(60, 63), np.array(exposure, dtype=float)) == age
