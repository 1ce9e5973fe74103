"""Simulations from a constant hazard, whose every figure has a closed form."""

from functools import partial

import numpy as np
import polars as pl
import pytest
from scipy import optimize, stats

from pipeline import api
from pipeline.simulation.projection import Projection
from pipeline.simulation.risk import _summary
from tests.support.watched import PERKS, watched

# Twenty deaths in 100 years. The four survivors are 70.5, 78, 78 and 81.
AMOUNTS, YEARS_LEFT = np.array([1.0, 2, 0, 8]), np.array([9.5, 2, 2, 1])
EXITS = np.array([70.5, 78, 78, 81, *[66] * 20])
BOOK = pl.DataFrame(
    {
        "entry_age": EXITS - [*[5] * 4, *[4] * 20],
        "exit_age": EXITS,
        "died": np.arange(24) > 3,
        "amount": [*AMOUNTS, *[1] * 20],
    }
)


@pytest.fixture(scope="module")
def fitted():
    return api.fit_laws(BOOK, laws="exponential")


def liability(hazard):
    force = hazard + np.log(1.05)
    return AMOUNTS @ (1 - np.exp(-force * YEARS_LEFT)) / force


def test_a_run_off_ends_at_the_last_age_or_a_year_later_for_those_past_it(fitted):
    table = fitted.run_off(interest=0.05, simulations=1500, last_age=80)
    years = np.arange(1, 11)
    alive = np.exp(-0.2 * years)[:, None] * (years[:, None] < YEARS_LEFT)
    assert table["after_years"].to_list() == [None, *years, *years]
    assert table["measure"].to_list() == ["liability", *["lives_in_force"] * 10, *["amount_in_force"] * 10]
    best, mean, deviation = table["best_estimate", "mean", "standard_deviation"].to_numpy().T
    assert best == pytest.approx([liability(0.2), *alive.sum(axis=1), *alive @ AMOUNTS])
    assert (np.abs(mean - best) <= 3.5 * deviation / np.sqrt(1500)).all()
    assert deviation[1] == pytest.approx(np.sqrt(3 * np.exp(-0.2) * (1 - np.exp(-0.2))), rel=0.06)


def test_misestimation_is_the_liability_at_each_point_of_the_hazard(fitted):
    table = fitted.misestimation(interest=0.05, simulations=20_000, last_age=80)
    points = table.select("^percentile.*$").to_numpy()
    exact = [liability(0.2 * np.exp(-z / np.sqrt(20))) for z in stats.norm.ppf([0.005, 0.05, 0.5, 0.95, 0.995])]
    assert points[0] == pytest.approx(exact, rel=1e-3)
    assert points[1] == pytest.approx(points[0] / liability(0.2))
    assert table["best_estimate"].to_list() == pytest.approx([liability(0.2), 1])


def test_a_summary_has_the_sample_moments_and_the_named_percentiles():
    outcomes = np.arange(201.0)
    row = _summary(["figure"], np.array([7.0]), outcomes[:, None]).row(0)
    assert row[1:] == pytest.approx((7, 100, np.sqrt(201 * 202 / 12), 1, 10, 100, 190, 199))


def test_a_bootstrap_of_single_lives_draws_each_lifes_own_ratio():
    fitted = api.fit_laws(BOOK.with_columns(pl.col("amount").clip(1)), laws="exponential")
    table = fitted.bootstrap(simulations=400, sample=1)
    assert table["best_estimate"].to_list() == pytest.approx([1, 20 / (0.2 * (5 * 12 + 4 * 20))])
    assert table["percentile_5", "percentile_50", "percentile_99_5"].row(0) == pytest.approx((0, 1.25, 1.25))


def test_the_slopes_of_projected_hazards_equal_differences():
    spells = watched(PERKS, 300, (70, 95), seed=1).with_columns(sex=pl.Series(["F", "M"] * 150))
    projection = Projection(api.fit_laws(spells, "Age * sex", "gompertz")._results, None, 105, band=5, step=1)
    solution, weights = projection.solutions[0][1], np.random.default_rng(0).random(projection.step_hazards().shape)

    def total(coefficients):
        optimum = type(solution.optimum)(coefficients, 0, solution.optimum.status)
        return (weights * projection.step_hazards([type(solution)(solution.parameterisation, optimum)])).sum()

    exact = optimize.approx_fprime(solution.optimum.coefficients, total)
    assert projection.gradient(0, solution, weights) == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("method", ["run_off", "misestimation"])
def test_settings_are_accepted_up_to_their_limits_and_no_further(fitted, method):
    simulate = partial(getattr(fitted, method), interest=0, simulations=2)
    for change in ({"last_age": 1, "interest": 0.49}, {"last_age": 200, "interest": -0.49}):
        assert simulate(**change)["best_estimate"][0] > 0
    for name, value, words in [
        *(("last_age", age, "from 1 to 200") for age in (0.9, 200.5)),
        *(("interest", rate, "as a fraction") for rate in (-0.5, 0.5)),
        ("simulations", 1, "At least 2"),
    ]:
        with pytest.raises(api.InputError, match=words):
            simulate(**{name: value})
    with pytest.raises(api.InputError, match="at least 1 life"):
        fitted.bootstrap(sample=0)
