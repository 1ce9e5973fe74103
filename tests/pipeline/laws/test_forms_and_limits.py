"""The laws that a user shapes against their definitions, and every law at the ends of what it accepts."""

from functools import partial

import numpy as np
import pytest
from scipy import integrate, interpolate, stats

from pipeline import api
from pipeline.laws.bands import central_rate_of
from pipeline.laws.catalogue import build_laws
from pipeline.laws.jets import Jet
from pipeline.laws.law import Scale
from tests.support.portfolios import TRUTHS

SCALE = Scale(centre=80, spread=9, log_centre=4.37, log_spread=0.11, log_rate=-3, youngest=55, oldest=104)
CLOSED_FORMS = [name for name in api.ALL_LAWS if build_laws()[name].time_until]


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_a_closed_form_lifetime_inverts_the_integrated_hazard(name):
    """A closed form that gave no number would be hidden by the search that then takes its place."""
    law = build_laws()[name]
    ages, integrals = np.array([0.0 if law.starts_at_zero else 1, 0.5, 70]), np.array([0.4, 2, 0.3])
    p = [Jet(np.full(3, float(TRUTHS[name][1][term]))) for term in law.parameters]
    with np.errstate(all="ignore"):
        years = law.time_until(p, ages, integrals)
        assert law.integrated_hazard(p, ages, ages + years).value == pytest.approx(integrals, rel=1e-9)


@pytest.mark.parametrize("name", [name for name in api.ALL_LAWS if name != "pareto"])
def test_integrals_from_birth_and_from_within_the_first_year_add_up(name):
    law = api.lifetime(name, {term: value for term, value in TRUTHS[name][1].items() if term != "sex.M"})
    first, second, whole = law.integrated_hazard([0, 0.5, 0], [0.5, 79.5, 80])
    assert first + second == pytest.approx(whole, rel=1e-10)


def test_the_hermite_law_is_the_cubic_through_its_ends_and_level_beyond():
    terms = {"Intercept": -5, "Oldest": -0.5, "AgeGradientYoungest": 2, "AgeGradientOldest": 1}
    cubic, ages = interpolate.CubicHermiteSpline([40, 90], [-5, -0.5], [2 / 50, 1 / 50]), np.arange(20.0, 120, 7)
    law = api.lifetime("hermite", terms, hermite_ages=[40, 90])
    assert np.log(law.hazard(ages)) == pytest.approx(cubic(np.clip(ages, 40, 90)))
    area = integrate.quad(lambda age: np.exp(cubic(age)), 40, 90)[0] + 10 * np.exp(-5) + 10 * np.exp(-0.5)
    assert law.integrated_hazard(30, 70) == pytest.approx(area, rel=1e-11)


def test_a_step_starts_just_after_its_knot():
    law = api.lifetime("piecewise_exponential", {"Intercept": -4, "From_70": 1, "From_80.5": 3}, knots=[70, 80.5])
    assert np.log(law.hazard([0, 69, 70, 80, 80.5, 99])) == pytest.approx([-4, -4, -3, -3, -1, -1])
    assert law.integrated_hazard(60, 30) == pytest.approx(np.exp([-4, -3, -1]) @ [10, 10.5, 9.5])


@pytest.mark.parametrize(("added", "exponent"), [(0, 1), (0, 2), (0, 4), (1, 2), (2, 3), (3, 2)])
def test_a_polynomial_law_of_each_order(added, exponent):
    inner = dict([("Intercept", -9), ("Age", 0.07), ("Age2", 2e-4), ("Age3", -1e-6)][:exponent])
    outer = dict([("Constant", 0.003), ("Linear", -2e-5), ("Quadratic", 1e-6)][:added])

    def hazard(age):
        return np.exp(np.polyval([*inner.values()][::-1], age)) + np.polyval([*outer.values()][::-1], age)

    lifetime, ages = api.lifetime("polynomial", inner | outer, polynomial=[added, exponent]), np.array([0.0, 35, 90])
    assert lifetime.hazard(ages) == pytest.approx(hazard(ages))
    assert lifetime.integrated_hazard(35, 55) == pytest.approx(integrate.quad(hazard, 35, 90)[0], rel=1e-11)
    law, values = lifetime.law, [*inner.values(), *outer.values()]
    again = law.from_working(law.to_working([Jet(value) for value in values], SCALE), SCALE)
    assert [float(jet.value) for jet in again] == pytest.approx(values)
    assert {len(start) for start in law.starts} == {added + exponent - 1}
    assert law.can_vanish == (added > 0)
    (nesting,) = law.nested
    simpler = values[: min(exponent, 2)]
    assert len(build_laws()[nesting.law].parameters) == len(simpler)
    assert list(nesting.embed(simpler)) == simpler + [0] * (len(values) - len(simpler))


def test_nobody_outlives_the_uniform_law():
    law = api.lifetime("uniform", {"Intercept": -np.log(100)})
    assert law.survival(90, [5, 9.5, 10.5]) == pytest.approx([0.5, 0.05, 0])
    assert law.hazard([99.5, 101]) == pytest.approx([2, np.inf])
    assert law.density(90, [9.5, 11]) == pytest.approx([0.1, 0])
    assert law.mean([99.5, 101]) == pytest.approx([0.25, 0])


def test_a_bands_central_rate_is_its_deaths_over_its_years():
    forces = np.array([0.1, 0.5, 0.2])
    alive = np.exp(-np.cumsum([0, *forces]))
    years = np.cumsum(-np.diff(alive) / forces)
    assert central_rate_of(forces.__getitem__, np.array([1, 2, 3])) == pytest.approx((1 - alive[1:]) / years)
    assert central_rate_of(forces.__getitem__, np.array([2, 2])) == pytest.approx((1 - alive[2]) / years[1])


def test_the_published_forms_of_gompertz():
    line = stats.gumbel_l(82, 0.5)
    figures = [np.exp(-164) * 2, np.exp(2), 82, 0.5, line.mean(), line.std()]
    names = ["london_b", "london_c", "modal_age", "dispersion", "mean_age", "standard_deviation"]
    assert api.Gompertz.from_mode(82, 0.5).forms() == pytest.approx(
        dict(zip(names, figures, strict=True)), abs=0, rel=1e-9
    )
    assert api.Gompertz(0, 0).forms() == dict.fromkeys(names) | {"london_b": 1, "london_c": 1}
    assert np.isfinite(list(api.Gompertz(800, 800).forms().values())).all()


CONSTANT = api.lifetime("exponential", {"Intercept": -3})
NEGATIVE = api.lifetime("polynomial", {"Intercept": -9.5, "Age": 0.09, "Constant": -0.004})


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (partial(api.Gompertz.from_mode, 80, 0), "dispersion must be above 0"),
        (lambda: api.Gompertz(-3, 0).mode, "does not rise"),
        (partial(api.Gompertz(-9, 0.1).cohort, 65, 0), "factor must be above 0"),
        (partial(api.lifetime, "gompertz", {"Intercept": -9}), "needs exactly: Intercept, Age"),
        (partial(api.lifetime, "generalised_gamma", {"Intercept": 0, "Scale": -1, "Shape": 0}), "not defined"),
        (partial(CONSTANT.quantile, 60, 1), "below 1"),
        (partial(CONSTANT.quantile, 60, -0.1), "Every probability must"),
        (partial(CONSTANT.quantile, -1, 0.1), "Every age must"),
        (partial(CONSTANT.hazard, np.nan), "Every age must"),
        (partial(CONSTANT.q, -1), "Every age must"),
        (partial(CONSTANT.q, 60, -1), "Every years must"),
        (partial(CONSTANT.mean, 80, upper=80), "below the upper limit, 80"),
        (partial(NEGATIVE.mean, [20, 30, 70]), "negative at age 20"),
    ],
)
def test_what_has_no_answer_is_refused(call, words):
    with pytest.raises(api.InputError, match=words):
        call()


def test_a_truncated_constant_hazard():
    truncated = stats.truncexpon(10 * np.exp(-3), scale=np.exp(3))
    assert CONSTANT.hazard(74, upper=80) == pytest.approx(truncated.pdf(4) / truncated.sf(4))
    assert CONSTANT.quantile(70, [0, 0.5], upper=80) == pytest.approx(truncated.ppf([0, 0.5]))
    shares = np.random.default_rng(4).random(3)
    assert CONSTANT.simulate([70] * 3, seed=4, upper=80) == pytest.approx(truncated.ppf(shares))
    assert CONSTANT.central_rate(70, 4, upper=80) == pytest.approx(
        truncated.cdf(4) / integrate.quad(truncated.sf, 0, 4)[0]
    )


def test_a_steep_polynomial_law_is_integrated_over_a_whole_life():
    steep = api.lifetime("polynomial", {"Intercept": -60, "Age": 0.9}, polynomial=[0, 2])
    for start, stop in [(0, 26), (0, 70), (100, 250)]:
        exact = (np.exp(-60 + 0.9 * stop) - np.exp(-60 + 0.9 * start)) / 0.9
        assert steep.integrated_hazard(start, stop - start) == pytest.approx(exact, rel=1e-11, abs=0)


def test_age_in_a_formula_stands_for_each_laws_slope_or_scale():
    stands_for = dict.fromkeys(["gompertz", "makeham", "perks", "beard", "makeham_perks", "makeham_beard"], ("Age",))
    stands_for |= dict.fromkeys(["exponential", "pareto", "rayleigh", "uniform"], ())
    stands_for |= {"gamma": ("Shape",), "hermite": ("AgeGradientYoungest",), "polynomial": ("Age",)}
    stands_for |= {"piecewise_exponential": ("From_70",)}
    for name, law in build_laws([70.0]).items():
        assert law.age_parameters == stands_for.get(name, ("Scale",)), name
