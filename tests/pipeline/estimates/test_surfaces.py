"""Graduations by duration, in two dimensions, and of actual over expected."""

import numpy as np
import polars as pl
import pytest
from polars import col
from scipy import optimize

from pipeline import api
from pipeline.changes.comparison import compare_versions
from pipeline.core.errors import InputError
from pipeline.estimates.graduation import graduate
from pipeline.estimates.surface import graduate_surface
from tests.support.select_book import PERIOD, select_book, standard_table
from tests.support.studies import Study, warned


def experience(shape, *, binomial=False):
    random, (first, second) = np.random.default_rng(1), np.indices(shape)
    force = np.exp(-4 + 0.08 * first + 0.4 * np.sin(second / 2) + 0.3 * np.sin(first / 3))
    exposure = random.integers(500, 3000, shape) * (random.random(shape) > 0.1)
    deaths = random.binomial(exposure, -np.expm1(-force)) if binomial else random.poisson(exposure * force)
    return deaths.astype(float), exposure.astype(float)


def dense(deaths, exposure, orders, smoothings, offset=0.0, *, binomial=False):
    """The values, the log marginal likelihood and the smoother, with whole matrices and numerical slopes."""
    (rows, columns), d, e = deaths.shape, deaths.ravel(), exposure.ravel()
    down, across = (np.diff(np.eye(n), order, axis=0) for n, order in zip(deaths.shape, orders, strict=True))
    penalty = smoothings[0] * np.kron(down.T @ down, np.eye(columns))
    penalty += smoothings[1] * np.kron(np.eye(rows), across.T @ across)

    def terms(values):
        force = np.exp(values + np.ravel(offset))
        return d * np.log(1 - np.exp(-force)) - (e - d) * force if binomial else d * np.log(force) - e * force

    def slope(values):
        return terms(values + 1e-20j).imag / 1e-20

    values = np.full(d.size, np.log(d.sum() / (e * np.exp(np.ravel(offset))).sum()))
    for _ in range(12):
        weights = (slope(values - 1e-5) - slope(values + 1e-5)) / 2e-5
        values = values + np.linalg.solve(np.diag(weights) + penalty, slope(values) - penalty @ values)
    whole, free = np.diag(weights) + penalty, min(orders[0], rows) * min(orders[1], columns)
    volume = np.log(np.linalg.eigvalsh(penalty)[free:]).sum() - np.linalg.slogdet(whole)[1]
    marginal = terms(values).sum() - values @ penalty @ values / 2 + volume / 2
    return values.reshape(deaths.shape), marginal, np.linalg.inv(whole), weights


@pytest.mark.parametrize("binomial", [False, True])
@pytest.mark.parametrize(
    ("shape", "orders"), [((18, 7), (2, 2)), ((5, 21), (1, 3)), ((9, 9), (3, 2)), ((20, 2), (2, 2))]
)
def test_a_surface_agrees_with_a_dense_solve(shape, orders, binomial):
    deaths, exposure = experience(shape, binomial=binomial)
    offset = np.random.default_rng(2).normal(-1, 0.1, shape)
    fit, _ = graduate_surface(deaths, exposure, orders, (300, 20), offset=offset, binomial=binomial)
    values, _, inverse, weights = dense(deaths, exposure, orders, (300, 20), offset, binomial=binomial)
    covariance = inverse * weights @ inverse
    assert fit.penalty.grid(fit.values) == pytest.approx(values, abs=1e-9)
    assert fit.effective_parameters == pytest.approx(np.diag(inverse) @ weights, rel=1e-6)
    assert fit.penalty.grid(fit.std_error).ravel() == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-4)
    factor = fit.sampling_factor(fit.penalty.grid(np.arange(deaths.size)).ravel())
    assert factor @ factor.T == pytest.approx(covariance, abs=1e-8)


def test_the_smoothing_chosen_maximises_the_dense_marginal_likelihood():
    deaths, exposure = experience((14, 7))
    fit, _ = graduate_surface(deaths, exposure, (2, 2))

    def loss(logs):
        return -dense(deaths, exposure, (2, 2), np.exp(logs))[1]

    best = optimize.minimize(loss, [4.0, 4.0], method="Nelder-Mead", options={"xatol": 0.01})
    assert np.log(fit.smoothings) == pytest.approx(best.x, abs=0.1)


def test_one_axis_agrees_with_the_graduation_by_age():
    deaths, exposure = (figure[:, 0] for figure in experience((30, 1)))
    (fit, light), by_age = graduate_surface(deaths, exposure, (2,)), graduate(deaths, exposure, 2, None)
    assert fit.values == pytest.approx(by_age.log_hazard, abs=2e-3)
    assert light.smoothings[0] == pytest.approx(by_age.undersmoothed.smoothing, rel=0.1)


def test_deaths_along_one_line_cannot_fix_a_surface():
    assert graduate_surface(np.eye(6) * 5, np.full((6, 6), 100.0), (2, 2)) is None


GRADUATIONS = """
[[expected]]
name = "standard"
tables = "q.csv"
[[graduations]]
name = "by age"
[[graduations]]
name = "select"
axes = ["age", "duration"]
select_years = 4
[[graduations]]
name = "selection <b>"
axes = "duration"
expected = "standard"
by = []
[[graduations]]
name = "trend"
axes = ["age", "year"]
expected = "standard"
years = [2015, 2021]
"""


@pytest.fixture(scope="module")
def book(tmp_path_factory):
    study = Study(tmp_path_factory.mktemp("surfaces"))
    study.write("q.csv", standard_table())
    return study, study.run(select_book(), study=PERIOD + "policy_years = true", more=GRADUATIONS)


@pytest.mark.parametrize("name", ["select", "selection <b>", "trend"])
def test_no_death_is_lost_and_graduated_deaths_add_up(book, name):
    rows, deaths = (
        book[1].table("graduated_surfaces").filter(graduation=name),
        book[1].table("exposure")["deaths"].sum(),
    )
    assert rows["deaths"].sum() == deaths
    assert (rows["hazard"] * rows["central_exposure"]).sum() == pytest.approx(deaths)


def test_a_select_effect_is_recovered(book):
    rows = book[1].table("graduated_surfaces").filter(graduation="selection <b>")
    ultimate = rows.filter(col("duration") > 2)["deaths", "expected_deaths"].sum().row(0)
    assert rows["lower"][0] < 0.5 * ultimate[0] / ultimate[1] < rows["upper"][0] < rows["lower"][4]


def test_years_beyond_the_study_are_marked_and_warned_of(book):
    rows = book[1].table("graduated_surfaces").filter(graduation="trend", age=70)
    assert rows["extrapolated"].to_list() == (rows["year"] > 2019).to_list()
    assert warned(book[1], "is extrapolated outside years 2015 to 2019")


def test_the_report_draws_them_and_keeps_names_as_text(book):
    page = (book[1].folder / "report.html").read_text()
    assert "Graduation select: Female, by policy year" in page
    assert "Graduation selection &lt;b&gt;: All lives" in page
    assert "selection <b>" not in page


def test_cells_and_the_python_interface_give_the_same_surface(book, study):
    exposure, stored = book[1].table("exposure"), book[1].table("graduated_surfaces").filter(graduation="select")
    exposure.write_csv(study.folder / "cells.csv")
    study.write("q.csv", standard_table())
    version = study.run_settings('[[experience]]\npath = "cells.csv"\nexposure = "central"\n' + GRADUATIONS)
    graduated = api.graduate(exposure, ["age", "duration"], by=["sex"], exposure="central_exposure", select_years=4)
    for rows in (version.table("graduated_surfaces").filter(graduation="select"), graduated.rates):
        assert rows["qx"].to_numpy() == pytest.approx(stored["qx"].to_numpy(), rel=1e-4)
    moved = compare_versions(book[1], version, ["graduated_surfaces"]).parts["graduated_surfaces"]
    assert moved.height == book[1].table("graduated_surfaces").height
    assert moved["qx_relative"].abs().max() < 1e-4


def test_lapses_by_duration_are_binomial_in_whole_policy_years(study):
    version = study.run(
        select_book(4000, lapse=0.3),
        study=PERIOD + 'decrement = "lapse"\nfactors = ["second_smoothing"]',
        extract='statuses = { lapse = ["lapse"] }\ncolumns = { second_smoothing = "plan" }',
        more='[[graduations]]\nname = "one"\naxes = "duration"\nby = []\n'
        '[[graduations]]\nname = "two"\naxes = ["age", "duration"]\nby = ["second_smoothing"]',
    )
    fits, rows = version.table("graduation_fits"), version.table("graduated_surfaces").filter(graduation="one")
    assert set(fits["estimator"]) == {"actuarial"}
    assert fits["second_smoothing"].to_list() == [None, "=term", "whole, life"]
    assert rows["deaths"].sum() == version.table("whole_policy_years")["deaths"].sum()
    assert rows["qx"][:4].to_numpy() == pytest.approx(0.3, abs=0.025)


def test_two_policies_on_each_life_leave_the_intervals_as_wide(study):
    once = pl.read_csv(select_book(3000)).with_columns(client_id=col("policy_id") * 7919 + 1_203_457)
    twice = pl.concat([once, once.with_columns(col("policy_id") + 10_000)]).write_csv().encode()
    more = '[[graduations]]\nname = "select"\naxes = ["age", "duration"]\nby = []\nselect_years = 3'
    lives, policies = (
        study.run(twice, study=PERIOD + f'unit = "{unit}"', more=more).table("graduated_surfaces")
        for unit in ("life", "policy")
    )
    assert policies["deaths"].sum() == 2 * lives["deaths"].sum()
    assert policies["qx_upper"].to_numpy() == pytest.approx(lives["qx_upper"].to_numpy(), rel=1e-4)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ('axes = ["duration", "year"]', "axes must be"),
        ('axes = ["age", "year"]\norder = [2]', "one for each of axes"),
        ("select_years = 3", 'needs "duration" in axes'),
        ('expected = "none"', "no basis named 'none'"),
        ('axes = "duration"', "Name its column under"),
        ('axes = ["age", "year"]', "need single ages"),
    ],
)
def test_what_cannot_be_graduated_is_refused(study, settings, words):
    study.write("cells.csv", "age,year,deaths,exposure\n60-64,2020,5,100\n65-69,2020,7,100\n")
    cells = '[[experience]]\npath = "cells.csv"\nexposure = "central"\n'
    with pytest.raises(InputError, match=words):
        study.run_settings(f'{cells}[[graduations]]\nname = "g"\n{settings}')


def test_only_rates_beyond_the_ages_observed_are_judged_for_plausibility(study):
    age, duration = np.indices((45, 4)).reshape(2, -1) + np.array([[60], [1]])
    rates = {"age": age, "duration": duration, "exposure": 1e4, "deaths": 1e4 * np.exp(0.1 * age - 19 + 2 * duration)}
    study.write("cells.csv", pl.DataFrame(rates).filter((col("age") < 80) | (col("duration") == 4)).write_csv())
    settings = '[[experience]]\npath = "cells.csv"\nexposure = "central"\n'
    settings += '[[graduations]]\nname = "g"\naxes = ["age", "duration"]\nby = []\n'
    assert not warned(study.run_settings(settings), "implausible")
    assert warned(study.run_settings(settings + "ages = [60, 110]"), "implausible")
