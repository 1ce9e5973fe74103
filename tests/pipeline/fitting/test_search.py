import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

from pipeline import api
from pipeline.fitting.data.counts import Episodes, Points, number_ages
from pipeline.fitting.data.weights import reduce_episodes
from pipeline.fitting.optimiser.maximise import Known
from tests.benchmarks.fitter_trials import trial
from tests.support.oldmort import oldmort_settings
from tests.support.plain_laws import log_likelihood
from tests.support.portfolios import OLD, RICHARDS, TRUTHS, audit, estimates, joint_statistic, simulate_spells
from tests.support.trials import seeds

MODELS = """
    [[models]]
    name = "reference"
    laws = "all"
    formula = "Age + sex"
    [[models]]
    name = "published"
    laws = ["gompertz"]
    formula = "Age + sex + region"
    baselines = { sex = "M", region = "town" }
"""


def test_oldmort_matches_the_reference_and_published_fits(study, shared):
    version = study.run_settings(oldmort_settings(shared, MODELS))
    fits, terms = version.table("model_fits"), version.table("model_parameters")
    for row in pl.read_csv(shared / "reference/oldmort_fits.csv").iter_rows(named=True):
        law = row.pop("law")
        fit = fits.filter(model="reference", law=law).row(0, named=True)
        assert fit["log_likelihood"] == pytest.approx(row.pop("log_likelihood"), abs=1e-4)
        assert fit["status"] == ("boundary" if law == "makeham" else "converged")
        expected = {term: value for term, value in row.items() if value is not None}
        assert fit["aic"] == pytest.approx(2 * len(expected) - 2 * fit["log_likelihood"])
        assert fit["bic"] == pytest.approx(np.log(4603) * len(expected) - 2 * fit["log_likelihood"])
        if law == "makeham":
            expected["Makeham"] = -np.inf
        ours = terms.filter(model="reference", law=law)
        assert dict(ours["term", "estimate"].rows()) == pytest.approx(expected, rel=1e-4, abs=1e-5)
        assert ours.filter(pl.col("std_error").is_null())["term"].to_list() == ["Makeham"] * (law == "makeham")
    assert fits.filter("selected")["law"].to_list() == ["perks", "gompertz"]

    assert fits.filter(model="published")["log_likelihood"].item() == pytest.approx(-7280.9, abs=0.05)
    published = terms.filter(model="published")["term", "estimate", "std_error"].rows_by_key("term", unique=True)
    for term, figures in {
        "sex.F": (-0.19, 0.046),
        "region.industry": (0.207, 0.085),
        "region.rural": (0.047, 0.083),
    }.items():
        assert published[term] == pytest.approx(figures, abs=0.00051)


def test_richards_table_six_comes_back():
    fitted = api.fit_laws(simulate_spells("perks", RICHARDS, OLD, 7, 300_000, seed=2010), "Age * sex", ["perks"])
    assert stats.chi2.sf(*joint_statistic(fitted, "perks", RICHARDS)) > 0.001


@pytest.mark.parametrize("seed", seeds(len(TRUTHS), range(0, len(TRUTHS), 2)))
def test_every_law_lands_on_a_maximum_and_none_below_a_nested_one(seed):
    counts, faults = trial(seed, most_lives=5000)
    assert not faults
    assert counts["converged"] >= 5


def test_a_boundary_is_named_with_the_law_that_lies_there():
    spells = simulate_spells(*TRUTHS["perks"], 3000, 2)
    fits = api.fit_laws(spells, "Age + sex", "makeham").comparison.row(0, named=True)
    assert fits["status"] == "boundary"
    assert fits["reason"] == "the Makeham constant tends to zero, so this fit is the Gompertz law"


@pytest.mark.parametrize("truth", ["gompertz", "makeham", "young gompertz"])
def test_stopping_an_ascent_at_a_known_optimum_changes_no_fit(truth, monkeypatch):
    spells = simulate_spells(*TRUTHS[truth], 1500, 1)
    early = api.fit_laws(spells, "Age + sex", ["makeham", "beard", "makeham_beard", "weibull"])
    monkeypatch.setattr(Known, "destination", lambda *arguments: None)
    full = api.fit_laws(spells, "Age + sex", ["makeham", "beard", "makeham_beard", "weibull"])
    assert_frame_equal(early.comparison, full.comparison, rel_tol=1e-7)
    assert_frame_equal(early.parameters, full.parameters, rel_tol=1e-6)


def test_the_audit_notices_a_fit_that_is_not_at_the_maximum():
    spells = simulate_spells(*TRUTHS["gompertz"], 3000, seed=1)
    assert audit(api.fit_laws(spells.head(2500), "Age + sex", ["gompertz"]), "gompertz", spells)[1] > 0


def test_an_interaction_with_every_parameter_equals_separate_fits():
    spells = simulate_spells("perks", RICHARDS, OLD, 7, 20_000, seed=3)
    laws = [law for law in api.ALL_LAWS if "makeham" not in law and law != "beard"]
    together = api.fit_laws(spells, "(Age + Shape) * sex", laws)
    apart = sum(api.fit_laws(rows, "Age", laws).comparison["log_likelihood"] for _, rows in spells.group_by("sex"))
    assert together.comparison["log_likelihood"].to_list() == pytest.approx(apart.to_list(), abs=1e-5, rel=0)
    for law in laws:
        value, gain = audit(together, law, spells)
        assert value == pytest.approx(together.comparison.filter(law=law)["log_likelihood"].item(), rel=1e-10)
        assert gain < 0


def test_the_exponential_fit_is_deaths_over_exposure():
    spells = pl.DataFrame({"entry_age": [60, 61, 62], "exit_age": [62, 64, 67], "died": [1, 1, 0]})
    fitted = api.fit_laws(spells, laws=["exponential"])
    assert fitted.parameters["estimate", "std_error"].row(0) == pytest.approx((np.log(0.2), 0.5**0.5), rel=1e-9)
    assert fitted.rates["hazard", "qx"].row(0) == pytest.approx((0.2, 1 - np.exp(-0.2)))
    interval = 0.2 * np.exp(stats.norm.interval(0.95, scale=0.5**0.5))
    assert fitted.rates["hazard_lower", "hazard_upper"].row(0) == pytest.approx(interval)


def test_a_failed_law_says_why_has_no_rates_and_sinks_no_other():
    spells = simulate_spells(*TRUTHS["infant weibull"], 2000, seed=1)
    fitted = api.fit_laws(spells, "Age + sex", ["pareto", "weibull"])
    failed = fitted.comparison.row(0, named=True)
    assert (failed["status"], failed["log_likelihood"], failed["selected"]) == ("failed", None, False)
    assert "infinite from age 0" in failed["reason"]
    assert set(fitted.rates["law"]) == set(fitted.parameters["law"]) == {"weibull"}
    assert fitted.rates.filter(age=0)["hazard"].null_count() == 2
    named = api.fit_laws(spells, "Age + sex", ["pareto", "weibull"], selected="pareto")
    assert not named.rates["selected"].any()
    assert any("no rates are selected" in warning for warning in named.warnings)


def test_a_likelihood_with_no_maximum_fails():
    spells = pl.DataFrame({"entry_age": [60.0, 60, 60], "exit_age": [65.0, 66, 70], "died": [0, 0, 1]})
    fitted = api.fit_laws(spells, laws=["gompertz", "normal"])
    assert fitted.comparison["status"].to_list() == ["failed", "failed"]
    assert fitted.rates.is_empty()


def test_no_deaths_fail_every_law():
    fitted = api.fit_laws(pl.DataFrame({"entry_age": [60.0], "exit_age": [65.0], "died": [False]}))
    assert set(fitted.comparison["status", "reason"].rows()) == {("failed", "there are no deaths")}


def test_laws_that_cannot_fall_end_at_the_boundary_law_that_they_tend_to():
    spells = simulate_spells(*TRUTHS["falling weibull"], 20_000, seed=5).drop("sex")
    fits = api.fit_laws(spells).comparison.rows_by_key("law", named=True, unique=True)
    limits = {"normal": "exponential", "logistic": "exponential", "lognormal": "pareto", "log_logistic": "pareto"}
    for law, limit in (limits | {"generalised_gamma": "pareto"}).items():
        assert fits[law]["status"] == "boundary"
        assert fits[law]["log_likelihood"] == pytest.approx(fits[limit]["log_likelihood"], abs=1e-4)
    # Its σ is positive, so the generalised gamma does not hold a Weibull that falls faster than Pareto.
    assert fits["weibull"]["log_likelihood"] > fits["generalised_gamma"]["log_likelihood"] + 10


def test_the_generalised_gamma_reaches_the_lognormal():
    spells = simulate_spells("log_logistic", {"Intercept": -3, "Scale": 0.7}, (0, 0), 1e4, 3000, seed=1)
    # Squaring the upper half skews ln x to the right, beyond any generalised gamma.
    spells = spells.with_columns(
        exit_age=pl.max_horizontal(pl.col("exit_age"), pl.col("exit_age").pow(2) / 4.5).clip(0, 900)
    )
    fitted = api.fit_laws(spells, laws=["lognormal", "generalised_gamma"], rate_ages=[1, 5])
    assert fitted.comparison["status"].to_list() == ["converged", "boundary"]
    assert fitted.rates["qx"][:5].to_list() == fitted.rates["qx"][5:].to_list()
    assert fitted.parameters.filter(law="generalised_gamma")["std_error"].null_count() == 3


def test_the_uniform_law_can_end_at_the_oldest_death():
    spells = simulate_spells("uniform", {"Intercept": -np.log(100)}, (60, 60), 1000, 500, seed=1)
    fitted = api.fit_laws(spells, laws=["uniform"])
    oldest = spells["exit_age"].max()
    assert np.exp(-estimates(fitted, "uniform")["Intercept"]) == pytest.approx(oldest, rel=1e-5)
    assert fitted.comparison["status", "log_likelihood"].row(0) == (
        "boundary",
        pytest.approx(-500 * np.log(oldest - 60)),
    )


def test_reduced_weights_equal_the_row_by_row_sum_near_age_zero():
    spells = simulate_spells(*TRUTHS["infant weibull"], 30_000, seed=2)
    fitted = api.fit_laws(spells, "Age + sex", ["weibull", "log_logistic", "gamma", "lognormal"])
    for law, value in fitted.comparison["law", "log_likelihood"].rows():
        assert value == pytest.approx(log_likelihood(law, estimates(fitted, law), spells), rel=1e-11)


def test_panels_hold_all_the_time_and_deaths_in_few_numbers():
    spells = simulate_spells(*TRUTHS["gompertz"], 20_000, seed=2)
    entry, exit, died = (spells[name].to_numpy() for name in ("entry_age", "exit_age", "died"))
    place, ages = number_ages(np.append(entry, exit))
    changes = Points.of(ages, (0 * place, place, np.repeat([1.0, -1.0], 20_000)))
    at_death = place[20_000:][died]
    panels = reduce_episodes(Episodes.between(changes, Points.of(ages, (0 * at_death, at_death, 1.0)))).panels
    assert panels.ages.size < 100
    assert panels.deaths.sum() == pytest.approx(died.sum(), rel=1e-12)
    assert (panels.exposure * panels.ages).sum() == pytest.approx((exit**2 - entry**2).sum() / 2, rel=1e-12)


def test_a_step_is_named_and_not_selected_for_its_lower_aic():
    ages = np.append(np.linspace(50, 54.5, 12), np.full(88, 55))
    spells = pl.DataFrame({"entry_age": 40.0, "exit_age": ages, "died": ages < 55})
    fitted = api.fit_laws(spells, laws=["exponential", "beard"])
    exponential, beard = fitted.comparison.rows(named=True)
    assert (beard["status"], beard["aic"] < exponential["aic"], exponential["selected"]) == ("boundary", True, True)
    assert "degenerates into a step" in beard["reason"]
    # The boundary is no hazard until the first death, and then a constant one.
    assert beard["log_likelihood"] == pytest.approx(12 * np.log(12 / (ages - ages[0]).sum()) - 12, abs=0.05)


def test_a_polynomial_can_end_where_its_hazard_touches_zero():
    spells = simulate_spells(*TRUTHS["gompertz"], 3000, seed=1).with_columns(pl.col("died") & (pl.col("exit_age") > 63))
    fitted = api.fit_laws(spells, laws=["gompertz", "polynomial"])
    assert fitted.comparison["status"].to_list() == ["converged", "boundary"]
    assert fitted.comparison["gain_over_gompertz"][1] > 0
    law = fitted.lifetime("polynomial")
    assert 0 < law.hazard(spells["entry_age"].min()) < 1e-6
    with pytest.raises(api.InputError, match="negative at age 20"):
        law.mean(20)
