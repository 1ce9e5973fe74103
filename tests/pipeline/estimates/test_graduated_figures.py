"""What is published beside a graduation, and the limits of plausible rates."""

import numpy as np
import polars as pl
import pytest
from scipy import optimize, stats

from pipeline.estimates.age_bands import AgeBands
from pipeline.estimates.graduated import graduate_group
from pipeline.estimates.graduation import graduate
from pipeline.estimates.plausibility import implausible_rates
from pipeline.settings.estimates import Graduation
from pipeline.tables.graduation import GraduatedRates

DEATHS = np.array([9.0, 14, 11, 25, 22, 41, 38, 70])
EXPOSURE = np.array([400.0, 380, 350, 330, 300, 260, 220, 200])
CUBE = pl.DataFrame(
    {"age": range(60, 68), "deaths": DEATHS, "central_exposure": EXPOSURE - DEATHS / 2, "initial_exposure": EXPOSURE}
)
BANDS = AgeBands(np.array([0, 2, 3, 6, 7]), np.array([2, 1, 3, 1, 3]), 10)


def band_years(hazard):
    """By band and age, the years lived by one life that starts the band."""
    years = np.zeros((5, 10))
    for band, (first, width) in enumerate(zip(BANDS.first, BANDS.width, strict=True)):
        for age in range(first, first + width):
            years[band, age] = np.exp(-hazard[first:age].sum()) * (1 - np.exp(-hazard[age])) / hazard[age]
    return years


def band_rates(hazard):
    return band_years(hazard) @ hazard / band_years(hazard).sum(axis=1)


def test_a_bands_rate_its_slopes_and_its_shares_equal_a_loop():
    hazard = np.geomspace(0.05, 0.9, 10)
    assert BANDS.rates(hazard) == pytest.approx(band_rates(hazard))
    slopes = optimize.approx_fprime(np.log(hazard), lambda logs: np.log(band_rates(np.exp(logs))))
    assert BANDS.slopes(hazard) == pytest.approx(slopes, abs=1e-6)
    years = band_years(hazard)
    bands = pl.DataFrame({"deaths": years @ hazard, "central_exposure": years.sum(axis=1)})
    exact = np.column_stack([range(60, 70), years.sum(axis=0) * hazard, years.sum(axis=0)])
    assert BANDS.by_age(bands, hazard, 60).to_numpy() == pytest.approx(exact)


def test_a_graduation_of_bands_solves_its_score_equations_and_has_their_sampling_covariance():
    deaths, exposure = DEATHS[:5], EXPOSURE[:5]
    fit, differences = graduate(deaths, exposure, 2, 40.0, bands=BANDS), np.diff(np.eye(10), 2, axis=0)
    slopes = optimize.approx_fprime(fit.log_hazard, lambda logs: np.log(band_rates(np.exp(logs))))
    expected, penalty = exposure * band_rates(np.exp(fit.log_hazard)), 40 * differences.T @ differences
    assert (deaths - expected) @ slopes == pytest.approx(penalty @ fit.log_hazard, abs=1e-5)
    information = slopes.T * expected @ slopes
    inverse = np.linalg.inv(information + penalty)
    assert fit.effective_parameters == pytest.approx(np.trace(inverse @ information), rel=1e-5)
    assert fit.sampling_factor @ fit.sampling_factor.T == pytest.approx(inverse @ information @ inverse, abs=1e-6)


@pytest.mark.parametrize("binomial", [False, True])
def test_the_figures_of_a_graduation_follow_from_its_rates(binomial):
    found = graduate_group(CUBE, Graduation(name="g", smoothing=50.0), binomial=binomial)
    fit, rates, tests = found.frames
    q, exposure = rates["qx"].to_numpy(), EXPOSURE if binomial else EXPOSURE - DEATHS / 2
    assert rates["hazard"].to_numpy() == pytest.approx(-np.log(1 - q))
    if binomial:
        fitted, exact = (stats.binom(EXPOSURE.astype(int), rate) for rate in (q, DEATHS / EXPOSURE))
    else:
        fitted, exact = stats.poisson(-np.log(1 - q) * exposure), stats.poisson(DEATHS)
    deviances, misses = 2 * (exact.logpmf(DEATHS) - fitted.logpmf(DEATHS)), DEATHS - fitted.mean()
    chi_square = (misses**2 / fitted.var()).sum()
    assert rates["deviance_residual"].to_numpy() == pytest.approx(np.sign(misses) * np.sqrt(deviances))
    assert fit["smoothing", "deviance", "chi_square"].row(0) == pytest.approx((50, deviances.sum(), chi_square))
    assert fit["estimator"].item() == ("actuarial" if binomial else "constant_force")
    assert tests.row(0)[1:3] == pytest.approx((chi_square, 8 - round(fit["effective_parameters"].item())))
    errors = np.linalg.norm(found.errors["factor"].to_list(), axis=1)
    ends = found.errors["log_force"].to_numpy()[:, None] + np.outer(errors, stats.norm.ppf([0.025, 0.975]))
    assert rates["qx_lower", "qx_upper"].to_numpy() == pytest.approx(1 - np.exp(-np.exp(ends)))


def test_only_the_bands_wholly_within_the_ages_are_graduated():
    cube = CUBE.with_columns(
        age=pl.Series([50, 55, 60, 61, 65, 70, 75, 80]), age_width=pl.Series([5, 5, 1, 4, 5, 5, 5, None])
    )
    for ages, first, last, kept in [
        (None, 50, 79, slice(7)),
        ([55, 74], 55, 74, slice(1, 6)),
        ([56, 78], 56, 78, slice(2, 6)),
    ]:
        rates = graduate_group(cube, Graduation(name="g", smoothing=50.0, ages=ages)).frames[1]
        assert rates["age"].to_list() == list(range(first, last + 1))
        assert rates["deaths"].sum() == pytest.approx(DEATHS[kept].sum())
        assert rates.drop_nulls("deviance_residual")["age"].to_list() == cube["age"][kept].to_list()
    assert rates.filter("extrapolated")["age"].to_list() == [56, 57, 58, 59, 75, 76, 77, 78]


@pytest.mark.parametrize(("deaths", "fits"), [([3, 0, 0], False), ([3, 0, 2], True), ([3, 2], False)])
def test_order_two_needs_deaths_at_two_ages_and_a_third_age(deaths, fits):
    assert (graduate(np.array(deaths, dtype=float), np.full(len(deaths), 50.0), 2, 10.0) is not None) == fits


def implausible(age, hazard, observed_age=60, decrement="death"):
    rates = pl.LazyFrame(
        {
            "graduation": "g",
            "age": [observed_age, age],
            "hazard": [0.5, hazard],
            "qx": 0.5,
            "extrapolated": [False, True],
        }
    )
    return list(implausible_rates(GraduatedRates, rates, {"study": {"decrement": decrement}}))


@pytest.mark.parametrize(
    ("age", "least", "most"),
    [(89, 0, 10), (90, 0.01, 10), (99, 0.01, 10), (100, 0.05, 10), (110, 0.05, 10 * np.exp(2) - 1e-9)],
)
def test_the_limits_of_plausible_mortality(age, least, most):
    assert implausible(age, float(least)) == implausible(age, float(most)) == []
    assert f"as high as {most * 1.01:.3g} at age {age}. Lower its order" in implausible(age, most * 1.01)[0]
    if least:
        assert f"as low as {least * 0.99:.3g} at age {age}. Lower its order" in implausible(age, least * 0.99)[0]


@pytest.mark.parametrize("study", [{"observed_age": 29}, {"decrement": "lapse"}])
def test_what_is_not_adult_mortality_is_not_held_to_those_limits(study):
    assert implausible(100, 0.0, **study) == implausible(100, 1000.0, **study) == []
    assert implausible(100, 0.0, observed_age=30)
