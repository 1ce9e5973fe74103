"""Each interval's ends against the tail probability that defines them."""

import numpy as np
import pytest
from scipy import stats

from pipeline.statistics.confidence_intervals import binomial_interval, poisson_interval, rate_interval
from pipeline.statistics.profile_intervals import Profile, added_in_quadrature

Z = stats.norm.ppf(0.975)


@pytest.mark.parametrize("confidence", [0.9, 0.95])
def test_a_poisson_interval_leaves_half_the_rest_in_each_tail(confidence):
    events, tail = np.array([0.0, 1, 2, 40]), (1 - confidence) / 2
    lower, upper = poisson_interval(events, confidence)
    assert lower[0] == 0
    assert stats.poisson.sf(events[1:] - 1, lower[1:]) == pytest.approx(tail)
    assert stats.poisson.cdf(events, upper) == pytest.approx(tail)
    assert np.array(poisson_interval(3 * events, confidence, 3)) == pytest.approx(3 * np.array([lower, upper]))


@pytest.mark.parametrize("confidence", [0.9, 0.95])
def test_a_binomial_interval_is_clopper_and_pearsons(confidence):
    for events, trials in [(0, 1), (1, 1), (0, 7), (1, 7), (6, 7), (7, 7), (30, 400)]:
        exact = stats.binomtest(events, trials).proportion_ci(confidence)
        found = binomial_interval(np.array([float(events)]), np.array([float(trials)]), confidence)
        assert np.ravel(found) / trials == pytest.approx(np.array(exact))


def test_a_binomial_interval_of_fractions_and_of_trials_that_cannot_be():
    lower, upper = binomial_interval(np.array([0.5, 5, 5, 5]), np.array([1.25, 4, 4.99, np.inf]))
    assert (lower[0], upper[0]) == pytest.approx(1.25 * stats.beta.ppf([0.025, 0.975], [0.5, 1.5], [1.75, 0.75]))
    assert lower[1:] == pytest.approx(stats.chi2.ppf(0.025, 10) / 2)
    assert upper[1:] == pytest.approx(stats.chi2.ppf(0.975, 12) / 2)


def test_a_rate_takes_the_trials_that_its_variance_implies():
    q, variance = np.array([0.2, 0.2, 0, 1, 1.3]), np.array([0.2 * 0.8 / 50, 0, 0.1, 0.1, np.nan])
    exact = [stats.binomtest(*case).proportion_ci() for case in [(10, 50), (2, 10), (0, 10), (10, 10), (10, 10)]]
    assert np.transpose(rate_interval(q, variance, np.full(5, 10.0))) == pytest.approx(np.array(exact))


def path(deviances, base=0.0):
    return Profile(np.array(deviances), np.maximum(np.arange(len(deviances)) - 1, 0), np.full(len(deviances), base))


@pytest.mark.parametrize("base", [0, 0.7])
@pytest.mark.parametrize("z", [1.2, Z, 2.6])
def test_a_profile_bound_is_the_best_of_a_fine_search_between_its_refits(base, z):
    roots, values, fine = np.array([0, 0.9, 1.7, 3]), np.array([5, 5.8, 6.1, 7.5]), np.linspace(0, 3, 300_001)
    profile, room = path(base + roots**2, base), z**2 - base - fine**2
    # Where the error changes along the path, the best point is found only nearly: to 1% of the distance.
    for errors, within in ((np.zeros(4), 1e-4), (np.full(4, 0.6), 1e-4), (np.array([0.5, 0.55, 0.6, 0.65]), 0.015)):
        reached = np.interp(fine, roots, values) + np.interp(fine, roots, errors) * np.sqrt(np.abs(room))
        assert profile.upper(values, errors, z) == pytest.approx(reached[room >= 0].max(), abs=within)


def test_one_refit_gives_the_normal_interval_with_each_sides_error():
    ends = Profile().interval(np.array([[1.0, 2]]), np.array([[0.1, np.nan]]), np.array([[0.3, 0.3]]))
    assert ends[:, 0] == pytest.approx([1 - 0.1 * Z, 1 + 0.3 * Z])
    assert np.isnan(ends[:, 1]).all()


def test_joined_profiles_keep_each_path_to_its_first_refit_beyond_the_bound():
    joined = Profile.joined([(path([0, 3, 5, 9.0]), 0), (path([0, 1, 6.0]), 2), (path([0, 1.0]), 4.5)])
    kept, profile = joined.within(2)
    assert kept.tolist() == [True, True, True, False, True, True, True, False, False]
    assert profile.deviance.tolist() == [0, 3, 5, 2, 3, 8]
    assert profile.previous.tolist() == [0, 0, 1, 3, 3, 4]
    assert profile.base.tolist() == [0, 0, 0, 2, 2, 2]
    # A path that comes back within the bound needs the refits on the way.
    assert path([0, 5, 6, 7, 1.0]).within(2)[0].all()


def test_independent_parts_add_in_quadrature_on_each_side():
    assert added_in_quadrature(np.array(20.0), [np.array([-3.0, 5]), np.array([-4.0, 12])]).tolist() == [15, 33]
