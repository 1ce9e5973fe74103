import itertools

import numpy as np
import polars as pl
import pytest
from scipy import stats

from pipeline import api
from pipeline.statistics.goodness_of_fit import residual_tests, runs_at_most
from tests.support.plain_laws import log_hazard_and_integral
from tests.support.portfolios import OLD, TRUTHS, estimates, simulate_spells


@pytest.fixture(scope="module")
def spells():
    return simulate_spells(*TRUTHS["makeham_beard"], 30_000, seed=1)


@pytest.fixture(scope="module")
def fitted(spells):
    return api.fit_laws(spells, "Age", ["gompertz", "makeham", "perks", "beard", "makeham_beard"], factors=["sex"])


def test_residuals_and_chi_square_equal_a_loop_over_ages(spells, fitted):
    entry, exit, died = (spells[name].to_numpy() for name in ("entry_age", "exit_age", "died"))
    terms, ages = estimates(fitted, "beard"), range(int(entry.min()), int(exit.max()) + 1)
    expected = np.array(
        [log_hazard_and_integral("beard", terms, entry.clip(x, x + 1), exit.clip(x, x + 1))[1].sum() for x in ages]
    )
    deaths = np.array([(died & (exit > x) & (exit <= x + 1)).sum() for x in ages])
    by_age = fitted.residuals.filter(law="beard", dimension="age")
    assert by_age["deaths"].to_list() == list(deaths)
    assert by_age["expected_deaths"].to_list() == pytest.approx(expected, rel=1e-9)
    deviance = 2 * (stats.poisson.logpmf(deaths, deaths) - stats.poisson.logpmf(deaths, expected))
    assert by_age["deviance_residual"].to_list() == pytest.approx(np.sign(deaths - expected) * deviance**0.5)
    assert fitted.comparison.filter(law="beard")["chi_square"].item() == pytest.approx(
        ((deaths - expected) ** 2 / expected).sum()
    )


def test_a_factor_left_out_of_the_model_shows_in_its_residuals(fitted):
    women, men = fitted.residuals.filter(law="makeham_beard", dimension="sex")["deviance_residual"]
    assert women < -4 < 4 < men


def test_the_true_law_passes_the_tests_that_a_wrong_one_fails(fitted):
    comparison = fitted.comparison.rows_by_key("law", named=True, unique=True)
    wrong, right = comparison["gompertz"], comparison["makeham_beard"]
    assert right["selected"]
    assert right["gain_over_gompertz"] == wrong["aic"] - right["aic"]
    assert right["kaplan_meier_distance"] < wrong["kaplan_meier_distance"]
    tests = fitted.tests.filter(pl.col("test").is_in(["chi_square", "runs", "serial_correlation"]))
    assert tests.filter(law="gompertz")["p_value"].max() < 0.001 < tests.filter(law="makeham_beard")["p_value"].min()


def test_likelihood_ratios_halve_their_p_value_at_a_boundary():
    fitted = api.fit_laws(
        simulate_spells(*TRUTHS["perks"], 20_000, seed=4), "Age + sex", ["gompertz", "perks", "beard"]
    )
    values = dict(fitted.comparison["law", "log_likelihood"].rows())
    ratios = fitted.tests.filter(test="likelihood_ratio")
    assert ratios["law", "against", "degrees_of_freedom"].rows() == [("beard", "gompertz", 1), ("beard", "perks", 1)]
    gains = [2 * (values["beard"] - values[law]) for law in ("gompertz", "perks")]
    assert min(gains) > 0
    assert ratios["p_value"].to_list() == pytest.approx(stats.chi2.sf(gains, 1) * [0.5, 1])


def test_no_likelihood_ratio_where_the_formula_breaks_the_nesting():
    spells = simulate_spells(*TRUTHS["perks"], 5000, seed=4)
    for formula, tests in (("Age + sex", 1), ("Age * sex", 0)):
        assert (
            api.fit_laws(spells, formula, ["logistic", "beard"]).tests.filter(test="likelihood_ratio").height == tests
        )


def test_the_distance_from_kaplan_meier_is_the_kolmogorov_statistic_without_censoring():
    spells = simulate_spells("weibull", {"Intercept": -3, "Scale": 2}, (0, 0), 1e3, 4000, seed=1)
    fitted = api.fit_laws(spells, laws=["exponential"])
    ages = np.sort(spells["exit_age"].to_numpy())
    # The curves start just after the first death.
    statistic = stats.kstest(ages[1:] - ages[0], stats.expon(scale=ages.mean()).cdf).statistic
    assert fitted.comparison["kaplan_meier_distance"].item() == pytest.approx(statistic, rel=1e-6)


def test_the_runs_test_counts_every_order():
    orders = [order for order in itertools.product([0, 1], repeat=9) if sum(order) == 4]
    runs = [len(list(itertools.groupby(order))) for order in orders]
    for most in range(2, 10):
        assert runs_at_most(most, 4, 5) == pytest.approx(np.mean(np.array(runs) <= most))


def test_the_signs_test_joins_thin_ages_first():
    # The first three ages make one group, which is above expectation.
    tests = residual_tests(np.array([0, 0, 9.0, 12, 12, 12, 8]), np.array([1, 2, 3.0, 10, 10, 10, 10]), 2)
    chi_square, signs, runs, _ = tests
    assert (chi_square.statistic, chi_square.degrees_of_freedom) == pytest.approx((9 / 6 + 1.6, 3))
    assert (signs.statistic, signs.p_value, runs.statistic) == pytest.approx((4, stats.binomtest(4, 5).pvalue, 2))


def test_the_confidence_intervals_of_rates_cover_the_truth_at_their_stated_rate():
    terms = {"Intercept": -42, "Scale": 10}
    true_q, covered = api.lifetime("weibull", terms).q(90), 0
    for seed in range(100):
        rates = api.fit_laws(
            simulate_spells("weibull", terms, OLD, 7, 1000, seed), laws="weibull", rate_ages=[90, 90]
        ).rates
        covered += rates["qx_lower"].item() < true_q < rates["qx_upper"].item()
    assert stats.binomtest(covered, 100, 0.95).pvalue > 0.01
