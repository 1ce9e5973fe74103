"""GLMs on frames of cells, against R, a general optimiser on a dense matrix, and sums worked by hand."""

import numpy as np
import polars as pl
import pytest
from polars import col
from scipy.optimize import brentq, root
from scipy.stats import chi2

from pipeline import api
from pipeline.glms.seasons import season_row


@pytest.fixture(scope="module")
def cells():
    random = np.random.default_rng(1)
    levels = {"sex": ["F", "M"], "plan": ["a", "b", "c"], "age": range(60, 90), "year": [2017, 2018, 2019]}
    frame = pl.DataFrame(height=1)
    for name, values in levels.items():
        frame = frame.join(pl.DataFrame({name: list(values)}), how="cross", maintain_order="left_right")
    expected, size = random.uniform(6, 20, frame.height), random.uniform(1, 9, frame.height)
    deaths = random.poisson(
        expected * np.exp(0.2 * (frame["sex"] == "M").to_numpy() + 0.1 * np.sin(frame["age"].to_numpy() / 5))
    )
    return frame.with_columns(
        deaths=deaths,
        expected_deaths=expected,
        deaths_amount=deaths * size,
        expected_deaths_amount=expected * size,
        expected_deaths_amount_squared=expected * size**2 * 1.5,
        initial_exposure=np.maximum(np.round(expected * 3), deaths + 1),
    ).with_columns(expected_deaths_initial=col("initial_exposure") * (0.2 + col("age") / 1000))


def dense(cells, *columns):
    return cells.select(pl.lit(1.0), *(c.cast(pl.Float64).alias(str(n)) for n, c in enumerate(columns))).to_numpy()


def poisson(x, actual, expected):
    """The estimates, the fitted means and the deviance."""
    beta = root(lambda b: x.T @ (actual - expected * np.exp(x @ b)), np.zeros(x.shape[1]), tol=1e-13).x
    mean = expected * np.exp(x @ beta)
    return beta, mean, 2 * (actual * np.log(np.maximum(actual, 1e-300) / mean) - actual + mean).sum()


MALE, B, C = col("sex") == "M", col("plan") == "b", col("plan") == "c"


def test_the_ilec_sample_agrees_with_r(shared):
    rows = pl.read_csv(shared / "data/grouped/ilec_sample.csv.gz", infer_schema_length=None).rename({"Sex": "sex"})
    columns = {"deaths": "Death_Count", "expected_deaths": "ExpDth_Cnt_VBT2015"}
    fitted = api.fit_glm(rows, "sex + Smoker_Status + Insurance_Plan", columns=columns)
    reference = pl.read_csv(shared / "reference/ilec_glm.csv")
    for name in ("estimate", "std_error"):
        assert fitted.parameters[name].to_numpy() == pytest.approx(reference[name].to_numpy(), abs=1e-6)
    assert fitted.fit["deviance"][0] == pytest.approx(815.2637, abs=5e-5)


def test_interactions_and_trends_with_their_deviance_and_dispersion(cells):
    fitted = api.fit_glm(cells, "sex * plan + year")
    actual, expected, year = cells["deaths"].to_numpy(), cells["expected_deaths"].to_numpy(), col("year") - 2019
    x = dense(cells, MALE, B, C, year, MALE & B, MALE & C)
    beta, mean, deviance = poisson(x, actual, expected)
    assert fitted.parameters["term"].to_list()[4:] == ["year", "sex.M:plan.b", "sex.M:plan.c"]
    assert fitted.parameters["estimate"].to_numpy() == pytest.approx(beta, abs=1e-9)
    assert fitted.covariance["covariance"].to_numpy() == pytest.approx(np.linalg.inv((x.T * mean) @ x).ravel())
    fit = fitted.fit.row(0, named=True)
    assert (fit["deviance"], fit["null_deviance"]) == pytest.approx((deviance, poisson(x[:, :1], actual, expected)[2]))
    assert fit["dispersion"] == pytest.approx(((actual - mean) ** 2 / mean).sum() / (cells.height - 7))
    additive, no_plan = (poisson(x[:, kept], actual, expected)[2] for kept in (range(5), [0, 1, 4]))
    tests = {row[0]: row[1:] for row in fitted.deviance["term", "degrees_of_freedom", "statistic", "p_value"].rows()}
    for term, fall in (("plan", no_plan - additive), ("sex:plan", additive - deviance)):
        assert tests[term] == pytest.approx((2, fall, chi2.sf(fall, 2)))
    # One relativity of each term gives a cell's ratio.
    named = {(term, level): value for term, level, value in fitted.relativities["term", "level", "relativity"].rows()}
    keys = ("Intercept", "all"), ("sex", "M"), ("plan", "c"), ("year", "2017"), ("sex:plan", "M:c")
    assert np.prod([named[key] for key in keys]) == pytest.approx(np.exp(beta @ [1, 1, 0, 1, -2, 0, 1]))


def test_a_spline_spans_the_natural_cubics_and_is_straight_beyond_its_knots(cells):
    knots = [63, 70, 78, 86]

    def cubic(knot):
        return ((col("age") - knot).clip(0) ** 3 - (col("age") - 86).clip(0) ** 3) / (86 - knot)

    columns = (col("age") - 70) / 10, (cubic(63) - cubic(78)) / 100, (cubic(70) - cubic(78)) / 100
    beta = poisson(dense(cells, *columns), cells["deaths"].to_numpy(), cells["expected_deaths"].to_numpy())[0]
    fitted = api.fit_glm(cells, "Age", splines={"age": knots}, baselines={"age": 70})
    ages = pl.DataFrame({"age": [50, 63, 70, 75, 100]})
    found = fitted.fitted.log_relativities(ages)
    assert found.estimate == pytest.approx(dense(ages, *columns) @ beta, abs=1e-8)
    assert found.extrapolated.tolist() == [True, False, False, False, True]
    assert fitted.parameters.filter(term="age.63")["estimate"][0] == pytest.approx(
        found.estimate[1] - found.estimate[2]
    )


def test_by_amounts_the_covariance_is_the_sandwich(cells):
    fitted = api.fit_glm(cells, "sex + plan", weighting="amounts")
    x, expected = dense(cells, MALE, B, C), cells["expected_deaths_amount"].to_numpy()
    beta, mean, _ = poisson(x, cells["deaths_amount"].to_numpy(), expected)
    bread = np.linalg.inv((x.T * mean) @ x)
    meat = (x.T * (np.exp(x @ beta) * cells["expected_deaths_amount_squared"].to_numpy())) @ x
    assert fitted.parameters["estimate"].to_numpy() == pytest.approx(beta, abs=1e-9)
    assert fitted.covariance["covariance"].to_numpy() == pytest.approx((bread @ meat @ bread).ravel())
    in_cents = cells.with_columns(col("^.*amount$") * 100, col("^.*squared$") * 100**2)
    tests = api.fit_glm(in_cents, "sex + plan", weighting="amounts").deviance
    assert tests["statistic"].to_list() == pytest.approx(fitted.deviance["statistic"].to_list())


def test_amounts_without_their_squares_have_no_intervals(cells):
    fitted = api.fit_glm(cells.drop("^.*squared$"), "sex", weighting="amounts")
    assert fitted.parameters["estimate"].count() == 2 and "squared amounts" in fitted.warnings[0]
    missing = fitted.parameters["std_error"], fitted.relativities["lower"], fitted.deviance["p_value"]
    assert not any(column.count() for column in (*missing, fitted.actual_expected["lower"]))


def test_the_binomial_has_a_complementary_log_log_link(cells):
    x, exits, trials = dense(cells, MALE, B, C), cells["deaths"].to_numpy(), cells["initial_exposure"].to_numpy()
    staying = 1 - cells["expected_deaths_initial"].to_numpy() / trials

    def score(beta):
        force = -np.log(staying) * np.exp(x @ beta)
        return x.T @ (exits * force / np.expm1(force) - (trials - exits) * force)

    beta = root(score, np.zeros(4), tol=1e-13).x
    force = -np.log(staying) * np.exp(x @ beta)
    errors = np.sqrt(np.diag(np.linalg.inv((x.T * (trials * force**2 / np.expm1(force))) @ x)))
    fitted = api.fit_glm(cells, "sex + plan", family="binomial").parameters
    assert pytest.approx(np.array([beta, errors]), abs=1e-8) == fitted["estimate", "std_error"].to_numpy().T


def test_a_shock_lapse_that_the_basis_puts_in_the_wrong_year_is_still_fitted():
    q, exits = np.array([0.9, 0.02]), np.array([20.0, 950.0])
    cells = pl.DataFrame({"deaths": exits, "initial_exposure": 1000.0, "expected_deaths_initial": 1000 * q})

    def score(beta):
        force = -np.log1p(-q) * np.exp(beta)
        return (exits * force / np.expm1(force) - (1000 - exits) * force).sum()

    estimate = api.fit_glm(cells, family="binomial").parameters["estimate"][0]
    assert estimate == pytest.approx(brentq(score, -5, 5), abs=1e-9)


def without_deaths(cells, where):
    return cells.with_columns(deaths=pl.when(where).then(0).otherwise("deaths"))


@pytest.mark.parametrize("level", ["a", "b"])
def test_a_level_with_no_deaths_has_no_estimate_and_moves_no_other(cells, level):
    fitted = api.fit_glm(without_deaths(cells, col("plan") == level), "sex + plan")
    alone = api.fit_glm(cells.filter(col("plan") != level), "sex + plan").parameters
    assert fitted.parameters.filter(col("estimate").is_null())["term"].to_list() == [f"plan.{level}"]
    kept = fitted.parameters.drop_nulls("estimate")
    assert kept["estimate", "std_error"].to_numpy() == pytest.approx(alone["estimate", "std_error"].to_numpy())
    assert f"no deaths for plan {level}" in " ".join(fitted.warnings)
    assert ("baseline of plan is b" in fitted.warnings[0]) == (level == "a")
    assert fitted.deviance.filter(term="plan")["p_value"][0] < 1e-100


def test_no_deaths_at_both_baselines_leaves_the_other_cells_their_rates(cells):
    cells = without_deaths(cells, ~MALE & (col("plan") == "a"))
    fitted = api.fit_glm(cells, "sex * plan")
    assert not fitted.parameters["estimate"].count() and "sex:plan F:a" in fitted.warnings[0]
    sums = cells.group_by("sex", "plan").agg(col("deaths", "expected_deaths").sum()).sort("sex", "plan")
    ratios = np.exp(fitted.fitted.log_relativities(sums).estimate)
    assert np.isnan(ratios[0]) and ratios[1:] == pytest.approx(
        (sums["deaths"] / sums["expected_deaths"])[1:].to_numpy()
    )


def test_deaths_only_at_one_end_of_a_trend_give_it_no_slope(cells):
    fitted = api.fit_glm(without_deaths(cells, C & (col("year") > 2017)), "plan * year")
    assert fitted.parameters.filter(col("estimate").is_null())["term"].to_list() == ["plan.c", "plan.c:year"]
    middle = api.fit_glm(without_deaths(cells, C & (col("year") != 2018)), "plan * year")
    assert middle.parameters["estimate"].count() == 6


def test_separation_that_no_single_level_shows():
    # Deaths in (a, x) and (b, y) alone fix those two cells. Nothing stops (a, y) from falling, as (b, x) is absent.
    cells = pl.DataFrame({"one": list("aab"), "two": list("xyy"), "deaths": [4, 0, 6], "expected_deaths": 2.0})
    fitted = api.fit_glm(cells, "one + two")
    assert fitted.parameters["estimate"].to_list() == [pytest.approx(np.log(2)), None, None]
    # With deaths at one corner of a plane alone, two directions together are needed.
    plane = pl.DataFrame({"u": [0, 1, 1, -1], "v": [0, 2, -1, 2], "deaths": [5, 0, 0, 0], "expected_deaths": 1.0})
    fitted = api.fit_glm(plane, "u + v", numeric=["u", "v"], baselines={"u": 0, "v": 0})
    assert fitted.parameters["estimate"].to_list() == [pytest.approx(np.log(5)), None, None]


def test_a_level_in_which_all_lapse_has_no_estimate(cells):
    cells = cells.with_columns(deaths=pl.when(C).then("initial_exposure").otherwise("deaths"))
    fitted = api.fit_glm(cells, "plan", family="binomial")
    assert fitted.parameters["estimate"].is_null().to_list() == [False, False, True] and "leave" in fitted.warnings[0]


def test_aliased_and_unobserved_terms_are_named(cells):
    cells = cells.filter(~(MALE & B)).with_columns(channel=pl.when(C).then(pl.lit("y")).otherwise(pl.lit("x")))
    fitted = api.fit_glm(cells, "sex * plan + channel")
    notes = dict(fitted.parameters.drop_nulls("note")["term", "note"].rows())
    assert notes["plan.c"] == "includes the effect of channel.y" and notes["channel.y"].startswith("aliased")
    assert notes["sex.M:plan.b"].startswith("no exposure") and len(notes) == 3
    plain = api.fit_glm(cells, "sex * plan").parameters["estimate"].drop_nulls()
    assert fitted.parameters["estimate"].drop_nulls().to_list() == pytest.approx(plain.to_list())
    assert fitted.deviance.filter(term="channel")["degrees_of_freedom"][0] == 0
    assert "channel.y cannot be told apart" in fitted.warnings[0]


def test_a_ratio_far_from_one_is_reached(cells):
    shrunk = cells.with_columns(col("expected_deaths") * pl.when(C).then(1e-9).otherwise(1e3))
    moved = api.fit_glm(shrunk, "plan").parameters["estimate"] - api.fit_glm(cells, "plan").parameters["estimate"]
    assert moved.to_list() == pytest.approx(np.log([1e-3, 1, 1e12]), abs=1e-8)


def test_overdispersion_is_warned_of_or_allowed_for(cells):
    clumped = cells.with_columns(col("deaths", "expected_deaths") * 4)
    plain, allowed = (api.fit_glm(clumped, "sex", overdispersion=choice) for choice in (False, True))
    dispersion = plain.fit["dispersion"][0]
    assert 3.5 < dispersion < 5 and "overdispersion = true" in plain.warnings[0] and not allowed.warnings
    assert (allowed.parameters["std_error"] / plain.parameters["std_error"]).to_numpy() == pytest.approx(
        dispersion**0.5
    )
    assert allowed.deviance["statistic"][0] == pytest.approx(plain.deviance["statistic"][0] / dispersion)


def test_an_error_in_the_reported_share_widens_what_it_moves(cells):
    late = cells.with_columns(expected_deaths_reporting_error=col("expected_deaths") * 0.1 * (col("year") == 2019))
    plain, widened = (
        api.fit_glm(frame, "year", categorical=["year"]).parameters["std_error"] for frame in (cells, late)
    )
    assert (widened**2 - plain**2).to_list() == pytest.approx([0, 0, 0.01], abs=1e-12)


def test_deaths_that_cannot_be_fitted_or_compared_are_counted(cells):
    cells = cells.with_columns(
        plan=pl.when(C & (col("year") == 2019)).then(pl.lit("new")).otherwise("plan"),
        expected_deaths=pl.when(age=60).then(0).otherwise("expected_deaths"),
    )
    warnings = " ".join(api.fit_glm(cells, "plan", held_out_years=[2019, 2020]).warnings)
    assert f"leaves out {cells.filter(age=60)['deaths'].sum()} deaths" in warnings and "no exposure in 2020" in warnings
    assert f"omits 58 cells and {cells.filter(col('age') > 60, plan='new')['deaths'].sum()} deaths" in warnings


def test_a_fit_with_no_deaths_fails_with_a_reason(cells):
    fitted = api.fit_glm(cells.with_columns(deaths=0), "sex")
    assert fitted.fit["status"][0] == "failed" and fitted.parameters.is_empty() and "no deaths" in fitted.warnings[0]


def test_the_interval_of_a_peak_runs_over_the_new_year():
    # With equal, independent errors σ, Fieller's interval is the angle ± arcsin(1.96 σ / height).
    row = season_row(np.array([0.2, 0.0]), 0.05**2 * np.eye(2))
    margin = np.arcsin(1.959964 * 0.25) / (2 * np.pi)
    assert (row["peak_lower"], row["peak_upper"], row["peak_day"]) == (
        pytest.approx(-margin),
        pytest.approx(margin),
        "1 January",
    )
    faint = season_row(np.array([0.11, 0.0]), 0.05**2 * np.eye(2))
    assert faint["height_lower"] == 0 and "peak_lower" not in faint


def test_each_level_has_its_own_season():
    # A force of 1 + 0.01 cos(2π(t - peak)), integrated over each month of a mean year.
    ends = np.cumsum([0, 31, 28.25, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]) / 365.25
    months = [
        pl.DataFrame(
            {
                "month": range(1, 13),
                "sex": sex,
                "expected_deaths": 1e7 * np.diff(ends),
                "deaths": 1e7 * np.diff(ends + 0.01 * np.sin(2 * np.pi * (ends - peak)) / (2 * np.pi)),
            }
        )
        for sex, peak in (("F", 0.1), ("M", 0.6))
    ]
    seasons = api.fit_glm(pl.concat(months), "sex * season").seasons
    assert seasons["level"].to_list() == ["sex.F", "sex.M"]
    assert seasons["height", "peak"].to_numpy() == pytest.approx(np.array([[0.01, 0.1], [0.01, 0.6]]), rel=1e-3)


def test_a_number_with_a_value_for_each_cell():
    random = np.random.default_rng(2)
    cells = pl.DataFrame({"score": random.normal(size=3000), "other": random.normal(size=3000), "expected_deaths": 0.5})
    cells = cells.with_columns(deaths=random.poisson(0.5 * np.exp(0.3 * cells["score"].to_numpy())))
    fitted = api.fit_glm(cells, "score + other", numeric=["score", "other"], baselines={"score": 0, "other": 0})
    beta = poisson(dense(cells, col("score"), col("other")), cells["deaths"].to_numpy(), 0.5)[0]
    assert fitted.parameters["estimate"].to_numpy() == pytest.approx(beta, abs=1e-9)
    assert (
        fitted.relativities.height < 70
        and fitted.relativities.filter(term="score")["deaths"].sum() == cells["deaths"].sum()
    )


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("plna", {}, "no column 'plna'. Did you mean 'plan'"),
        ("plan", {"baselines": {"plan": "d"}}, "baseline 'd' is not a level"),
        ("age", {"baselines": {"age": "old"}}, "baseline must be one"),
        ("plan", {"numeric": ["plan"]}, "cannot be read as a number"),
        ("plan", {"splines": {"plan": 3}}, "'plan' is not a number"),
        ("plan", {"bands": {"age": [70]}}, "'age' is not in the formula"),
        ("age", {"bands": {"age": [70]}, "splines": {"age": 3}}, "more than one of"),
        ("year", {"categorical": ["year"], "held_out_years": [2019]}, "no level of its own"),
        ("age * plan * sex * year", {"categorical": ["age", "year"], "held_out_share": 0.5}, "needs each life"),
        ("season", {}, "no column 'month'"),
        ("sex", {"columns": {"deaths": "plan"}}, "plan must hold numbers of at least 0"),
        ("sex", {"family": "gamma"}, "not a family"),
    ],
)
def test_what_cannot_be_fitted_is_refused(cells, formula, options, words):
    with pytest.raises(api.LifestudyError, match=words):
        api.fit_glm(cells, formula, **options)
