"""Risk factors. An exponential law with a saturated formula must give each cell's deaths over its exposure."""

import numpy as np
import pandas
import polars as pl
import pytest
from scipy import optimize

from pipeline import api
from pipeline.core.errors import DataCheckError, InputError
from pipeline.simulation.book import Book, simulate_book
from tests.support.portfolios import TRUTHS, estimates, simulate_spells
from tests.support.studies import HEADER, PERIOD, warned

LIVES = """
    1,1950-01-01,F,2015-01-01,2015-12-31,death,100,heart
    2,1950-01-01,F,2015-01-01,2017-12-31,death,100,cancer
    3,1940-01-01,F,2014-01-01,2018-12-31,death,900,cancer
    4,1940-01-01,M,2016-01-01,,in_force,900,
    5,1940-01-01,M,2016-01-01,2016-12-31,death,900,heart
    6,1950-01-01,M,2015-01-01,2017-01-01,lapse,100,
"""


def run(study, settings):
    return study.run(
        LIVES,
        header=HEADER + ",amount,cause",
        extract='statuses = { lapse = ["lapse"] }',
        more=f'[[models]]\nname = "m"\nlaws = ["exponential"]\n{settings}',
    )


def hazards(version, *by):
    return {row[:-1]: row[-1] for row in version.table("fitted_rates").select(*by, "hazard").rows()}


@pytest.mark.parametrize(
    ("settings", "name", "expected"),
    [
        # Years lived: 1, 3, 4, 4, 1 and 2. Of those, 1, 2, 1, 2, 1 and 2 are within two years of entry.
        ("", "select_period", {"0 to 2": 2 / 9, "ultimate": 2 / 6}),
        ("amount_bands = 2", "amount_band", {"under 900": 2 / 6, "900 and over": 2 / 9}),
        ("amount_bands = [500, 5000]", "amount_band", {"under 500": 2 / 6, "500 to under 5000": 2 / 9}),
        ("", "amount", {"100": 2 / 6, "900": 2 / 9}),
        ("cohort_breaks = [1945]", "birth_cohort", {"under 1945": 2 / 9, "1945 and over": 2 / 6}),
        ("", "birth_cohort", {"1940": 2 / 9, "1950": 2 / 6}),
    ],
)
def test_derived_variables(study, settings, name, expected):
    found = hazards(run(study, f'formula = "{name}"\n{settings}'), name)
    assert found == pytest.approx({(level,): hazard for level, hazard in expected.items()})


def test_the_duration_axis_starts_at_first_entry(study):
    version = run(study, 'formula = "Age"\naxis = "duration"')
    by_duration = version.table("model_residuals").filter(dimension="duration")
    assert by_duration["level", "deaths"].rows() == [("0", 2), ("1", 0), ("2", 1), ("3", 0), ("4", 1)]
    assert by_duration["expected_deaths"].to_list() == pytest.approx([years * 4 / 15 for years in (5, 4, 3, 2, 1)])
    assert set(version.table("fitted_rates")["axis"]) == {"duration"}


def test_causes_are_fitted_apart_and_add_up(study):
    version = run(study, 'formula = "sex"\nby_cause = true')
    assert hazards(version, "model", "law", "sex") == pytest.approx(
        {
            ("m: cancer", "exponential", "F"): 2 / 8,
            ("m: heart", "exponential", "F"): 1 / 8,
            ("m: heart", "exponential", "M"): 1 / 7,
            ("m", "sum_of_causes", "F"): 3 / 8,
            ("m", "sum_of_causes", "M"): 1 / 7,
        }
    )
    assert warned(version, "m: cancer: no deaths for sex.M")


def test_competing_decrements_are_each_exposed_through_their_day(study):
    exposure = 15 + 1 / 365
    found = hazards(run(study, 'formula = "Age"\ndecrements = ["death", "lapse"]'), "model")
    assert found == pytest.approx({("m: death",): 4 / exposure, ("m: lapse",): 1 / exposure, ("m",): 5 / exposure})


def test_a_trend_equals_poisson_regression_on_the_cube(study):
    version = study.run(
        simulate_book(Book(lives=5000)).write_csv().encode(),
        study=PERIOD + '\nfactors = ["region"]',
        more='[[models]]\nname = "m"\nlaws = ["exponential", "gompertz"]\nformula = "year"\n'
        "rates_at = { year = [2019, 2025] }",
    )
    cube = version.table("exposure").group_by("year").agg(pl.sum("deaths", "central_exposure")).sort("year")
    design = np.column_stack([np.ones(5), cube["year"] - 2019])
    deaths, exposure = cube["deaths"].to_numpy(), cube["central_exposure"].to_numpy()
    root = optimize.fsolve(lambda b: design.T @ (deaths - exposure * np.exp(design @ b)), [-3, 0], xtol=1e-12)
    assert version.table("model_parameters").filter(law="exponential")["estimate"].to_list() == pytest.approx(root)
    by_year = version.table("model_residuals").filter(law="exponential", dimension="year")
    assert by_year["expected_deaths"].to_list() == pytest.approx(exposure * np.exp(design @ root))
    rates = version.table("fitted_rates").filter(law="exponential", age=70)
    assert rates["year", "extrapolated", "sex", "region"].rows() == [
        (2019, False, None, None),
        (2025, True, None, None),
    ]
    assert rates["hazard"].to_list() == pytest.approx(np.exp(root[0] + root[1] * np.array([0, 6])))
    terms = dict(version.table("model_parameters").filter(law="gompertz")["term", "estimate"].rows())
    assert version.table("gompertz_forms")["cohort_slope"][0] == pytest.approx(terms["Age"] + terms["year"])


def test_a_continuous_covariate_equals_a_direct_search():
    spells = simulate_spells(*TRUTHS["gompertz"], 3000, seed=1)
    mass = np.random.default_rng(1).normal(27, 4, 3000) + spells["died"].to_numpy()
    entry, exit, died = (spells[name].to_numpy() for name in ("entry_age", "exit_age", "died"))

    def loss(b):
        level, slope = b[0] + b[2] * (mass - 27) - 80 * b[1], b[1]
        return (
            (np.exp(level + slope * exit) - np.exp(level + slope * entry)) / slope - died * (level + slope * exit)
        ).sum()

    direct = optimize.minimize(loss, [-3, 0.1, 0], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-10})
    fitted = api.fit_laws(spells.with_columns(mass=mass), "Age + mass", ["gompertz"], numeric=["mass"])
    assert fitted.comparison["log_likelihood"].item() == pytest.approx(-direct.fun, abs=1e-7)
    assert estimates(fitted, "gompertz")["mass"] == pytest.approx(direct.x[2], rel=1e-5)
    assert fitted.rates["mass"].n_unique() == 3
    with pytest.raises(InputError, match="list a number under `numeric`"):
        api.fit_laws(spells.with_columns(mass=mass), "Age + mass", ["gompertz"])
    with pytest.raises(DataCheckError, match="cannot be read as a number"):
        api.fit_laws(spells.with_columns(mass=pl.lit("heavy")), "mass", ["gompertz"], numeric=["mass"])


def test_a_term_that_repeats_another_is_named_and_not_fitted():
    spells = simulate_spells(*TRUTHS["gompertz"], 2000, seed=1).with_columns(
        title=pl.col("sex").replace({"F": "ms", "M": "mr"})
    )
    fitted, plain = (api.fit_laws(spells, formula, ["gompertz"]) for formula in ("Age + sex + title", "Age + sex"))
    assert fitted.comparison["parameters", "aic"].row(0) == pytest.approx(plain.comparison["parameters", "aic"].row(0))
    assert estimates(fitted, "gompertz")["title.ms"] is None
    assert "cannot tell title.ms from other terms" in fitted.warnings[0]
    assert set(fitted.rates["sex", "title"].rows()) == {("F", "ms"), ("M", "mr")}


@pytest.mark.parametrize("level", ["a", "z"])
def test_a_level_with_no_deaths_is_named_and_has_no_rates(level):
    spells = simulate_spells(*TRUTHS["gompertz"], 2000, seed=1).with_columns(scheme=pl.lit("main"))
    more = spells.head(30).with_columns(scheme=pl.lit(level), died=False)
    fitted = api.fit_laws(pl.concat([spells, more]), "Age + scheme", ["gompertz"])
    expected = estimates(api.fit_laws(spells, "Age", ["gompertz"]), "gompertz") | {f"scheme.{level}": None}
    assert estimates(fitted, "gompertz") == pytest.approx(expected)
    assert fitted.comparison["status", "parameters"].row(0) == ("boundary", 3)
    assert set(fitted.rates["scheme"]) == {"main"}
    assert f"no deaths for scheme.{level}" in fitted.warnings[0]


def test_rates_follow_the_published_terms_and_mark_unobserved_ages():
    spells = simulate_spells(*TRUTHS["makeham"], 20_000, seed=1)
    fitted = api.fit_laws(spells, "Age * sex + sex:Makeham", ["makeham"], rate_ages=[39, 110])
    b = estimates(fitted, "makeham")
    alpha, beta, constant = (
        b["Intercept"] + b["sex.M"],
        b["Age"] + b["sex.M:Age"],
        np.exp(b["Makeham"] + b["sex.M:Makeham"]),
    )
    row = fitted.rates.filter(sex="M", age=70).row(0, named=True)
    assert row["hazard"] == pytest.approx(constant + np.exp(alpha + 70 * beta))
    assert row["qx"] == pytest.approx(1 - np.exp(-constant - np.exp(alpha + 70 * beta) * np.expm1(beta) / beta))
    assert row["qx_lower"] < row["qx"] < row["qx_upper"]
    assert fitted.lifetime(cell={"sex": "M"}).q(70) == pytest.approx(row["qx"])
    oldest = int(spells.filter(sex="M")["exit_age"].max())
    assert fitted.rates.filter("extrapolated", sex="M")["age"].to_list() == [39, *range(oldest + 1, 111)]


def test_a_pandas_frame_serves_and_bad_rows_are_named():
    frame = pandas.DataFrame({"a": [60, 60, 60], "b": [61, 62, 60], "d": [1, 0, 1], "plan": ["x", None, "x"]})
    fitted = api.fit_laws(frame, laws="exponential", entry="a", exit="b", died="d", factors=["plan"])
    assert fitted.lifetime().hazard(60) == pytest.approx(2 / (3 + 1 / 365.25))
    with pytest.raises(DataCheckError, match=r"exit comes before entry \(2 rows, the first at position 0\)"):
        api.fit_laws(frame, entry="b", exit="a", died="d")


def test_shifting_a_numeric_covariate_changes_no_fit():
    spells = simulate_spells(*TRUTHS["gompertz"], 4000, seed=1)
    near, far = (
        api.fit_laws(spells.with_columns(k=pl.int_range(pl.len()) % 6 + shift), "Age * k * sex", numeric=["k"])
        for shift in (0, 2010)
    )
    assert "failed" not in far.comparison["status"]
    assert far.comparison["log_likelihood"].to_list() == pytest.approx(
        near.comparison["log_likelihood"].to_list(), abs=1e-4
    )
    assert far.lifetime("gamma", {"k": 2012, "sex": "M"}).q(70) == pytest.approx(
        near.lifetime("gamma", {"k": 2, "sex": "M"}).q(70)
    )
    before, after = estimates(near, "weibull"), estimates(far, "weibull")
    assert after["Scale"] + 2010 * after["k:Scale"] == pytest.approx(before["Scale"])


def test_a_level_with_no_deaths_stays_in_if_it_has_no_separate_intercept():
    spells = simulate_spells(*TRUTHS["gompertz"], 2000, seed=1).with_columns(pl.col("died") & (pl.col("sex") == "F"))
    fitted = api.fit_laws(spells, "Age + sex:Makeham", ["gompertz", "makeham"])
    assert estimates(fitted, "gompertz") == pytest.approx(
        estimates(api.fit_laws(spells, "Age", "gompertz"), "gompertz")
    )


def test_a_rate_that_runs_to_zero_has_no_confidence_interval():
    spells = simulate_spells(*TRUTHS["gompertz"], 2000, seed=1).with_columns(pl.col("died") & (pl.col("exit_age") > 60))
    rates = api.fit_laws(spells, laws="piecewise_exponential", knots=[60], rate_ages=[59, 60]).rates
    assert rates["qx_upper"].is_null().to_list() == [True, False]
