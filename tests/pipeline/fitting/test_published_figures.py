"""The figures published beside a fit, each worked out again from the spells or from the other published figures."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

from pipeline import api
from tests.support.portfolios import TRUTHS, covariance, estimates, simulate_spells


@pytest.fixture(scope="module")
def spells():
    return simulate_spells(*TRUTHS["gompertz"], 900, seed=4)


def arrays(spells):
    return (spells[name].to_numpy() for name in ("entry_age", "exit_age", "died"))


def test_the_comparison_of_laws(spells):
    fitted = api.fit_laws(spells, "Age + sex", ["exponential", "gompertz", "weibull"])
    rows = {row["law"]: row for row in fitted.comparison.rows(named=True)}
    for law, count in (("exponential", 2), ("gompertz", 3), ("weibull", 3)):
        row = rows[law]
        assert (row["parameters"], row["lives"], row["deaths"]) == (count, 900, spells["died"].sum())
        lost = -2 * row["log_likelihood"]
        assert (row["aic"], row["bic"]) == pytest.approx((lost + 2 * count, lost + count * np.log(900)))
        assert row["gain_over_gompertz"] == pytest.approx(rows["gompertz"]["aic"] - row["aic"])
        assert row["selected"] == (row["aic"] == fitted.comparison["aic"].min())


def test_the_distance_from_kaplan_meier_takes_the_hazards_of_those_at_risk(spells):
    fitted, (entry, exit, died) = api.fit_laws(spells, "Age + sex", ["exponential"]), arrays(spells)
    hazard = np.array([fitted.lifetime(cell={"sex": sex}).hazard(70) for sex in "FM"])[(spells["sex"] == "M").cast(int)]

    def at_risk(ages):
        return (entry < ages[:, None]) & (ages[:, None] <= exit)

    deaths = np.sort(exit[died])
    ample = deaths[at_risk(deaths).sum(axis=1) >= 10]
    deaths = deaths[(deaths >= ample[0]) & (deaths <= ample[-1])]
    curve, ages = np.append(1, np.cumprod(1 - 1 / at_risk(deaths[1:]).sum(axis=1))), np.linspace(*deaths[[0, -1]], 2001)
    inside = at_risk((ages[1:] + ages[:-1]) / 2)
    law = np.exp(
        -np.interp(deaths, ages, np.append(0, np.cumsum(inside @ hazard / inside.sum(axis=1) * np.diff(ages))))
    )
    gap = max(np.abs(law - curve).max(), np.abs(law[1:] - curve[:-1]).max())
    assert fitted.comparison["kaplan_meier_distance"].item() == pytest.approx(gap, abs=2e-4)


def test_policies_that_die_together_have_the_sandwich_covariance(spells):
    policies = np.where(spells["sex"] == "M", 3, 1) + np.arange(900) % 2
    rows = spells.with_columns(life_id=np.arange(900), life_policies=policies)[np.repeat(np.arange(900), policies)]
    together, dead = api.fit_laws(rows, "sex", ["exponential"]), rows.filter("died")
    # A log rate has the variance of its deaths, which come so many at a time, over their square.
    female, male = (dead.filter(sex=sex)["life_policies"].sum() / dead.filter(sex=sex).height ** 2 for sex in "FM")
    exact = np.array([[female, -female], [-female, female + male]])
    assert covariance(together, "exponential")[1] == pytest.approx(exact, rel=1e-5)
    row, ratio = together.comparison.row(0, named=True), dead["life_policies"].mean()
    assert (row["variance_ratio"], row["aic"]) == pytest.approx((ratio, 4 - 2 * row["log_likelihood"] / ratio))


def test_three_policies_on_every_life_have_the_intervals_and_tests_of_the_lives():
    lives = simulate_spells(*TRUTHS["beard"], 500, seed=1).with_columns(life_id=np.arange(500))
    policies = pl.concat([lives] * 3).with_columns(life_policies=3)
    one, three = (api.fit_laws(rows, "Age", ["gompertz", "perks", "beard"]) for rows in (lives, policies))
    for table, names in (
        ("parameters", ["estimate", "std_error", "p_value", "lower", "upper"]),
        ("rates", ["qx", "qx_lower", "qx_upper"]),
        ("tests", ["statistic", "p_value"]),
        ("residuals", ["deviance_residual"]),
        ("comparison", ["aic", "bic", "chi_square"]),
    ):
        found, exact = (getattr(fitted, table)[names].to_numpy() for fitted in (three, one))
        assert found == pytest.approx(exact, rel=3e-3, abs=1e-6, nan_ok=True), table


def test_the_intervals_of_gompertz_rates_are_normal_in_its_parameters(spells):
    fitted = api.fit_laws(spells, "Age * sex", ["gompertz"], rate_ages=[20, 110])
    (names, matrix), rates = covariance(fitted, "gompertz"), fitted.rates
    age, male = rates["age"].to_numpy(), (rates["sex"] == "M").to_numpy()
    columns = {"Intercept": age * 0 + 1, "Age": age, "sex.M": male, "sex.M:Age": male * age}
    design = np.array([columns[name] for name in names]).T
    logs = design @ [estimates(fitted, "gompertz")[name] for name in names]
    ends = logs[:, None] + np.outer(
        np.sqrt((design @ matrix * design).sum(axis=1)), stats.norm.ppf([0.025, 0.5, 0.975])
    )
    assert rates["hazard_lower", "hazard", "hazard_upper"].to_numpy() == pytest.approx(np.exp(ends), rel=1e-5)


def test_causes_add_up_with_their_errors_in_quadrature(spells):
    rows = spells.with_columns(cause=pl.Series(np.where(np.arange(900) % 4, "heart", "other")))
    rates = api.fit_laws(rows, laws="exponential", cause="cause", rate_ages=[70, 70]).rates
    deaths = rows.filter("died").group_by("cause").len()["len"].to_numpy()
    hazards, spread = deaths / (rows["exit_age"] - rows["entry_age"]).sum(), np.exp(1.959964 / np.sqrt(deaths))
    ends = hazards.sum() + np.array(
        [-np.hypot(*(hazards - hazards / spread)), 0, np.hypot(*(hazards * spread - hazards))]
    )
    total = rates.filter(law="sum_of_causes")
    assert total["hazard_lower", "hazard", "hazard_upper"].row(0) == pytest.approx(ends)
    assert total["qx_lower", "qx", "qx_upper"].row(0) == pytest.approx(1 - np.exp(-ends))


def book(**columns):
    """Four groups of ten lives, each group with its own years of age, in which half die."""
    rows = pl.DataFrame({"entry_age": [60.0, 62.5, 70, 71], "exit_age": [64.0, 65.5, 72, 75], **columns})
    return pl.concat([rows] * 10).with_columns(died=pl.int_range(40) < 20)


def observed_ages(rates, *by):
    return rates.filter(~pl.col("extrapolated")).group_by(by).agg(pl.min("age"), last=pl.max("age")).sort(by).rows()


def test_a_rate_is_observed_from_the_first_to_the_last_year_of_age_that_its_level_touches():
    rates = api.fit_laws(book(size=list("aabb")), "size", "exponential").rates
    assert (rates["age"].min(), rates["age"].max()) == (60, 74)
    assert observed_ages(rates, "size") == [("a", 60, 65), ("b", 70, 74)]


def test_a_number_is_observed_between_its_least_and_greatest_values():
    shown = {"size": [0.5, 1, 2.5, 4, 4.5]}
    rates = api.fit_laws(book(size=[1, 2, 3, 4]), "size", "exponential", numeric=["size"], rates_at=shown).rates
    assert observed_ages(rates, "size") == [("1", 60, 74), ("2.5", 60, 74), ("4", 60, 74)]


def test_an_issue_age_between_two_observed_takes_the_ages_of_both():
    rates = api.fit_laws(book(), "issue_age", "exponential", rates_at={"issue_age": [59, 60, 61, 62, 65, 71, 72]}).rates
    assert observed_ages(rates, "issue_age") == [
        ("60", 60, 63),
        ("61", 60, 65),
        ("62", 62, 65),
        ("65", 62, 71),
        ("71", 71, 74),
    ]


@pytest.mark.parametrize(("values", "shown"), [(100, range(100)), (101, [25, 50, 75])])
def test_a_number_with_over_a_hundred_values_is_shown_at_its_quartiles(spells, values, shown):
    rows = spells.with_columns(size=pl.int_range(900) % values)
    rates = api.fit_laws(rows, "size", "exponential", numeric=["size"], rate_ages=[70, 70]).rates
    assert sorted(rates["size"].cast(int)) == list(shown)


def test_default_knots_are_the_deciles_of_age_at_death_and_given_ones_need_exposure(spells):
    def knots(rows, **given):
        terms = api.fit_laws(rows, laws="piecewise_exponential", **given).parameters["term"][1:]
        return [float(term.removeprefix("From_")) for term in terms]

    rows = pl.DataFrame({"entry_age": 50.0, "exit_age": np.append(np.arange(60.5, 79), 78), "died": True})
    assert knots(rows) == [62, 64, 66, 68, 70, 72, 74, 76, 78]
    assert knots(rows, knots=[40, 50, 65, 78.5, 90]) == [65]


GOOD = {"entry_age": 60.0, "exit_age": 61.0, "died": 1.0, "amount": 0.0, "life_id": 1, "life_policies": 1.0}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"entry_age": -0.5}, "entry must be"),
        ({"entry_age": None}, "entry must be"),
        ({"exit_age": 100_000.5}, "exit must be"),
        ({"exit_age": None}, "exit must be"),
        ({"exit_age": 59.9}, "exit comes before entry"),
        ({"died": 2}, "died must be"),
        ({"died": None}, "died must be"),
        ({"amount": -0.5}, "amount must be"),
        ({"amount": None}, "amount must be"),
        ({"life_id": None}, "the life is blank"),
        ({"life_policies": 0}, "life_policies must be"),
        ({"life_policies": 1.5}, "life_policies must be"),
        ({"life_policies": None}, "life_policies must be"),
    ],
)
def test_each_bad_spell_is_refused_for_its_own_fault_alone(change, words):
    with pytest.raises(api.DataCheckError, match=rf"frame: {words}[^;]*\(1 row, the first at position 1\)\.$"):
        api.fit_laws(pl.DataFrame([GOOD, GOOD | {"life_id": 2} | change], strict=False), laws="exponential")


def test_a_death_on_entry_has_a_day_and_a_survivor_with_no_time_is_no_life():
    rows = pl.DataFrame({"entry_age": [0.0, 60, 70], "exit_age": [0.5, 60, 70], "died": [0, 1, 0], "size": list("bba")})
    fitted = api.fit_laws(rows, "size", "exponential")
    assert fitted.comparison["lives", "deaths"].row(0) == (2, 1)
    assert estimates(fitted, "exponential") == {"Intercept": pytest.approx(-np.log(0.5 + 1 / 365.25), rel=1e-9)}


def test_a_cause_adds_nothing_to_a_level_in_which_it_had_no_deaths():
    # Level a has 14 deaths of two causes in 70 years; b has 5 of one in 20; c has none.
    rows = pl.DataFrame({"size": [*"a" * 14, *"b" * 10, "c"], "cause": [*"xy" * 7, *"x" * 11], "entry_age": 70.0})
    rows = rows.with_columns(exit_age=pl.Series([75.0] * 14 + [72.0] * 11), died=pl.int_range(25) < 19)
    rates = api.fit_laws(rows, "size", "exponential", cause="cause", rate_ages=[70, 70]).rates
    assert dict(rates.filter(law="sum_of_causes")["size", "hazard"].rows()) == pytest.approx({"a": 0.2, "b": 0.25})


@pytest.mark.parametrize(("deaths", "distance"), [(1, None), (2, 1 - np.exp(-2 / 107 * 3))])
def test_two_deaths_among_ten_lives_are_enough_for_a_distance(deaths, distance):
    rows = pl.DataFrame({"entry_age": 60.0, "exit_age": [62.0, 65, *[70] * 10], "died": np.arange(12) < deaths})
    found = api.fit_laws(rows, laws="exponential").comparison["kaplan_meier_distance"].item()
    # At 65 the law has fallen further from 1 than it then stands above the curve's 10 / 11.
    assert found == (distance and pytest.approx(distance))


def test_spells_without_dates_are_fitted_by_duration_and_by_select_period():
    rows = pl.DataFrame({"entry_age": [40.0, 50, 60, 70], "exit_age": [41.0, 53, 64, 76], "died": [1, 1, 1, 0]})
    # The first two years of each life hold 1 death in 7 years, and the rest 2 in 7.
    steps = api.fit_laws(rows, laws="piecewise_exponential", axis="duration", knots=[2])
    assert steps.rates["hazard"].to_list() == pytest.approx([1 / 7] * 2 + [2 / 7] * 4)
    select = api.fit_laws(rows, "select_period", "exponential", rate_ages=[50, 50])
    assert dict(select.rates["select_period", "hazard"].rows()) == pytest.approx({"0 to 2": 1 / 7, "ultimate": 2 / 7})
    by_age = api.fit_laws(rows, "select_period", "exponential").residuals.filter(dimension="age")
    assert by_age.filter(pl.col("deaths") > 0)["level"].to_list() == ["40", "52", "63"]


def test_each_model_of_cells_has_its_residuals_by_year_and_its_own_warnings(study):
    rows = "".join(f"{year},{age},M,{deaths},100\n" for year, deaths in ((2018, 4), (2019, 8)) for age in (70, 71))
    study.write("cells.csv", f"year,age,sex,deaths,exposure\n{rows}")
    models = "".join(
        f'[[models]]\nname = "{name}"\nlaws = ["exponential"]\nformula = "{formula}"\n'
        for name, formula in (("level", "sex"), ("trend", "sex + year"))
    )
    version = study.run_settings(f'[[experience]]\npath = "cells.csv"\nexposure = "central"\n{models}')
    by_year = version.table("model_residuals").filter(dimension="year").sort("model", "level")
    assert by_year["deaths"].to_list() == [8, 16, 8, 16]
    assert by_year["expected_deaths"].to_list() == pytest.approx([12, 12, 8, 16])
    for name in ("level", "trend"):
        assert any(text.startswith(f"Model {name}: sex takes no more") for text in version.manifest.warnings)


def test_a_fit_against_a_constraint_has_no_normal_error_to_simulate_from():
    rows = pl.DataFrame({"entry_age": 60.0, "exit_age": np.linspace(61, 100, 40), "died": np.arange(40) > 0})
    fitted = api.fit_laws(rows, laws="uniform")
    assert fitted.rates["qx_lower"].null_count() == fitted.rates.height
    with pytest.raises(api.InputError, match="has no covariance"):
        fitted.misestimation(interest=0.03)


def test_a_cohort_band_starts_at_its_break(study):
    rows = "A,1949-12-31,M,2010-01-01,2015-12-31,death\nB,1950-01-01,M,2010-01-01,2016-12-31,death"
    model = '[[models]]\nname = "m"\nlaws = ["exponential"]\nformula = "birth_cohort"\ncohort_breaks = [1950]'
    rates = study.run(rows, more=model).table("fitted_rates")
    exact = {"under 1950": 1, "1950 and over": 0.5}
    assert dict(rates["birth_cohort", "hazard"].rows()) == pytest.approx(exact, rel=1e-4)
