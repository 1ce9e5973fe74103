"""The tests of fit against SciPy's distributions and counts by hand."""

import numpy as np
import pytest
from scipy import stats

from pipeline.statistics.goodness_of_fit import likelihood_ratio, residual_tests, runs_at_most


def test_the_four_tests_by_hand():
    # The signs are + + - - - + -, as deaths that equal those expected are not above them.
    deaths, expected = np.array([12.0, 15, 7, 0, 20, 31, 22]), np.array([10.0, 11, 9, 5, 20, 25, 30])
    chi_square, signs, runs, serial = residual_tests(deaths, expected, 2)
    statistic = 0.4 + 16 / 11 + 4 / 9 + 5 + 0 + 36 / 25 + 64 / 30
    assert chi_square[2:] == pytest.approx((statistic, 5, stats.chi2.sf(statistic, 5)))
    assert (signs.statistic, signs.p_value) == (3, pytest.approx(1))
    # Of the 35 orders of three and four signs, 2 have two runs, 5 have three and 12 have four.
    assert (runs.statistic, runs.p_value) == (4, pytest.approx(19 / 35))
    lost = stats.poisson.logpmf(deaths, deaths) - stats.poisson.logpmf(deaths, expected)
    residuals = np.sign(deaths - expected) * np.sqrt(2 * lost)
    products = np.correlate(*[residuals - residuals.mean()] * 2, "full")
    correlation = products[7] / products[6]
    assert (serial.statistic, serial.p_value) == pytest.approx((correlation, stats.norm.sf(correlation * np.sqrt(7))))


@pytest.mark.parametrize("above", [0, 1, 4, 8, 9])
def test_the_signs_test_is_the_two_sided_binomial_one(above):
    signs = residual_tests(np.where(np.arange(9) < above, 11.0, 9), np.full(9, 10.0), 1)[1]
    assert (signs.statistic, signs.p_value) == (above, pytest.approx(stats.binomtest(above, 9).pvalue))


def test_signs_that_are_all_alike_say_nothing_of_runs():
    assert runs_at_most(1, 5, 0) == runs_at_most(1, 0, 5) == 1


@pytest.mark.parametrize(("ages", "parameters", "tests"), [(2, 1, 0), (3, 1, 4), (3, 3, 0), (4, 3, 4)])
def test_there_must_be_three_groups_and_more_than_the_parameters(ages, parameters, tests):
    assert len(residual_tests(np.arange(ages) + 4.0, np.full(ages, 5.0), parameters)) == tests


def test_thin_ages_are_joined_until_five_deaths_are_expected():
    # The groups expect 5, 8.5, 6 and, with what is left at the end, 7.
    found = residual_tests(np.arange(1.0, 9), np.array([2, 3, 4.5, 4, 6, 5, 1, 1]), 1)[0]
    assert found[2:4] == pytest.approx((4 / 5 + 1.5**2 / 8.5 + 1 / 6 + 14**2 / 7, 3))


@pytest.mark.parametrize("freedom", [1, 2, 3])
def test_a_likelihood_ratio_inside_and_at_a_boundary(freedom):
    plain, fewer = stats.chi2.sf(1.4, freedom), stats.chi2.sf(1.4, freedom - 1) if freedom > 1 else 0
    assert likelihood_ratio("law", 0.7, freedom, at_boundary=False)[2:] == pytest.approx((1.4, freedom, plain))
    assert likelihood_ratio("law", 0.7, freedom, at_boundary=True).p_value == pytest.approx((plain + fewer) / 2)
    assert likelihood_ratio("law", 1e-8, freedom, at_boundary=True)[2:] == (0, freedom, 1)
