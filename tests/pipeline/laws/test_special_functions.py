"""Each function of jets, and its two derivatives, in high precision on both sides of every change of formula."""

import mpmath
import numpy as np
import pytest
from mpmath import mp

from pipeline.laws import special
from pipeline.laws.actuarial import beard_integral
from pipeline.laws.incomplete_gamma import gamma_mean_excess, log_survival_and_hazard
from pipeline.laws.jets import Jet, variables


def normal_survival(w):
    return mp.erfc(w / mp.sqrt(2)) / 2


def normal_hazard(w):
    return mp.npdf(w) / normal_survival(w)


NEAR_ZERO = [-0.9, -0.011, -0.009, -1e-9, 1e-5, 0.009, 0.011, 0.7, 30]
DEVIATES = [-12, -10.1, -9.5, -3, 0.3, 3.9, 7.9, 8.1, 9.5, 40, 3000]
FUNCTIONS = {
    "softplus": (lambda x: mp.log1p(mp.exp(x)), [-40, -1, 0.5, 40]),
    "exprel": (lambda x: mp.expm1(x) / x, [-50, *NEAR_ZERO]),
    "logrel": (lambda x: mp.log1p(x) / x, NEAR_ZERO),
    "log_complement": (lambda x: mp.log(-mp.expm1(-x)), [1e-12, 0.6, 0.8, 40]),
    "normal_excess": (lambda w: normal_hazard(w) - w, DEVIATES),
    "normal_log_hazard": (lambda w: mp.log(normal_hazard(w)), [-60, *DEVIATES]),
    "normal_log_survival": (lambda w: mp.log(normal_survival(w)), DEVIATES),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_and_its_derivatives(name):
    function, points = FUNCTIONS[name]
    with np.errstate(all="ignore"):
        found = getattr(special, name)(*variables([np.array(points, dtype=float)]))
    with mpmath.workdps(60):
        exact = np.array([list(mp.diffs(function, mp.mpf(x), 2)) for x in points], dtype=float).T
    assert found.value == pytest.approx(exact[0], rel=1e-12, abs=0)
    assert found.gradient[0] == pytest.approx(exact[1], rel=1e-10, abs=0)
    assert found.hessian[0, 0] == pytest.approx(exact[2], rel=1e-8, abs=0)


def test_the_ratios_at_zero_are_their_limits():
    with np.errstate(all="ignore"):
        jets = [function(*variables([np.zeros(1)])) for function in (special.exprel, special.logrel)]
    found = [part.item() for jet in jets for part in (jet.value, jet.gradient, jet.hessian)]
    assert found == pytest.approx([1, 1 / 2, 1 / 3, 1, -1 / 2, 2 / 3])


@pytest.mark.parametrize("start", [-9, 0, 3.9, 4.1, 1e4])
def test_the_normal_hazard_integrated(start):
    with mpmath.workdps(60), np.errstate(all="ignore"):
        exact = mp.log(normal_survival(mp.mpf(start)) / normal_survival(mp.mpf(start) + 0.25))
        found = special.normal_integral(Jet([start]), Jet([0.25])).value
    assert found == pytest.approx([float(exact)], rel=1e-12, abs=0)


@pytest.mark.parametrize("slope", [-90, -2.9, -1e-9, 0.1, 2.9, 3.1, 90])
def test_the_beard_integral_however_steep(slope):
    for z, beard in [(-20, 1.5), (4, -3), (-35, -20)]:
        with mpmath.workdps(60), np.errstate(all="ignore"):
            start, end = (mp.log1p(mp.exp(z + beard + mp.mpf(slope) * years)) for years in (0, 10))
            exact = float((end - start) * mp.exp(-beard) / slope)
            found = beard_integral(Jet([z]), Jet([slope]), np.array([10.0]), Jet([beard])).value
        assert found == pytest.approx([exact], rel=1e-11, abs=0)


@pytest.mark.parametrize(
    ("shape", "z"), [(0.02, 1e-9), (0.5, 2), (3, 3.02), (3, 60), (3, 70), (28, 20), (33, 33.3), (33, 50), (33, 900)]
)
def test_the_incomplete_gamma_and_its_derivatives_in_both_arguments(shape, z):
    def log_survival(y, log_shape):
        return mp.log(mp.gammainc(mp.exp(log_shape), mp.exp(y), regularized=True))

    def log_hazard(y, log_shape):
        return mp.exp(log_shape) * y - mp.exp(y) - mp.loggamma(mp.exp(log_shape)) - log_survival(y, log_shape)

    at = np.log([z, shape])
    with np.errstate(all="ignore"):
        jets, excess = log_survival_and_hazard(*variables(at[:, None])), gamma_mean_excess(np.array([float(z)]), shape)
    with mpmath.workdps(20):
        for jet, function in zip(jets, (log_survival, log_hazard), strict=True):
            orders = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
            exact = [float(mp.diff(function, list(map(mp.mpf, at)), order)) for order in orders]
            assert jet.value == pytest.approx(exact[:1], rel=1e-12)
            assert jet.gradient.ravel() == pytest.approx(exact[1:3], rel=1e-8)
            assert jet.hessian.ravel()[[0, 1, 3]] == pytest.approx(exact[3:], rel=1e-6, abs=1e-9)
        assert excess == pytest.approx([float(mp.gammainc(shape + 1, z) / mp.gammainc(shape, z) - z)], rel=1e-11)


@pytest.mark.parametrize("shape", [2.0**-40, 1e-4, 5e-3, 0.2])
def test_a_small_shape_keeps_its_power_of_a_z_that_underflows(shape):
    logs = np.array([-900.0, -650, -550])
    with mpmath.workdps(30), np.errstate(all="ignore"):
        exact = [float(mp.log1p(-mp.gammainc(shape, 0, mp.exp(y), regularized=True))) for y in logs]
        found = log_survival_and_hazard(Jet(logs), Jet(np.full(3, np.log(shape))))[0].value
    assert found == pytest.approx(exact, rel=1e-11, abs=0)
