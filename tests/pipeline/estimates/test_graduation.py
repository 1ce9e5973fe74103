import numpy as np
import polars as pl
import pytest
from scipy import optimize, stats

from pipeline.estimates.graduated import graduate_group
from pipeline.estimates.graduation import graduate
from pipeline.settings.estimates import Graduation
from tests.support.studies import warned

AGES = np.arange(20, 100)
HUMPED = np.exp(-10.5 + 0.1 * AGES) + 0.001 * np.exp(-(((AGES - 25) / 5) ** 2))
EXPOSURE = 40_000 * np.exp(-np.cumsum(HUMPED))


def deaths(seed):
    return np.random.default_rng(seed).poisson(EXPOSURE * HUMPED).astype(float)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_it_maximises_the_penalised_likelihood(order):
    observed, exposure = deaths(1)[::4], EXPOSURE[::4].copy()
    observed[7] = exposure[7] = 0

    def loss(log_hazard):
        return exposure @ np.exp(log_hazard) - observed @ log_hazard + 50 / 2 * (np.diff(log_hazard, order) ** 2).sum()

    best = optimize.minimize(loss, np.log(HUMPED[::4]), jac="3-point", tol=1e-9)
    fit = graduate(observed, exposure, order, 50)
    assert fit.log_hazard == pytest.approx(best.x, abs=1e-5)
    assert exposure @ np.exp(fit.log_hazard) == pytest.approx(observed.sum())


def test_light_smoothing_gives_the_crude_rates_and_heavy_gives_gompertz():
    observed = deaths(2)
    light, heavy = (graduate(observed, EXPOSURE, 2, smoothing) for smoothing in (1e-7, 1e13))
    assert np.exp(light.log_hazard) == pytest.approx(observed / EXPOSURE, rel=1e-6)
    assert light.std_error == pytest.approx(observed**-0.5, rel=1e-6)
    assert (light.effective_parameters, heavy.effective_parameters) == pytest.approx((AGES.size, 2), abs=1e-3)
    assert np.diff(heavy.log_hazard, 2) == pytest.approx(0, abs=1e-7)
    assert AGES @ (EXPOSURE * np.exp(heavy.log_hazard)) == pytest.approx(AGES @ observed)


def test_automatic_smoothing_agrees_with_r():
    # From graduation.R, with mgcv 1.8-41.
    observed = np.array([9, 31, 24, 12, 10, 25, 28, 49, 61, 102, 139, 230, 301, 489, 640, 905.0])
    fit = graduate(observed, np.full(16, 2e4), 2, None)
    assert (fit.smoothing, fit.effective_parameters) == pytest.approx((74.659037, 7.317387), rel=1e-5)
    assert fit.log_hazard[[0, 7, 15]] == pytest.approx([-7.082527533, -6.119558843, -3.096800604], abs=1e-6)
    assert fit.std_error[[0, 7, 15]] == pytest.approx([0.191257261, 0.087119179, 0.032362365], abs=1e-6)


def test_rates_that_follow_a_polynomial_get_the_heaviest_smoothing():
    exposure = np.full(30, 1e4)
    assert graduate(exposure * np.exp(-6 + 0.1 * np.arange(30)), exposure, 2, None).smoothing == pytest.approx(1e12)


def test_a_study_graduates_each_group_and_says_which_failed(study):
    random = np.random.default_rng(1)
    entry, years = random.uniform(60, 80, 3000), random.exponential(10, 3000)
    women = pl.DataFrame({"entry_age": entry, "exit_age": entry + years.clip(0, 5), "sex": "F"})
    extract = women.with_columns(status=np.where(years < 5, "death", "in_force")).write_csv() + "60,70,M,death\n"
    version = study.run(extract.encode(), study="", more='[[graduations]]\nname = "g"\nages = [60, 90]')
    assert version.table("graduation_fits")["sex", "status"].rows() == [("F", "converged"), ("M", "failed")]
    assert warned(version, "Graduation g failed")
    rates = version.table("graduated_rates")
    assert rates["sex", "age"].rows() == [("F", age) for age in range(60, 91)]
    assert (rates["hazard"] * rates["central_exposure"]).sum() == pytest.approx((years < 5).sum())
    assert (rates["qx_lower"] < 1 - np.exp(-0.1)).all()
    assert (rates["qx_upper"] > 1 - np.exp(-0.1)).all()
    assert set(version.table("graduation_tests")["test"]) == {"chi_square", "signs", "runs", "serial_correlation"}


def test_on_initial_exposure_it_maximises_the_penalised_binomial_likelihood():
    exits, exposed = np.array([9, 4, 0, 7, 80, 6, 3.0]), np.array([150, 140, 0, 120, 100, 20, 3.0])

    def loss(log_hazard):
        fit = stats.binom.logpmf(exits, exposed, -np.expm1(-np.exp(log_hazard))).sum()
        return 2 / 2 * (np.diff(log_hazard, 2) ** 2).sum() - fit

    best = optimize.minimize(loss, np.full(7, -1.0), jac="3-point", tol=1e-9)
    assert graduate(exits, exposed, 2, 2, binomial=True).log_hazard == pytest.approx(best.x, abs=1e-5)


def test_the_sampling_covariance_is_that_of_the_fit_to_each_ages_deaths():
    expected, exposure = (EXPOSURE * HUMPED)[::8], EXPOSURE[::8]
    fit = graduate(expected, exposure, 2, 300)
    moved = [graduate(expected + 1e-3 * one, exposure, 2, 300).log_hazard for one in np.eye(expected.size)]
    slopes = (np.array(moved) - fit.log_hazard).T / 1e-3
    assert fit.sampling_factor == pytest.approx(slopes * np.sqrt(exposure * np.exp(fit.log_hazard)), abs=1e-5)


def graduated(**settings):
    cube = pl.DataFrame({"age": AGES, "deaths": deaths(3), "central_exposure": EXPOSURE})
    return graduate_group(cube, Graduation(name="g", **settings))


def test_too_heavy_a_smoothing_is_warned_of_and_does_not_narrow_the_intervals():
    heavy, truth = graduated(smoothing=1e12), -np.expm1(-HUMPED)
    assert "smooths away a feature of the experience at age 2" in heavy.warnings[0]
    q, lower, upper = heavy.frames[1]["qx", "qx_lower", "qx_upper"]
    assert (q / truth).min() < 0.3
    assert ((lower <= q) & (q <= upper)).all()
    assert ((lower < truth) & (upper > truth)).mean() > 0.9
    assert graduated(smoothing=10).warnings == []


def test_ages_beyond_those_observed_are_marked():
    found = graduated(ages=[18, 101])
    assert found.frames[1].filter("extrapolated")["age"].to_list() == [18, 19, 100, 101]
    assert "is extrapolated outside ages 20 to 99" in found.warnings[0]
    ample = graduated(ages=[20, 110])
    assert ample.frames[1]["extrapolated"].sum() == 11
    assert not any("extrapolated" in warning for warning in ample.warnings)
