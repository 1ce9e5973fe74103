"""The parts of the verdict on reserves, against textbook regressions, numerical delta methods and sums by hand."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

from pipeline.estimates.counts import Counts
from pipeline.estimates.kaplan_meier import RiskSet
from pipeline.reserves.adequacy import Compared, Totals, judge_book, judge_steps
from pipeline.reserves.held import Held, HeldOnClaims, HeldOnClosedClaims
from pipeline.reserves.observed import Observed, observed_range
from pipeline.reserves.tails import Fit, Tail, later_fits


def totals(held, experience, variance=0.0, held_variance=0.0, freedom=np.inf, one_closure=0.0):
    """One set of ten claims, with three quarters of its best experience within the range observed."""
    by_tail = (np.broadcast_to(each, 4).astype(float)[:, None] for each in (experience, variance, one_closure))
    return Totals(*np.array([[10, held, held_variance, freedom, 0.75 * np.ravel(experience)[0]]]).T, *by_tail)


def test_the_interval_of_a_ratio_adds_both_errors_and_spans_every_tail():
    row = totals(90, [100, 80, 125, 100], 16, held_variance=9, freedom=5, one_closure=2).judged(0.05).row(0, named=True)
    z, t = stats.norm.ppf(0.975), stats.t.ppf(0.975, 5)
    lower, upper = (np.hypot(t * 3 / 90, z * np.hypot(4, 2 * z) / experience) for experience in (125, 80))
    figures = (9, 10, 0.9, 90 / 125 * np.exp(-lower), 90 / 80 * np.exp(upper), 0.25, None)
    assert tuple(row.values()) == pytest.approx(figures)


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("beyond", [0.99, 1.01])
def test_a_book_is_judged_at_5_percent_and_its_groups_and_steps_at_1_percent_between_them(sign, beyond):
    def group(level):
        sums = totals(100 * np.exp(sign * beyond * 0.02 * stats.norm.isf(level / 2)), 100, variance=4)
        return Compared(sums, sums, None)

    finding = None if beyond < 1 else "too_long" if sign > 0 else "too_short"
    nothing, verdict = Compared(Totals.of_nothing(2), Totals.of_nothing(1), None), finding or "cannot_tell"
    assert judge_book([group(0.05)])["verdict"].to_list() == [verdict]
    for count in (1, 2):
        groups = [group(0.01 / count)] * count + [nothing]
        assert judge_steps(groups)["finding"].to_list() == [finding] * count + [None, None]
        assert judge_book(groups)["verdict"].to_list()[1:] == [verdict] * count + ["cannot_tell"]


def test_a_book_adds_its_groups_in_money():
    first, second = totals(90, 100, variance=9), totals(45, 80, variance=16)
    rows = judge_book([Compared(first, first, 90.0, 30, 1.0, 5.0), Compared(second, second, 45.5, 12, 0.5, 4.0)])
    spread = np.exp(stats.norm.ppf(0.975) * 5 / 180)
    figures = rows["reserves", "reserves_left_out", "shortfall", "shortfall_lower", "shortfall_upper"]
    assert figures.row(0) == pytest.approx((135, 0.5, 45, 180 / spread - 135, 180 * spread - 135))
    assert rows["closures", "start", "end", "reserves_left_out"].rows() == [
        (42, 0.5, 5, 0.5),
        (30, 1, 5, 0),
        (12, 0.5, 4, 0.5),
    ]


TABLE = Held.of_table(np.array([60.0, 70, 80]), np.array([20.0, 12, 6]))


@pytest.mark.parametrize(
    ("span", "kept"),
    [
        ((60, 80), {60: 20, 70: 12}),
        ((60.39, 81), {60.39: 19.688, 70: 12, 80: 6}),
        ((60.41, 81), {70: 12, 80: 6}),
        ((80.029, 90), {80.029: 6}),
        ((80.031, 90), {}),
    ],
)
def test_a_knot_just_before_the_range_observed_moves_up_to_it(span, kept):
    within = TABLE.within(*span)
    assert dict(zip(within.start, within.expectancy, strict=True)) == pytest.approx(kept)


def test_a_table_gives_a_tail_between_and_beyond_its_knots_and_falls_to_nothing_at_a_limit():
    line = Held.of_table(np.array([0.0, 2, 4]), np.array([5.0, 4, 3]))
    found = [line.tail(*case).expectancy for case in [(0, np.inf), (3, np.inf), (7, np.inf), (7, 10), (10, 10)]]
    assert found == pytest.approx([5, 3.5, 3, 1.5, 0])
    assert np.transpose(line.noise(np.ones(3), np.ones(3))).tolist() == [[0, np.inf]] * 4


def test_amounts_in_force_are_valued_on_the_step_that_holds_them():
    in_force = np.array([55.0, 60, 65, 70, 90]), np.array([7.0, 1, 10, 100, 1000])
    assert Held.of_table(TABLE.start, TABLE.expectancy, in_force).money.tolist() == [20 + 160, 1200, 6000]


@pytest.mark.parametrize(("claims", "nearest"), [(3, 3), (50, 30), (1000, 125)])
@pytest.mark.parametrize("age", [6.3, 20])
def test_the_tail_of_open_claims_is_a_regression_on_the_nearest_with_a_robust_error(claims, nearest, age):
    random = np.random.default_rng(claims)
    start = np.sort(random.uniform(0, 10, claims))
    held = HeldOnClaims(start, 4 + start / 2 + random.normal(size=claims), np.zeros(claims, int))
    near = np.argsort(np.abs(start - age))[:nearest]
    design, at = np.vander(start[near], 2), np.array([np.clip(age, start[near].min(), start[near].max()), 1])
    bread = np.linalg.inv(design.T @ design)
    line = bread @ design.T @ held.expectancy[near]
    meat = design.T * (held.expectancy[near] - design @ line) ** 2 @ design * nearest / (nearest - 2)
    assert held.tail(age, np.inf) == pytest.approx((at @ line, 0, at @ bread @ meat @ bread @ at))
    assert held.tail(age, age + 0.5).expectancy == pytest.approx(0.5)


def test_the_noise_of_open_claims_is_their_scatter_about_a_multiple_of_experience():
    held = HeldOnClaims(np.arange(5.0), np.array([3.0, 1, 6, 4, 6]), np.array([0, 0, 1, 1, 1]))
    # The multiple is 2, which leaves 1, -1, 2, 0 and -2.
    variances, freedom = held.noise(np.array([1.0, 1, 2, 2, 4]), np.array([2.0, 3, 5]))
    assert (variances.tolist(), freedom.tolist()) == ([2.5, 10, 0, 100], [1, 2, 1, 4])
    assert held.within(1, 3).start.tolist() == [1, 2]
    assert np.array(held.within(2, 3).noise(np.array([2.0]), np.array([1.0, 3]))).tolist() == [[0, 16, 144], [1, 1, 1]]


def test_the_noise_of_closed_claims_is_the_error_of_their_mean_excesses():
    lengths, knots = np.array([1.0, 2, 2, 4, 7, 11]), np.array([0.0, 2, 5])
    held = HeldOnClosedClaims(knots, np.ones(3), np.arange(3), lengths=lengths)
    variances, freedom = held.noise(np.ones(3), np.array([3.0, 2, 0]))
    every, later, last = (stats.sem(lengths[lengths > knot]) ** 2 for knot in knots)
    # The two means share the later claims.
    shared = ((lengths[3:] - lengths.mean()) @ (lengths[3:] - lengths[3:].mean())) / np.sqrt(30 * 6)
    assert variances == pytest.approx([every, later, last, 9 * every + 4 * later + 12 * shared])
    assert freedom.tolist() == [5, 2, 1, 5]


@pytest.mark.parametrize(("force", "tail"), [(0, Tail(0.0)), (0.07, Tail(3.0, variance=0.2))])
def test_the_variance_of_experience_is_greenwoods_through_the_delta_method(force, tail):
    random = np.random.default_rng(3)
    entry = random.choice([1.0, 1, 2.1], 60)
    exit = np.minimum(entry + random.exponential(5, 60), 6)
    observed = Observed(RiskSet.of(entry, exit, exit < 6), Counts(), 1, 6, force, np.inf)
    times, ages = np.sort(exit[exit < 6]), np.array([1, 2.6, 4.3])
    at_risk = ((entry < times[:, None]) & (times[:, None] <= exit)).sum(axis=1)

    def expectancy(age, log_steps):
        edges, alive = np.append(age, [*times[times > age], 6]) - age, np.exp(np.cumsum([0, *log_steps[times > age]]))
        years = -np.diff(np.exp(-force * edges)) / force if force else np.diff(edges)
        reaching = alive[-1] * np.exp(-force * edges[-1])
        return np.array([alive @ years + reaching * tail.expectancy, reaching])

    def sums(log_steps):
        first, second, third = (expectancy(age, log_steps) for age in ages)
        return np.array([first + third, second])

    steps = np.log1p(-1 / at_risk)
    slopes = optimize.approx_fprime(steps, lambda steps: sums(steps)[:, 0])
    total, variance, _ = observed.total(observed.sums(ages, np.array([0, 1, 0]), 2), tail)
    assert total == pytest.approx(sums(steps)[:, 0])
    greenwood = slopes**2 @ (1 / at_risk / (at_risk - 1))
    assert variance == pytest.approx(greenwood + sums(steps)[:, 1] ** 2 * tail.variance, rel=1e-5)


@pytest.mark.parametrize(("first", "left", "end"), [(40, 10, 9), (40, 9, 5), (400, 20, 9), (400, 19, 5)])
def test_the_range_observed_needs_ten_claims_and_the_root_of_the_most(first, left, end):
    exit = np.repeat([5.0, 9], [first - left, left])
    assert observed_range(RiskSet.of(np.zeros(first), exit, exit > 0), np.inf) == (0, end)


def exponential_claims(count, end):
    lengths = stats.expon.ppf((np.arange(count) + 0.5) / count, scale=2)
    return RiskSet.of(np.zeros(count), np.minimum(lengths, end), lengths <= end)


def test_a_tail_needs_twenty_closures_and_is_the_reserves_own_where_they_allow():
    def tails(count, reserved, limit=np.inf):
        observed = Observed(exponential_claims(count, 2 * np.log(2)), Counts(), 0, 2 * np.log(2), 0, limit)
        return [tail.expectancy for tail in observed.tails(Tail(reserved))]

    assert tails(38, 7.0) == [7, 0, 7, 7]
    assert tails(40, 7.0, limit=2 * np.log(2) + 1 / 365) == [0] * 4
    best, short, long, reserved = tails(40, 0.1)
    assert reserved == 0.1 < best == short < long
    assert tails(40, short) == [short, short, long, short]
    assert tails(40, 99.0) == [long, short, long, 99]
    assert tails(40, (short + long) / 2)[0] == (short + long) / 2


@pytest.mark.parametrize(
    ("count", "dispersion", "fitted"), [(90, 1, 90), (120, 1, 100), (400, 1, 300), (400, 3.5, 350)]
)
def test_a_tail_is_fitted_to_the_later_three_quarters_of_the_closures_or_a_hundred(count, dispersion, fitted):
    fits = later_fits(exponential_claims(2 * count, 2 * np.log(2)), 0, 2 * np.log(2), dispersion)
    assert {fit.closures.sum() for fit in fits} == {fitted}
    assert (fits[0].closures.sum() / fits[0].exposure.sum(), fits[0].edges[-1]) == pytest.approx(
        (0.5, np.log(4)), rel=0.01
    )


def test_a_weibull_tail_is_a_poisson_regression_with_its_score_test_and_its_influence():
    edges, closures = np.array([1.0, 2, 3, 5, 8, 12]), np.array([30.0, 18, 31, 20, 22])
    exposure, middles = np.array([100.0, 90, 150, 170, 140]), np.array([1.5, 2.5, 4, 6.5, 10])
    design = np.vander(np.log(middles), 3, increasing=True)

    def regression(closures):
        line = design[:, :2]
        return optimize.root(lambda b: (closures - exposure * np.exp(line @ b)) @ line, [-1, 0], tol=1e-13).x

    def expectancy(closures):
        level, power = regression(closures) + np.array([0, 1])
        return integrate.quad(
            lambda t: np.exp(-np.exp(level) * (t**power - 12**power) / power - 0.03 * (t - 12)), 12, 40
        )[0]

    fit, expected = Fit("weibull", edges, closures, exposure), exposure * np.exp(design[:, :2] @ regression(closures))
    lost = stats.poisson.logpmf(closures, closures) - stats.poisson.logpmf(closures, expected)
    score = (closures - expected) @ design
    statistic = score @ np.linalg.solve(design.T * expected @ design, score)
    assert (fit.deviance, fit.curvature) == pytest.approx((2 * lost.sum(), statistic), rel=1e-3)
    tail, influence = (
        fit.tail(np.array([0.5, 1, 1.2, *middles]), 0.03, 40),
        optimize.approx_fprime(closures, expectancy, 1e-3),
    )
    assert tail.expectancy == pytest.approx(expectancy(closures), rel=1e-4)
    assert tail.influence == pytest.approx([0, 0, influence[0], *influence], rel=2e-3)
    assert Fit("gompertz", edges, closures, exposure).deviance == np.inf
