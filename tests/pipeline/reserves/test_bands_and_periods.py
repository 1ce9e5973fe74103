"""Bands of claims, their resampling, and the periods of a gauntlet; and what its functions refuse."""

from functools import partial

import numpy as np
import polars as pl
import pytest

from pipeline import api
from pipeline.reserves.bands import ClosedClaims, OpenClaims, even_cuts
from pipeline.reserves.field import RationalSurface, _fit_surface
from pipeline.reserves.hazards import Expectancies, integrated_at
from pipeline.reserves.movement import _beside
from pipeline.reserves.tabulation import bootstrap_intervals, closing_probabilities, default_period, period_starts

VERDICT = partial(api.reserve_verdict, [0], [1], entry=[0, 0.5], exit=[1, 2], closed=[1, 0])


@pytest.mark.parametrize(("claims", "bands"), [(10, 1), (199, 1), (201, 2), (674, 2), (676, 3), (25_010, 10)])
def test_the_default_number_of_bands_is_the_cube_root_of_a_25th_of_the_claims(claims, bands):
    sizes = np.diff(even_cuts(np.arange(claims, dtype=float), None), append=claims)
    assert sizes.size == bands
    assert np.ptp(sizes) <= 1


def test_a_tie_moves_a_cut_only_if_enough_claims_are_left():
    assert even_cuts(np.array([1.0, 2, 3, 4, 4, 5, 6, 7]), 3).tolist() == [0, 5]
    assert even_cuts(np.array([1.0, 2, 3, 4, 4, 4, 6, 7]), 3).tolist() == [0]


def test_open_claims_are_resampled_within_their_bands():
    start = np.array([0.0, 1, 2, 3, 4])
    claims, random = OpenClaims.of(start, 10 * start + 1, [2, 2.5, 2.7, 9], None), np.random.default_rng(0)
    assert (claims.claims.tolist(), claims.knots()[0].tolist()) == ([2, 1, 2], [0.5, 2, 3.5])
    knots, reserves = np.array([claims.resampled(random) for _ in range(60)]).swapaxes(0, 1)
    assert [set(band) for band in knots.T] == [{0, 0.5, 1}, {2}, {3, 3.5, 4}]
    assert reserves == pytest.approx(10 * knots + 1)


def test_closed_claims_are_resampled_with_one_above_the_last_knot():
    claims, random = ClosedClaims.of(np.array([1.0, 1, 7]), [0, 1, 7], None), np.random.default_rng(0)
    assert {tuple(claims.resampled(random)[1]) for _ in range(100)} == {(3, 6), (5, 6), (7, 6)}
    assert ClosedClaims.of(np.arange(1.0, 10), None, 3).knots()[0].tolist() == [0, 3, 6]


@pytest.mark.parametrize(("last_knot", "period"), [(0, 1), (200, 1), (200.5, 10), (2000, 10), (2001, 100)])
def test_the_default_period(last_knot, period):
    assert default_period(last_knot) == period


@pytest.mark.parametrize(
    ("knots", "period", "limit", "starts"),
    [
        ([0, 5], 2, np.inf, [0, 2, 4]),
        ([2.5, 6], 2, np.inf, [4, 6]),
        ([2.5, 3], 2, np.inf, [4]),
        ([0, 1], 2, 6, [0, 2, 4]),
        ([0, 1], 2, 6.5, [0, 2, 4, 6]),
        ([0.1 + 0.2, 0.6], 0.1, np.inf, [0.3, 0.4, 0.5, 0.6]),
        ([0], 0.1, 0.1 + 0.2, [0, 0.1, 0.2]),
    ],
)
def test_whole_periods_run_from_the_first_knot_through_the_last_or_the_limit(knots, period, limit, starts):
    assert period_starts(np.array(knots), period, limit) == pytest.approx(starts)


def test_a_step_hazard_is_integrated_outwards_and_everything_closes_at_the_limit():
    knots, hazard = np.array([1.0, 3, 4]), np.array([0.1, 0.5, 0.2])
    assert integrated_at(knots, hazard, np.array([0, 1, 3.5, 6])) == pytest.approx([-0.1, 0, 0.45, 1.1])
    q = closing_probabilities(knots, hazard, np.array([0.0, 2, 4]), 2, 6)
    assert q == pytest.approx([1 - np.exp(-0.2), 1 - np.exp(-0.6), 1])


@pytest.mark.parametrize(("force", "limit"), [(0, None), (0.03, 14)])
def test_bootstrap_intervals_are_percentiles_of_the_gauntlet_of_each_resample(force, limit):
    random = np.random.default_rng(1)
    claims = OpenClaims.of(np.sort(random.uniform(0, 9, 24)), random.gamma(4, 0.5, 24), [3, 6], None)
    knots, periods = claims.knots()[0], np.array([2.0, 4, 6])
    like = Expectancies(np.zeros(3, int), *claims.knots(), np.ones(3), force, limit or np.inf)
    by_step, by_period = bootstrap_intervals(claims, like, periods, 2, 20, np.random.default_rng(2))
    random, drawn = np.random.default_rng(2), []
    for _ in range(20):
        start, reserve = claims.resampled(random)
        steps = api.gauntlet(start, reserve, force_of_interest=force, limit=limit, repair=True, weights=claims.claims)
        hazard, edges = steps["hazard"].to_numpy(), np.array([0, *start[1:], np.inf])

        def survival(first, last, hazard=hazard, edges=edges):
            return np.exp(-hazard @ np.diff(np.clip(edges, first, last)))

        drawn.append([hazard, [survival(knots[0], k) for k in knots], [1 - survival(p, p + 2) for p in periods]])
    lower, upper = np.percentile(drawn, [2.5, 97.5], axis=0)
    found = by_step.hstack(by_period)
    assert pytest.approx(lower) == found["hazard_lower", "survival_lower", "qx_lower"].to_numpy().T
    assert pytest.approx(upper) == found["hazard_upper", "survival_upper", "qx_upper"].to_numpy().T


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (partial(api.gauntlet, [], []), "knots must be a list of some numbers"),
        (partial(api.gauntlet, [[0, 1]], [1, 1]), "knots must be a list"),
        (partial(api.gauntlet, [0, 1], [1]), "expectancies must be a list of 2 numbers"),
        (partial(api.gauntlet, [0, -0.5], [1, 1]), "knots must be at least 0; see position 1"),
        (partial(api.gauntlet, [0, 1], [np.nan, 0]), "expectancies must be above 0; see position 0"),
        (partial(api.gauntlet, [0, 1], [1, 0]), "expectancies must be above 0; see position 1"),
        (partial(api.gauntlet, [0, 1], [1, 1], weights=[1, 0]), "weights must be above 0; see position 1"),
        (partial(api.gauntlet, [0, 1], [1, 1], weights=[1]), "weights must be a list of 2"),
        (partial(api.gauntlet, [0, 1, 1, 1], [1] * 4), "must increase.*position 1"),
        (partial(api.gauntlet, [0, 1], [1, 1], limit=1), "below any limit; see position 1"),
        (partial(api.gauntlet, [0], [1], limit=-1), "limit"),
        (partial(api.gauntlet, [0], [1], force_of_interest=-1), "force_of_interest"),
        (partial(api.gauntlet, [0, 2], [9, 4.5]), "From knot 0 to 2: .* from 9 to 4.5, falling 2.5 too far.\nCorrect"),
        (partial(api.gauntlet, [3], [20], force_of_interest=0.05), "last knot, 3: .* perpetuity, 20, .*interest.$"),
        (partial(api.fit_expectancy, "rf1", [0, 1], [1, 1]), "needs 3 knots"),
        (partial(api.fit_expectancy, "rf2", [0, 1, 2], [1] * 3), "needs 4 knots"),
        (partial(api.fit_expectancy, "extended_rf2", [0, 1, 2], [1] * 3), "needs 4 knots"),
        (partial(api.fit_expectancy, "rf3", [0], [1]), "not an expectancy function.*rf"),
        (partial(api.fit_expectancy, "piecewise_linear", [0], [1], pieces=0), "pieces"),
        (partial(VERDICT, exit=[1]), "values of exit must be a list of 2"),
        (partial(VERDICT, closed=[1]), "values of closed must be a list of 2"),
        (partial(VERDICT, exit=[1, 0.4]), "precede its entry.*position 1"),
        (partial(VERDICT, closed=[2, 2]), "true or false; see position 0"),
        (partial(api.expectancy_field, [1, 2], [1]), "values of y must be a list of 2"),
        (partial(api.expectancy_field, [1] * 9 + [0], [1] * 10), "Fewer than 10 claims"),
        (partial(api.loss_expectancy, "pareto", 1, 1), "variation above 1"),
        (partial(api.loss_expectancy, "gamma", 0, 1), "mean must be above 0"),
        (partial(api.loss_expectancy, "gamma", np.inf, 1), "mean must be above 0"),
        (partial(api.loss_expectancy, "gamma", 1, 0.009), "from 0.01 to 100"),
        (partial(api.loss_expectancy, "gamma", 1, 100.5), "from 0.01 to 100"),
        (partial(api.loss_expectancy, "gama", 1, 1), "not a loss distribution.*gamma"),
        (partial(api.PiecewiseLinear, [], []), "one value for each knot"),
        (partial(api.PiecewiseLinear, [1], [1]), "increase from 0"),
        (partial(api.PiecewiseLinear, [0, 0], [1, 1]), "increase from 0"),
        (partial(api.PiecewiseLinear, [0, 1], [1, 0]), "every value above 0"),
        (partial(api.Rational, -0.1, 1, 1, 1), "a of at least 0"),
        (partial(api.Rational, 0, 1, 0, 1), "c and d above 0"),
        (partial(api.Rational, 0, 1, 1, 0), "c and d above 0"),
        (partial(api.Rational, 4, -12, 9, 1, extended=True), "numerator"),
        (partial(api.Rational, 0, 3.99, 12, 2), "c/d - d"),
        (partial(api.Rational(0, 4, 12, 2), -0.5), "finite number of at least 0"),
        (partial(api.Rational(4, -11.9, 9, 1, extended=True).hazard, np.inf), "finite number of at least 0"),
        (partial(api.Rational(0, 0, 1, 1).limited, 0), "limit must be"),
        (partial(api.Rational(0, 0, 1, 1).limited, np.inf), "limit must be"),
        (partial(api.check_expectancy, np.exp, 0), "limit must be"),
    ],
)
def test_what_cannot_be_worked_on_is_refused_with_its_place(call, words):
    with pytest.raises(api.LifestudyError, match=words):
        call()


@pytest.mark.parametrize(("name", "cv"), [("pareto", 1.01), ("weibull", 0.01), ("weibull", 100), ("lognormal", 100)])
def test_the_ends_of_the_range_of_variation_are_accepted(name, cv):
    assert api.loss_expectancy(name, 0.5, cv)([0, 1e-300]) == pytest.approx(0.5)


def test_a_check_says_where_a_function_fails():
    assert api.check_expectancy(lambda t: 10 - t / 2).at == pytest.approx(20, rel=1e-3)
    assert api.check_expectancy(lambda t: np.where(t < 3, 5, 4)).at == pytest.approx(3, rel=1e-3)
    assert api.check_expectancy(lambda t: np.where(t < 3, 5, 4), 8).at == pytest.approx(3, rel=1e-3)
    assert api.check_expectancy(lambda t: t - 1).at == 0
    assert api.check_expectancy(lambda t: t**2 + 4).message.endswith(f"near {np.pi / 4:.4g}.")
    assert api.check_expectancy(lambda t: 5 - t, 3).message.endswith(f"near {np.log(2.5):.4g}.")


def test_fitted_lines_have_evenly_spaced_corners_and_weights_and_go_on_only_if_they_rise():
    rising = api.fit_expectancy("piecewise_linear", [0, 2, 4, 6, 8], [5, 4, 3, 4, 5], pieces=2)
    corners = {"knot_1": 0, "value_1": 5, "knot_2": 4, "value_2": 3, "knot_3": 8, "value_3": 5, "last_slope": 0.5}
    assert rising.parameters == pytest.approx(corners, abs=1e-5)
    assert rising.function.hazard([0, 4, 10]) == pytest.approx([0.5 / 5, 1.5 / 3, 1.5 / 6], abs=1e-5)
    knots, values, weights = np.array([0, 2, 4]), np.array([5, 4.6, 3.5]), np.array([1, 2, 7])
    falling = api.fit_expectancy("piecewise_linear", knots, values, weights=weights, pieces=1)
    line = np.polyval(np.polyfit(knots, values, 1, w=np.sqrt(weights)), knots)
    assert falling.function([0, 2, 4, 9]) == pytest.approx([*line, line[-1]])
    assert falling.root_mean_square_error == pytest.approx(np.sqrt(np.average((line - values) ** 2, weights=weights)))
    assert api.fit_expectancy("piecewise_linear", [3], [7]).function([0, 9]) == pytest.approx(7)


def test_a_field_is_the_mean_excess_of_the_claims_above_both_knots():
    x, y = np.random.default_rng(0).integers(0, 12, (2, 150)).astype(float)
    field = api.expectancy_field(x, y, min_claims=12)
    x, y = x[(x > 0) & (y > 0)], y[(x > 0) & (y > 0)]
    knots = ([0, *np.quantile(each, [0.2, 0.4, 0.6, 0.8], method="lower")] for each in (x, y))
    above = {(a, b): (x > a) & (y > b) for a, b in np.stack(np.meshgrid(*knots, indexing="ij"), -1).reshape(-1, 2)}
    exact = [(a, b, at.sum(), x[at].mean() - a, y[at].mean() - b) for (a, b), at in above.items() if at.sum() >= 12]
    assert field.table["x", "y", "claims", "expectancy_x", "expectancy_y"].to_numpy() == pytest.approx(np.array(exact))
    for own, other, surface in (("x", "y", field.u), ("y", "x", field.v)):
        s, o, fitted, seen = (
            field.table[n].to_numpy() for n in (own, other, f"fitted_expectancy_{own}", f"expectancy_{own}")
        )
        line = field.table.filter(o == 0)
        assert line[f"hazard_{own}"].to_list() == pytest.approx(
            api.gauntlet(s[o == 0], seen[o == 0])["hazard"].to_list()
        )
        error = np.sqrt(np.average((fitted - seen) ** 2, weights=field.table["claims"]))
        assert field.parameters.filter(component=own)["root_mean_square_error"].to_list() == pytest.approx([error] * 7)
        a1, beta, a2, b1, b2, c, d = vars(surface).values()
        far = (a1 * 900 + beta * 60 + a2 * 4 + b1 * 30 + b2 * 2 + c) / (32 + d)
        assert surface.at(30, 2)[0] == pytest.approx(far)


def test_a_fitted_surface_may_dip_nearly_to_zero_and_is_then_recovered():
    truth = RationalSurface(a1=4, beta=-1.5, a2=0.25, b1=-7, b2=2.5, c=4, d=3)
    own, other = (each.ravel() for each in np.meshgrid([0, 0.5, 1, 2, 4], [0, 0.3, 1, 3.0]))
    values = truth.at(own, other)[0]
    assert _fit_surface(own, other, values, np.ones(20)).at(own, other)[0] == pytest.approx(values, rel=1e-5)


def test_a_study_publishes_each_fitted_function_with_its_mass_at_the_limit(study):
    # A constant hazard of 0.25, capped at 10.
    rows = "".join(f"{age},{4 * -np.expm1(-(10 - age) / 4)}\n" for age in (0, 2, 5))
    study.write("table.csv", f"age,expectancy\n{rows}")
    version = study.run_settings(
        '[reserves]\npath = "table.csv"\nlimit = 10\nfunctions = ["piecewise_linear"]\npieces = 1'
    )
    fits, curves = version.table("expectancy_fits"), version.table("expectancy_curves")
    assert fits["mass_at_limit", "root_mean_square_error"].row(0) == pytest.approx((np.exp(-2.5), 0), abs=1e-5)
    assert dict(fits["parameter", "estimate"].rows())["value_1"] == pytest.approx(4, rel=1e-4)
    ages = curves["age"].to_numpy()
    exact = np.column_stack([4 * -np.expm1(-(10 - ages) / 4), 0 * ages + 0.25, np.exp(-ages / 4)])
    assert curves["expectancy", "hazard", "survival"].to_numpy() == pytest.approx(exact, rel=1e-4)


def test_a_surface_is_fitted_to_the_mean_of_each_point_weighted_by_its_claims():
    own, other = (np.tile(each.ravel(), 2) for each in np.meshgrid([0, 1, 2, 4.0], [0, 1, 3.0]))
    truth = RationalSurface(a1=0.5, beta=0.3, a2=0.2, b1=2, b2=3, c=4, d=2).at(own, other)[0]
    fitted = _fit_surface(own, other, truth + np.repeat([0.1, -0.3], 12), np.repeat([3.0, 1], 12))
    assert fitted.at(own, other)[0] == pytest.approx(truth, rel=1e-5)


@pytest.mark.parametrize("name", ["pareto", "lognormal", "weibull", "gamma"])
def test_a_loss_curve_keeps_the_shape_of_what_it_is_asked(name):
    curve, amounts = api.loss_expectancy(name, 3, 1.5), np.array([[0, 0.5, 2], [3, 4, 9]])
    for function in (curve, curve.hazard, curve.survival, curve.limited(8)):
        assert np.shape(function(2)) == ()
        assert function(amounts) == pytest.approx(np.vectorize(function)(amounts))


def test_survival_far_beyond_the_mean_is_that_of_the_pareto_law():
    amounts = np.array([3e-9, 3, 3e60])
    assert api.PiecewiseLinear([0], [3], 0.5).survival(amounts) == pytest.approx(
        (1 + amounts / 6) ** -3, rel=1e-9, abs=0
    )


def test_an_earlier_gauntlet_says_nothing_of_steps_before_its_first_knot_or_after_its_limit():
    steps = pl.DataFrame({"start": [0.0, 2, 6], "end": [2.0, 6, None]})
    found = _beside(steps, pl.DataFrame({"start": [2.0], "hazard": [0.25]}), {"force_of_interest": 0, "limit": 6})
    assert found["previous_hazard"].to_list() == [None, 0.25, None]
    assert found["previous_expectancy"].to_list() == [None, pytest.approx(4 * (1 - np.exp(-1))), None]
