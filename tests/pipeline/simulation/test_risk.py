import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import integrate, stats

from flows.study.stored_model import restore_model
from pipeline import api
from pipeline.core.errors import InputError
from pipeline.simulation import risk
from pipeline.simulation.book import Book, simulate_book
from tests.support.portfolios import RICHARDS, TRUTHS, simulate_spells
from tests.support.studies import HEADER
from tests.support.trials import seeds
from tests.support.watched import BEARD, PERKS, watched

FORCE = np.log(1.04)


@pytest.fixture(scope="module")
def spells():
    rows = simulate_spells(*TRUTHS["makeham"], 2000, seed=1)
    return rows.with_columns(amount=np.random.default_rng(1).lognormal(0, 1, rows.height))


def test_a_run_off_has_the_mean_and_variance_of_the_annuities(spells):
    fitted = api.fit_laws(spells, "Age + sex", ["makeham"])
    mean = variance = survivors = 0
    for (sex,), lives in spells.filter(~pl.col("died")).group_by("sex"):
        law, age, amount = fitted.lifetime(cell={"sex": sex}), lives["exit_age"].to_numpy(), lives["amount"].to_numpy()

        def annuity(force, law=law, age=age):
            return integrate.quad_vec(lambda t: np.exp(-force * t) * law.survival(age, t), 0, 80)[0]

        once, twice = annuity(FORCE), annuity(2 * FORCE)
        mean += amount @ once
        variance += amount**2 @ (2 / FORCE * (once - twice) - once**2)
        survivors += law.survival(age, 10).sum()
    table = fitted.run_off(interest=0.04, simulations=1000)
    liability, after_ten = table.row(0, named=True), table.filter(measure="lives_in_force", after_years=10)
    assert liability["best_estimate"] == pytest.approx(mean, rel=2e-5)
    assert abs(liability["mean"] - mean) < 3.3 * (variance / 1000) ** 0.5
    assert liability["standard_deviation"] == pytest.approx(variance**0.5, rel=0.08)
    assert after_ten["best_estimate", "mean"].row(0) == pytest.approx((survivors, survivors), rel=2e-3)
    assert fitted.misestimation(interest=0.04, simulations=2)["best_estimate"][0] == pytest.approx(mean, rel=1e-4)


def test_misestimation_of_a_constant_hazard_in_closed_form(spells):
    fitted = api.fit_laws(spells, laws="exponential")
    deaths, alive = spells["died"].sum(), spells.filter(~pl.col("died"))
    hazard = deaths / (spells["exit_age"] - spells["entry_age"]).sum()
    found = fitted.misestimation(interest=0.04, simulations=2000).row(0, named=True)
    for column, z in (("percentile_5", 1.645), ("percentile_50", 0), ("percentile_95", -1.645)):
        decay = FORCE + hazard * np.exp(z / deaths**0.5)
        expected = (alive["amount"] * -np.expm1(-decay * (120 - alive["exit_age"])) / decay).sum()
        assert found[column] == pytest.approx(expected, rel=0.004)


@pytest.mark.parametrize("seed", seeds(4, [1]))
def test_misestimation_of_a_beard_fit_is_that_of_refits_to_resampled_lives(seed):
    spells, ages = watched(BEARD, 5000, (60, 85), seed), np.arange(65.5, 91)
    lives = np.histogram(spells.filter(~pl.col("died"))["exit_age"], np.arange(65, 92))[0]
    times = np.arange(0.25, 55, 0.5)

    def liability(rows):
        alive = api.fit_laws(rows, laws="beard").lifetime().survival(ages[:, None], times)
        return lives @ (alive * (ages[:, None] + times < 120)) @ 1.04**-times

    refits = np.array([liability(spells.sample(fraction=1, with_replacement=True, seed=n)) for n in range(24)])
    found = api.fit_laws(spells, laws="beard").misestimation(interest=0.04).row(1, named=True)
    assert found["standard_deviation"] == pytest.approx(refits.std(ddof=1) / liability(spells), rel=0.4)
    assert 0.9 < found["percentile_0_5"] < 0.97 and 1.03 < found["percentile_99_5"] < 1.15


def test_misestimation_allows_for_a_boundary_and_for_the_choice_of_law():
    fitted = api.fit_laws(watched(PERKS, 6000, (55, 72), seed=1), laws=["gompertz", "beard", "gamma"])
    assert fitted.comparison["status", "selected"].rows()[:2] == [("converged", True), ("boundary", False)]
    chosen, gompertz, beard, gamma = (
        fitted.misestimation(law, interest=0.04)["percentile_95"][0] for law in (None, "gompertz", "beard", "gamma")
    )
    assert beard > 1.05 * gompertz
    assert 1.05 * gompertz < chosen < max(beard, gamma)


def test_the_bootstrap_has_the_spread_of_a_ratio(spells):
    fitted = api.fit_laws(spells, laws="exponential")
    died, time = spells["died"].to_numpy(), (spells["exit_age"] - spells["entry_age"]).to_numpy()
    expected = time * died.sum() / time.sum()
    for row, weight in zip(
        fitted.bootstrap(simulations=2000).rows(named=True), (1, spells["amount"].to_numpy()), strict=True
    ):
        ratio = (weight * died).sum() / (weight * expected).sum()
        error = np.linalg.norm(weight * (died - ratio * expected)) / (weight * expected).sum()
        assert row["best_estimate"] == pytest.approx(ratio)
        assert row["standard_deviation"] == pytest.approx(error, rel=0.06)


@pytest.mark.parametrize("kind", ["run_off", "misestimation", "bootstrap"])
def test_the_seed_fixes_the_result(spells, kind):
    simulate = getattr(api.fit_laws(spells, laws="gompertz"), kind)
    options = {"simulations": 5} | ({} if kind == "bootstrap" else {"interest": 0.0})
    assert_frame_equal(simulate(seed=1, **options), simulate(seed=1, **options), check_exact=True)
    assert not simulate(seed=1, **options).equals(simulate(seed=2, **options))


def test_a_stored_model_projects_its_trend_and_select_period(study):
    dead = [f"{n},1950-01-01,F,{2013 + n % 3}-01-01,{2015 + n % 5}-06-01,death" for n in range(40)]
    version = study.run(
        "\n".join([*dead, "new,1950-01-01,F,2019-07-02,,in_force"]),
        header=HEADER,
        more='[[models]]\nname = "m"\nlaws = ["exponential"]\nformula = "year + select_period"',
    )
    b = dict(version.table("model_parameters")["term", "estimate"].rows())
    select, first, second = np.exp(b["select_period.0 to 2"]), *np.exp(b["Intercept"] + b["year"] * np.array([1, 2]))
    results = restore_model(study.file, None, None)
    table = risk.run_off(results, None, interest=0, simulations=2, seed=1, last_age=120)
    # The life is half a year into its two select years.
    expected = np.exp(-np.cumsum([first * select, second * (select + 1) / 2]))
    assert table["best_estimate"][1:3].to_list() == pytest.approx(expected, rel=1e-9)
    study.write("policies.csv", f"{HEADER}\n{dead[0]}\n")
    with pytest.raises(InputError, match="has changed since v0001"):
        restore_model(study.file, None, None)


def test_a_simulated_extract_gives_back_its_law_through_a_whole_study(study):
    version = study.run(
        simulate_book(Book(lives=150_000, seed=6)).write_csv().encode(),
        more='[[models]]\nname = "m"\nlaws = ["perks"]\nformula = "Age * sex"',
    )
    found = dict(version.table("model_parameters")["term", "estimate"].rows())
    covariance = version.table("model_covariance").pivot("other_term", index="term", values="covariance")
    miss = np.array([found[term] - RICHARDS[term] for term in covariance["term"]])
    assert stats.chi2.sf(miss @ np.linalg.solve(covariance.drop("term").to_numpy(), miss), 4) > 0.001


def test_with_ages_a_lapsed_policy_is_not_in_force(study):
    study.run(
        "60,61,death\n60,62,lapse\n60,67,in_force",
        header="entry_age,exit_age,status",
        study="",
        extract='statuses = { lapse = ["lapse"] }',
        more='[[models]]\nname = "m"\nlaws = ["exponential"]',
    )
    table = risk.run_off(restore_model(study.file, None, None), None, interest=0, simulations=2, seed=1, last_age=120)
    assert table["best_estimate"][1] == pytest.approx(np.exp(-0.1))
