"""One contract for every law."""

from itertools import pairwise

import mpmath
import numpy as np
import polars as pl
import pytest
from scipy import integrate, stats

from pipeline import api
from pipeline.laws.catalogue import build_laws
from pipeline.laws.incomplete_gamma import log_survival_and_hazard
from pipeline.laws.jets import Jet, variables
from pipeline.laws.law import Scale
from tests.support.portfolios import OLD, TRUTHS, joint_statistic, simulate_spells

FORM = {"knots": [70.0, 80.0]}
LAWS = build_laws(**FORM)
CASES = {name: TRUTHS[name][1:] for name in api.ALL_LAWS} | {
    name: (terms | {"sex.M": 0.1}, OLD, 9)
    for name, terms in {
        "rayleigh": {"Intercept": -7.3},
        "uniform": {"Intercept": -4.95},
        "piecewise_exponential": {"Intercept": -4, "From_70": 0.8, "From_80": 1.9},
        "polynomial": {"Intercept": -9.5, "Age": 0.09, "Constant": -0.004},
        "hermite": {"Intercept": -5, "Oldest": -0.5, "AgeGradientYoungest": 2, "AgeGradientOldest": 1},
    }.items()
}
AGES = np.array([56.0, 68.5, 77.0, 93.0])
SCALE = Scale(centre=80, spread=9, log_centre=4.37, log_spread=0.11, log_rate=-3, youngest=55, oldest=104)
every_law = pytest.mark.parametrize("name", LAWS)


def lifetime(name):
    return api.lifetime(name, {term: value for term, value in CASES[name][0].items() if term != "sex.M"}, **FORM)


def values(name):
    return np.array([[lifetime(name).parameters[term]] * AGES.size for term in LAWS[name].parameters], dtype=float)


def test_reference_values_in_sixty_digit_arithmetic(shared):
    rows = pl.read_csv(shared / "reference/law_values.csv", infer_schema_length=None)
    assert set(rows["law"]) == set(api.ALL_LAWS)
    for row in rows.iter_rows(named=True):
        law = api.lifetime(row["law"], {term: row[term] for term in LAWS[row["law"]].parameters})
        found = law.hazard(row["age"]), law.integrated_hazard(row["age"], row["years"])
        assert found == pytest.approx((row["hazard"], row["integrated_hazard"]), rel=1e-9, abs=0), row


@every_law
def test_the_hazard_is_the_derivative_of_its_integral(name):
    law, step = lifetime(name), 1e-4
    slope = (law.integrated_hazard(55, AGES - 55 + step) - law.integrated_hazard(55, AGES - 55 - step)) / (2 * step)
    assert slope == pytest.approx(law.hazard(AGES), rel=1e-7)
    if LAWS[name].starts_at_zero and name != "polynomial":
        area = integrate.quad(law.hazard, 0, 75, points=[50, 70], epsabs=0, epsrel=1e-11)[0]
        assert law.integrated_hazard(0, 75) == pytest.approx(area, rel=1e-9)


@every_law
def test_automatic_derivatives_equal_differences(name):
    law = LAWS[name]
    working = np.array([jet.value for jet in law.to_working(variables(values(name)), SCALE)])
    again = [jet.value for jet in law.from_working(variables(working), SCALE)]
    assert again == pytest.approx(values(name), rel=1e-11)

    def term(at):
        p = law.from_working(variables(at), SCALE)
        with np.errstate(all="ignore"):
            return law.log_hazard(p, AGES) - law.integrated_hazard(p, AGES - 1, AGES + 2)

    exact = term(working)
    for index, shift in enumerate(1e-5 * np.eye(len(working))[..., None]):
        up, down = term(working + shift), term(working - shift)
        assert (up.value - down.value) / 2e-5 == pytest.approx(exact.gradient[index], rel=2e-6, abs=1e-7)
        assert (up.gradient - down.gradient) / 2e-5 == pytest.approx(exact.hessian[index], rel=2e-6, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "nesting"),
    [(name, nesting) for name in LAWS for nesting in LAWS[name].nested],
    ids=lambda v: getattr(v, "law", v),
)
def test_nested_laws_agree(name, nesting):
    simpler = lifetime(nesting.law)
    embedded = nesting.embed([Jet(simpler.parameters[term]) for term in LAWS[nesting.law].parameters])
    numbers = [float(getattr(value, "value", value)) for value in embedded]
    larger = api.lifetime(name, dict(zip(LAWS[name].parameters, numbers, strict=True)), **FORM)
    assert larger.hazard(AGES) == pytest.approx(simpler.hazard(AGES), rel=1e-11)
    assert larger.integrated_hazard(AGES, 9) == pytest.approx(simpler.integrated_hazard(AGES, 9), rel=1e-11)


@every_law
def test_simulating_then_fitting_recovers_the_parameters(name):
    fitted = api.fit_laws(simulate_spells(name, *CASES[name], 40_000, seed=7, **FORM), "Age + sex", [name], **FORM)
    assert fitted.comparison["status"].item() == "converged"
    assert stats.chi2.sf(*joint_statistic(fitted, name, CASES[name][0])) > 0.001


@every_law
@pytest.mark.parametrize("upper", [np.inf, 88.0])
def test_the_functions_of_the_remaining_lifetime_agree(name, upper):
    law, age, shares = lifetime(name), 65.0, np.array([1e-6, 0.3, 0.99])
    assert law.q(age, law.quantile(age, shares, upper=upper), upper=upper) == pytest.approx(shares, rel=1e-7)

    def area(function, years):
        edges = [0, *(t for t in (5, 15, 45) if t < years), years]
        return sum(integrate.fixed_quad(function, *pair, n=60)[0] for pair in pairwise(edges))

    assert area(lambda t: law.density(age, t, upper=upper), 12) == pytest.approx(law.q(age, 12, upper=upper))
    lived = area(lambda t: law.survival(age, t, upper=upper), 1)
    assert law.central_rate(age, upper=upper) == pytest.approx(law.q(age, upper=upper) / lived)
    if upper == np.inf and name == "pareto":
        return
    end = min(upper - age, law.quantile(age, 1 - 1e-15))
    mean, square = (area(lambda t, k=k: t**k * law.density(age, t, upper=upper), end) for k in (1, 2))
    assert law.mean(age, upper=upper) == pytest.approx(mean, rel=1e-7)
    assert law.variance(age, upper=upper) == pytest.approx(square - mean**2, rel=1e-6)


def test_moments_in_closed_form():
    def pareto(power):
        return api.lifetime("pareto", {"Intercept": np.log(power)})

    assert (pareto(3).mean(10), pareto(3).variance(10)) == pytest.approx((5, 75))
    assert (pareto(1.01).mean(10), pareto(1.01).variance(10)) == pytest.approx((1000, np.inf))
    assert pareto(0.9).mean(10) == np.inf
    assert api.lifetime("uniform", {"Intercept": -np.log(100)}).variance(40) == pytest.approx(300)
    # Published: 16.297165 years at 65, for m = 82.3 and σ = 11.4.
    form = api.Gompertz.from_mode(82.3, 11.4)
    gompertz = api.lifetime("gompertz", {"Intercept": form.intercept, "Age": form.slope})
    assert gompertz.mean(65) == pytest.approx(16.297165027053826, rel=1e-11)


def test_a_falling_hazard_leaves_some_lives_for_ever():
    law = api.lifetime("gompertz", {"Intercept": np.log(0.1), "Age": -0.1})
    assert law.survival(0, np.inf) == pytest.approx(np.exp(-1))
    assert list(np.isfinite(law.quantile(0, [0.63, 0.64]))) == [True, False]
    assert law.mean(0) == np.inf


@pytest.mark.parametrize(("scale", "hazard"), [(0.5, np.inf), (1, 1), (2, 0)])
def test_the_hazard_at_age_zero_is_its_limit(scale, hazard):
    assert api.lifetime("weibull", {"Intercept": 0, "Scale": scale}).hazard(0) == hazard


@pytest.mark.parametrize("log_shape", [-9, 0, 5, 9.9, 10.1, 13])
@pytest.mark.parametrize("deviations", [-6, -1, 5, 13, 80])
def test_the_incomplete_gamma_in_its_tails(log_shape, deviations):
    k = np.exp(log_shape)
    y = np.log1p(k) + (deviations / np.sqrt(1 + k) if deviations < 0 else np.log1p(deviations / np.sqrt(1 + k)))
    with mpmath.workdps(40):
        shape, z = mpmath.exp(log_shape), mpmath.exp(y)
        if deviations < 0:
            series = mpmath.hyp1f1(1, shape + 1, z, maxterms=10**6)
            exact = mpmath.log1p(-series * mpmath.exp(shape * y - z - mpmath.loggamma(shape + 1)))
        else:
            tail = mpmath.quad(lambda t: mpmath.exp((shape - 1) * mpmath.log1p(t / z) - t), [0, 10, 1e2, 1e3, 1e4, 1e5])
            exact = (shape - 1) * y - z - mpmath.loggamma(shape) + mpmath.log(tail)
    with np.errstate(all="ignore"):
        assert log_survival_and_hazard(Jet([y]), Jet([log_shape]))[0].value[0] == pytest.approx(
            float(exact), rel=1e-11, abs=0
        )


def test_gompertz_forms():
    form = api.Gompertz.from_mode(82.3, 11.4)
    whole_line = stats.gumbel_l(82.3, 11.4)
    assert form.b * form.c**70 == pytest.approx(whole_line.pdf(70) / whole_line.sf(70))
    assert (form.mean, form.standard_deviation) == pytest.approx((whole_line.mean(), whole_line.std()))
    again = api.Gompertz.from_quartiles(*whole_line.ppf([0.25, 0.75]))
    assert (again.mode, again.dispersion, again.quantile(0.9)) == pytest.approx((82.3, 11.4, whole_line.ppf(0.9)))
    cohort = form.cohort(65, 0.98)
    assert cohort.b * cohort.c**75 == pytest.approx(form.b * form.c**75 * 0.98**10)
