import numpy as np
import pytest
from scipy import stats

from pipeline.estimates.counts import Counts
from pipeline.estimates.kaplan_meier import RiskSet
from pipeline.reserves.adequacy import compare_group, judge_book, judge_steps
from pipeline.reserves.held import Held, HeldOnClaims
from pipeline.reserves.observed import observed_range
from pipeline.reserves.tails import extreme_tails, later_fits
from tests.support.claim_books import WEIBULL, Truth, compared_table, perks_expectancy, perks_lives


def claims(lengths, closed=True):
    lengths = np.asarray(lengths, dtype=float)
    return RiskSet.of(np.zeros(lengths.size), lengths, np.broadcast_to(closed, lengths.size))


# Of 100 claims, 20 close after one year, 30 after two, and the rest at the limit of three.
LENGTHS = np.repeat([1.0, 2, 3], [20, 30, 50])


@pytest.mark.parametrize("force", [0, 0.1])
def test_without_censoring_experience_gives_the_mean_and_its_standard_error(force):
    values = -np.expm1(-force * LENGTHS) / force if force else LENGTHS
    compared = compare_group(Held.of_table(np.zeros(1), np.ones(1)), claims(LENGTHS), Counts(), force, 3)
    book = judge_book([compared]).row(0, named=True)
    assert (book["experience_expectancy"], book["tail_share"]) == pytest.approx((values.mean(), 0))
    assert compared.steps.variance[0, 0] == pytest.approx(values.var() / 100)
    assert np.log(book["upper"] / book["ratio"]) == pytest.approx(1.96 * values.std() / 10 / values.mean(), rel=0.04)
    assert book["verdict"] == "too_short"


def test_the_shortfall_by_hand():
    # Experience gives 0.5 + 0.8 + 0.5 = 1.8 years at 0.5, and 0.5 + 50/80 = 1.125 at 1.5. The claims pay 10 and 100.
    held = HeldOnClaims(np.array([0.5, 1.5]), np.array([1.5, 1.0]), np.array([0, 1]), np.array([15.0, 100]))
    book = judge_book([compare_group(held, claims(LENGTHS), Counts(), 0, 3)]).row(0, named=True)
    assert (book["reserves"], book["shortfall"]) == pytest.approx((115, 3 + 12.5))
    # Two claims say little about the scatter of reserves.
    assert book["verdict"] == "cannot_tell"


def test_claims_that_close_together_count_once():
    once, thrice = claims(LENGTHS), claims(np.repeat(LENGTHS, 3))
    weighted = (Counts.weighted(ages, np.full(300, 3)) for ages in (np.zeros(300), np.repeat(LENGTHS, 3)))
    by_policy = RiskSet(thrice.entries, thrice.exits, thrice.deaths, *weighted)
    held = Held.of_table(np.zeros(1), np.ones(1))
    alone, together, apart = (
        compare_group(held, risk_set, others, 0, 3).steps.variance[0, 0]
        for risk_set, others in ((once, Counts()), (by_policy, Counts()), (by_policy, thrice.deaths))
    )
    assert (together, apart) == pytest.approx((alone, alone / 3))


def test_the_range_observed_stops_at_a_gap_and_where_few_are_at_risk():
    entry, exit = np.repeat([0.0, 5, 5], [50, 50, 3]), np.repeat([2.0, 7, 9], [50, 50, 3])
    assert observed_range(RiskSet.of(entry, exit, exit > 2), np.inf) == (5, 7)
    assert observed_range(RiskSet.of(entry, exit, exit < 9), 6) == (0, 2)
    assert observed_range(claims([1] * 9), np.inf) is None


def test_what_experience_has_not_seen_is_not_judged():
    risk_set = RiskSet.of(*perks_lives(np.random.default_rng(1), 5000, 70, 90))
    knots = np.array([50.0, 70, 80, 95])
    compared = compared_table(knots, perks_expectancy(knots) * [0.1, 1, 1, 1], risk_set)
    assert judge_steps([compared])["ratio"].is_null().to_list() == [True, False, False, True]
    nothing = compared_table(knots[:1], np.ones(1), risk_set)
    assert judge_book([nothing, compared])["verdict"].to_list() == ["cannot_tell"] * 3


@pytest.mark.parametrize(("expectancy", "verdict"), [(3, "too_short"), (20, "cannot_tell")])
def test_no_closures_at_all_can_be_evidence(expectancy, verdict):
    compared = compared_table(np.zeros(1), np.full(1, float(expectancy)), claims(np.full(1000, 4), closed=False))
    assert judge_book([compared])["verdict"].item() == verdict


@pytest.mark.parametrize(
    "lengths", [WEIBULL, stats.lognorm(1.5, scale=2), stats.lomax(2, scale=5), stats.gompertz(0.01, scale=4)]
)
def test_each_law_gives_back_its_own_tail(lengths):
    quantiles = lengths.ppf((np.arange(400_000) + 0.5) / 400_000)
    risk_set = claims(quantiles.clip(0, 15), quantiles < 15)
    tails = extreme_tails(later_fits(risk_set, 0, 15), np.ones(1), 0.03, 60)
    assert [tail.expectancy for tail in tails] == pytest.approx(
        [Truth(lengths, 0.03, 60).expectancy(15)] * 2, rel=0.005
    )


@pytest.mark.parametrize("noise", [0, 1 / 3])
@pytest.mark.parametrize(("factor", "verdict"), [(0.85, "too_short"), (1, "cannot_tell"), (1.15, "too_long")])
def test_weibull_claims(noise, factor, verdict):
    compared = [Truth(WEIBULL).book(np.random.default_rng(1), 30_000, noise).compared(factor)]
    book = judge_book(compared).row(0, named=True)
    assert book["verdict"] == verdict
    assert book["lower"] < factor < book["upper"]
    assert set(judge_steps(compared)["finding"].drop_nulls()) <= {verdict}


@pytest.mark.parametrize(("factor", "wrong"), [(0.9, "too_long"), (1.1, "too_short")])
def test_an_error_in_the_last_expectancy_is_not_blamed_on_the_others(factor, wrong):
    knots, risk_set = np.arange(60.0, 81, 5), RiskSet.of(*perks_lives(np.random.default_rng(1), 30_000, 60, 80))
    compared = [compared_table(knots, perks_expectancy(knots) * [1, 1, 1, 1, factor], risk_set)]
    assert wrong not in [*judge_book(compared)["verdict"], *judge_steps(compared)["finding"]]


def test_a_finding_allows_for_the_number_of_groups_and_steps():
    # The mean is 2.3 with a standard error of 0.078, so 2.08 is 2.9 of them short on the log scale.
    group = compare_group(Held.of_table(np.zeros(1), np.array([2.08])), claims(LENGTHS), Counts(), 0, 3)
    assert judge_steps([group])["finding"].to_list() == ["too_short"]
    assert judge_steps([group] * 10)["finding"].count() == 0
    assert judge_book([group] * 10)["verdict"].to_list() == ["too_short"] + ["cannot_tell"] * 10


@pytest.mark.parametrize("seed", range(12))
def test_awkward_books_give_ordered_intervals_or_none(seed):
    """Tied and whole durations, closures all at one moment, reserves of zero, and a handful of claims."""
    random = np.random.default_rng(seed)
    size = [11, 40, 400][seed % 3]
    lengths = [random.exponential(3, size), random.integers(1, 4, size), np.ones(size), random.pareto(0.3, size)][
        seed % 4
    ]
    risk_set = claims(lengths, random.random(size) < 0.8)
    start = np.sort(random.integers(0, 3, seed + 1)).astype(float)
    reserves = random.exponential(3, start.size) * (np.arange(start.size) % 4 != 3)
    held = HeldOnClaims(start, reserves, np.unique(start, return_inverse=True)[1], reserves)
    compared = [compare_group(held, risk_set, Counts(), 0.03 * (seed % 2), np.inf)]
    for rows in (judge_book(compared), judge_steps(compared)):
        lower, ratio, upper = rows["lower", "ratio", "upper"].drop_nulls().to_numpy().T
        assert np.all((lower > 0) & (lower <= ratio) & (ratio <= upper) & np.isfinite(upper))
