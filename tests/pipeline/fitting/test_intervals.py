"""Intervals and tests of fits, against closed forms and a likelihood that is profiled directly."""

import numpy as np
import polars as pl
import pytest
from scipy import optimize, stats

from pipeline import api
from pipeline.statistics.profile_intervals import Profile
from tests.support.portfolios import TRUTHS, simulate_spells
from tests.support.watched import BEARD, PERKS, watched

CRITICAL = stats.chi2.ppf(0.95, 1)


def profile_deviance(spells, fitted, law, *, age=None, hazard=None, beard=None):
    """Twice the log-likelihood that a Beard law loses with its hazard at one age, or its e^ρ, held."""
    entry, exit, died = (spells[name].to_numpy() for name in ("entry_age", "exit_age", "died"))

    def loss(free):
        slope = free[0] / 10
        if beard is None:
            frailty = free[1] / hazard
            level = hazard / (1 - free[1]) * np.exp(-slope * age)
        else:
            frailty, level = beard, np.exp(free[1] * 10 - 8 - slope * 75)
        at_entry, at_exit = level * np.exp(slope * entry), level * np.exp(slope * exit)
        integral = (np.log1p(frailty * at_exit) - np.log1p(frailty * at_entry)) / (frailty * slope)
        return integral.sum() - np.log(at_exit / (1 + frailty * at_exit))[died].sum()

    least = optimize.minimize(loss, [1.2, 0.5], method="Nelder-Mead", bounds=[(0.1, 5), (1e-9, 1 - 1e-9)]).fun
    return 2 * (least + fitted.comparison.filter(law=law)["log_likelihood"].item())


@pytest.mark.parametrize(("truth", "ages", "status"), [(BEARD, (60, 85), "converged"), (PERKS, (55, 72), "boundary")])
def test_the_ends_of_an_interval_lose_the_critical_deviance(truth, ages, status):
    spells = watched(truth, 5000 if truth is BEARD else 6000, ages, seed=1)
    fitted = api.fit_laws(spells, laws="beard", rate_ages=[60, 100])
    assert fitted.comparison["status"].item() == status
    for age in (70, 100):
        for hazard in fitted.rates.filter(age=age)["hazard_lower", "hazard_upper"].row(0):
            assert profile_deviance(spells, fitted, "beard", age=age, hazard=hazard) ** 0.5 == pytest.approx(
                1.96, abs=0.15
            )
    lower, upper = fitted.parameters.filter(term="Beard")["lower", "upper"].row(0)
    assert lower == -np.inf and profile_deviance(spells, fitted, "beard", beard=1e-6) < CRITICAL
    assert profile_deviance(spells, fitted, "beard", beard=np.exp(upper)) ** 0.5 == pytest.approx(1.96, abs=0.05)


@pytest.fixture(scope="module")
def constant():
    spells = simulate_spells(*TRUTHS["exponential"], 600, seed=4)
    by_sex = spells.group_by("sex").agg(pl.sum("died"), years=(pl.col("exit_age") - pl.col("entry_age")).sum())
    return api.fit_laws(spells, "sex", "exponential"), *by_sex.sort("sex")["died", "years"].to_numpy().T


def test_the_intervals_of_a_constant_hazard_are_those_of_its_deaths(constant):
    fitted, deaths, years = constant
    ends = (deaths / years)[:, None] * np.exp(np.outer(deaths**-0.5, stats.norm.ppf([0.025, 0.975])))
    rates = fitted.rates.filter(age=70).sort("sex")
    assert rates["hazard_lower", "hazard_upper"].to_numpy() == pytest.approx(ends, rel=1e-6)
    assert rates["qx_lower", "qx_upper"].to_numpy() == pytest.approx(1 - np.exp(-ends), rel=1e-6)


def test_the_p_value_and_interval_of_a_ratio_of_two_constant_hazards(constant):
    fitted, deaths, years = constant
    estimate, error = np.log(deaths[1] / years[1] * years[0] / deaths[0]), (1 / deaths).sum() ** 0.5
    row = fitted.parameters.filter(term="sex.M").row(0, named=True)
    assert row["p_value"] == pytest.approx(stats.chi2.sf((estimate / error) ** 2, 1), rel=1e-6)
    assert (row["lower"], row["upper"]) == pytest.approx(stats.norm.interval(0.95, estimate, error), rel=1e-6)


def test_a_beard_term_of_zero_is_tested_as_the_perks_law():
    fitted = api.fit_laws(watched(BEARD, 5000, (60, 85), seed=1), laws=["perks", "beard"])
    gain = np.diff(fitted.comparison["log_likelihood"]).item()
    assert fitted.parameters.filter(term="Beard")["p_value"].item() == pytest.approx(stats.chi2.sf(2 * gain, 1))


def test_only_a_law_that_the_data_chose_allows_for_the_others():
    spells, laws = watched(PERKS, 6000, (55, 72), seed=1), ["gompertz", "gamma", "exponential"]

    def ends(laws, **options):
        rates = api.fit_laws(spells, laws=laws, rate_ages=[60, 90], **options).rates.filter(age=90)
        return {law: (lower, upper) for law, lower, upper in rates["law", "qx_lower", "qx_upper"].rows()}

    chosen, named = ends(laws), ends(laws, selected="gompertz")
    assert named["gompertz"] == ends("gompertz")["gompertz"] == ends(["gompertz", "exponential"])["gompertz"]
    assert chosen["gamma"] == named["gamma"] == ends("gamma")["gamma"]
    # The gamma law fits worse by some deviance, which leaves it so many standard errors of its own.
    aic = dict(api.fit_laws(spells, laws=laws).comparison["law", "aic"].rows())
    room = np.sqrt(CRITICAL - aic["gamma"] + aic["gompertz"]) / CRITICAL**0.5
    gamma = api.fit_laws(spells, laws="gamma", rate_ages=[60, 90]).rates.filter(age=90).row(0, named=True)
    lowest = 1 - np.exp(-((-np.log1p(-gamma["qx"])) ** (1 - room)) * (-np.log1p(-gamma["qx_lower"])) ** room)
    assert chosen["gompertz"] == pytest.approx((lowest, named["gompertz"][1]))
    assert lowest < 0.9 * named["gompertz"][0]


def test_a_factor_on_a_term_with_a_boundary_gives_the_intervals_of_separate_fits():
    books = {sex: watched(PERKS, 6000, (55, 72), seed).with_columns(sex=pl.lit(sex)) for seed, sex in enumerate("FM")}
    joint = api.fit_laws(pl.concat(books.values()), "Age * sex + sex:Beard", "beard", rate_ages=[60, 90]).rates
    for sex, spells in books.items():
        apart = api.fit_laws(spells, laws="beard", rate_ages=[60, 90]).rates
        found, expected = (rates["qx_lower", "qx_upper"].to_numpy() for rates in (joint.filter(sex=sex), apart))
        assert found == pytest.approx(expected, rel=0.05)


def test_grouped_rates_have_the_intervals_of_the_lives_behind_them():
    spells, ages = watched(PERKS, 6000, (55, 72), seed=1), np.arange(55, 77)
    entry, exit, died = (spells[name].to_numpy()[:, None] for name in spells.columns)
    exposure = np.maximum(np.minimum(exit, ages + 1) - np.maximum(entry, ages), 0).sum(axis=0)
    cells = pl.DataFrame({"age": ages, "deaths": (died & (exit // 1 == ages)).sum(axis=0), "exposure": exposure})
    grouped = api.fit_rates(cells, laws="beard", deaths="deaths", exposure="exposure").rates
    by_life = api.fit_laws(spells, laws="beard").rates
    for end in ("qx_lower", "qx_upper"):
        assert grouped[end].to_numpy() == pytest.approx(by_life[end].to_numpy(), rel=0.04)
    assert "qx_lower" not in api.fit_rates(grouped, laws="beard", q="qx").rates.columns


@pytest.mark.parametrize("correlation", [0, 0.3, -0.8, 1])
def test_refits_of_a_quadratic_likelihood_give_the_normal_interval(correlation):
    held = np.array([0, -1.1, -2.2, 0.9, 2.4])
    profile = Profile(held**2, np.array([0, 0, 1, 0, 3]), np.zeros(5))
    errors = np.full(5, (1 - correlation**2) ** 0.5)
    assert profile.interval(5 + correlation * held, errors, errors) == pytest.approx(stats.norm.interval(0.95, 5))
