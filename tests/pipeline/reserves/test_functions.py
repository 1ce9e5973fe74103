import math

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

from pipeline import api
from pipeline.settings.reserves import FUNCTIONS

GRID = np.arange(0, 30_001, 250.0)
EXAMPLES = {
    "lines": api.PiecewiseLinear([0, 2, 5], [4, 2, 6], 0.2),
    "rf1": api.Rational(0, 6, 2, 1),
    "rf2": api.Rational(0.2, -1, 5, 4),
    "extended": api.Rational(0.1, -1, 9, 1, extended=True),
    **{name: api.loss_expectancy(name, 3, 1.5) for name in ("pareto", "lognormal")},
    **{name: api.loss_expectancy(name, 3, 0.5) for name in ("weibull", "gamma")},
}


def area(function, low, high):
    return integrate.quad(function, low, high, epsabs=0, epsrel=1e-10, limit=200)[0]


def distribution(name, mean, cv):
    if name == "weibull":
        shape = optimize.brentq(lambda c: stats.weibull_min.std(c) / stats.weibull_min.mean(c) - cv, 0.2, 9, xtol=1e-14)
        return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))
    if name == "pareto":
        shape = 2 * cv**2 / (cv**2 - 1)
        return stats.lomax(shape, scale=mean * (shape - 1))
    if name == "gamma":
        return stats.gamma(cv**-2, scale=mean * cv**2)
    return stats.lognorm(np.log1p(cv**2) ** 0.5, scale=mean / (1 + cv**2) ** 0.5)


@pytest.mark.parametrize(
    ("name", "cv"), [("pareto", 2), *((n, cv) for n in ("lognormal", "weibull", "gamma") for cv in (0.5, 1, 2))]
)
def test_loss_curves_equal_integrals_of_their_survival(name, cv):
    loss, curve = distribution(name, 5000, cv), api.loss_expectancy(name, 5000, cv)
    assert (loss.mean(), loss.std()) == pytest.approx((5000, 5000 * cv))
    for t in (0, 250, 9000, 30_000):
        excess = area(lambda u, t=t: 5000 * np.exp(loss.logsf(t + 5000 * u) - loss.logsf(t)), 0, np.inf)
        assert (curve(t), curve.survival(t)) == pytest.approx((excess, loss.sf(t)), rel=1e-8)
    assert curve.hazard(9000) == pytest.approx(loss.pdf(9000) / loss.sf(9000))


@pytest.mark.parametrize("name", EXAMPLES)
def test_hazard_survival_and_limits_agree_with_the_expectancy(name):
    function, times = EXAMPLES[name], np.linspace(0, 9, 18_001)
    assert api.check_expectancy(function)
    survival = function.survival(times)
    assert survival[-1] == pytest.approx(np.exp(-area(function.hazard, 0, 9)), rel=1e-7)
    limited = function.limited(9)
    lived = integrate.simpson(survival[2000:], x=times[2000:])
    assert limited(1) == pytest.approx(lived / survival[2000], rel=1e-7)
    assert function(1) * survival[2000] == pytest.approx(lived + function(9) * survival[-1], rel=1e-7)
    assert (limited.mass_at_limit, limited.survival(9), limited(9)) == (pytest.approx(survival[-1]), 0, 0)
    assert api.check_expectancy(limited, limit=9)


@pytest.mark.parametrize(
    ("function", "limit", "condition"),
    [
        (lambda t: 5, np.inf, None),
        (lambda t: 1 + 40 * t, np.inf, None),
        (lambda t: math.exp(-t), np.inf, None),
        (lambda t: (t + 3) * np.log(t + 3), np.inf, None),
        (lambda t: 1 - t, 1, None),
        (lambda t: (1 - t) / 2, 1, None),
        (lambda t: t**2 + 1, np.inf, "divergence"),
        (lambda t: math.exp(t), np.inf, "divergence"),
        (lambda t: (t + 1) ** 1.05, np.inf, "divergence"),
        (lambda t: (t + 3) * np.log(t + 3) ** 2, np.inf, "divergence"),
        (lambda t: 2 - t, 1, "divergence"),
        (lambda t: 1 + 4 * np.exp(-t), np.inf, "slope"),
        (lambda t: 5 if t < 3 else 4, np.inf, "slope"),
        (lambda t: 10 - t / 2, np.inf, "positive"),
        (lambda t: np.where(t < 50, 5, np.nan), np.inf, "positive"),
        (lambda t: t, np.inf, "positive"),
    ],
)
def test_the_check_names_the_condition_that_fails(function, limit, condition):
    assert api.check_expectancy(function, limit).condition == condition


@pytest.mark.parametrize(
    ("build", "needs"),
    [
        (lambda: api.PiecewiseLinear([0, 1], [9, 7]), "slope at least -1"),
        (lambda: api.PiecewiseLinear([0], [9], -0.1), "last slope"),
        (lambda: api.Rational(0, 1, 9, 1), "c/d - d"),
        (lambda: api.Rational(1, -3, 1, 1, extended=True), "numerator"),
    ],
)
def test_an_invalid_function_cannot_be_made(build, needs):
    with pytest.raises(api.InputError, match=needs):
        build()


@pytest.mark.parametrize(
    ("name", "cv", "printed", "refit"),
    [
        ("lognormal", 0.5, 75.3, 22.0),
        ("lognormal", 1, 74.5, 63.3),
        ("lognormal", 2, 30.5, 30.5),
        ("weibull", 0.5, 66.2, 11.5),
        ("weibull", 2, 97.2, 93.4),
        ("gamma", 0.5, 69.2, 15.1),
        ("gamma", 2, 163.2, 162.2),
    ],
)
def test_extended_rf2_is_no_worse_than_corros_printed_fits(name, cv, printed, refit):
    values = api.loss_expectancy(name, 5000, cv)(GRID)
    fit = api.fit_expectancy("extended_rf2", GRID, values)
    error = np.sqrt(np.mean((fit.function(GRID) - values) ** 2))
    assert fit.root_mean_square_error == pytest.approx(error)
    assert round(error, 1) <= min(printed, refit)
    if printed == refit:
        assert error <= np.sqrt(np.mean((api.Rational(0.4245, 22_265.8, 85_152_045, 18_013.2)(GRID) - values) ** 2))


@pytest.mark.parametrize("seed", range(8))
def test_fits_to_any_numbers_are_valid_and_no_worse_than_a_simpler_family(seed):
    random = np.random.default_rng(seed)
    knots = np.cumsum(random.exponential(10 ** random.uniform(-2, 4), 9))
    values = (
        np.sort(random.lognormal(np.log(knots[-1]), 1, 9))[:: (-1, 1)[seed % 2]]
        if seed < 4
        else random.lognormal(0, 2, 9)
    )
    fits = {name: api.fit_expectancy(name, knots, values) for name in FUNCTIONS}
    for fit in fits.values():
        assert api.check_expectancy(fit.function)
    errors = [fits[name].root_mean_square_error for name in ("extended_rf2", "rf2", "rf1")]
    assert errors[0] <= errors[1] * (1 + 1e-6) <= errors[2] * (1 + 2e-6)


@pytest.mark.parametrize(("family", "example"), [("rf1", "rf1"), ("rf2", "rf2"), ("extended_rf2", "extended")])
@pytest.mark.parametrize("limit", [None, 12])
def test_a_function_is_recovered_from_its_own_values(family, example, limit):
    truth, knots = EXAMPLES[example], np.arange(12.0)
    fit = api.fit_expectancy(family, knots, (truth.limited(limit) if limit else truth)(knots), limit=limit)
    assert fit.parameters == pytest.approx(truth.parameters, rel=1e-4, abs=1e-5)


def test_the_field_of_independent_exponentials_is_level():
    random = np.random.default_rng(1)
    field = api.expectancy_field(random.exponential(100, 400_000), random.exponential(2000, 400_000))
    for component, mean in (("x", 100), ("y", 2000)):
        assert field.table[f"expectancy_{component}"].to_list() == pytest.approx([mean] * 25, rel=0.03)
        assert field.table[f"hazard_{component}"].to_list() == pytest.approx([1 / mean] * 25, rel=0.05)
        assert field.table[f"fitted_hazard_{component}"].to_list() == pytest.approx([1 / mean] * 25, rel=0.05)


def test_the_field_of_a_bivariate_pareto():
    """S = (1 + x + y)^-6 has U = V = (1 + x + y) / 5, and both hazards 6 / (1 + x + y)."""
    random = np.random.default_rng(1)
    x, y = random.exponential(size=(2, 500_000)) / random.gamma(6, size=500_000)
    field = api.expectancy_field(x, y)
    total = 1 + field.table["x"] + field.table["y"]
    for component in "xy":
        assert field.table[f"fitted_expectancy_{component}"].to_list() == pytest.approx((total / 5).to_list(), rel=0.02)
        assert field.table[f"fitted_hazard_{component}"].to_list() == pytest.approx((6 / total).to_list(), rel=0.03)
    for other in (0, 3, 1e4):
        assert api.check_expectancy(lambda this, other=other: field.u.at(this, other)[0])
    along_x = field.table.filter(y=0)
    assert along_x["hazard_x"].to_list() == pytest.approx(
        api.gauntlet(along_x["x"], along_x["expectancy_x"])["hazard"].to_list()
    )


def test_fitted_lines_stay_well_above_zero():
    ages = np.arange(120)
    values = np.maximum(76 - 0.9 * ages, 20 * np.exp(-(ages - 62) / 16)).clip(0, 77 - ages / 2)
    assert api.fit_expectancy("piecewise_linear", ages, values).function.hazard(119) <= 2 / values.min()
