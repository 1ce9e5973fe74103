"""The optimiser's derivatives against differences, and its verdicts on surfaces known in closed form."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
from scipy import optimize, special

from pipeline import api
from pipeline.fitting.objectives.objective import scale_of
from pipeline.fitting.optimiser import surface as surfaces
from pipeline.fitting.optimiser.held import BoundedSurface
from pipeline.fitting.optimiser.maximise import Known, Optimum, Status, maximise
from pipeline.fitting.optimiser.surface import Point
from pipeline.laws.jets import variables
from pipeline.laws.special import exp, log
from tests.support.portfolios import TRUTHS, simulate_spells

TABLE = pl.DataFrame({"age": range(60, 68), "deaths": [9, 14, 0, 25, 22, 41, 38, 70], "exposure": range(400, 80, -40)})


@pytest.fixture(scope="module")
def spells():
    return simulate_spells(*TRUTHS["makeham_beard"], 1500, seed=2).with_columns(size=pl.int_range(pl.len()) % 3)


def fit_of(spells, law, formula="Age + sex"):
    return api.fit_laws(spells, formula, [law])._results.by_cause[0].fits[law]


def assert_derivatives(at, point):
    """`at` gives a value, a gradient and a Hessian."""
    _, gradient, hessian = at(point)
    for place, shift in enumerate(1e-5 * np.eye(point.size)):
        up, down = at(point + shift), at(point - shift)
        assert (up[0] - down[0]) / 2e-5 == pytest.approx(gradient[place], rel=1e-5, abs=1e-5)
        assert (up[1] - down[1]) / 2e-5 == pytest.approx(hessian[place], rel=1e-5, abs=1e-5)


def figures_of(surface):
    return lambda coefficients: ((point := surface.at(coefficients)).value, point.gradient, point.hessian)


@pytest.mark.parametrize("cells_at_once", [4, 2048])
@pytest.mark.parametrize("formula", ["Age + sex + size", "Age * sex + size"])
def test_the_likelihoods_derivatives_however_many_cells_are_taken_at_once(spells, monkeypatch, formula, cells_at_once):
    monkeypatch.setattr(surfaces, "_CELLS_AT_ONCE", cells_at_once)
    fit = fit_of(spells, "normal", formula)
    surface, point = fit.surface, fit.start + 0.05
    assert_derivatives(figures_of(surface), point)
    moves = [
        np.array([jet.value for jet in surface.parameterisation.working(point + 1e-6 * axis, surface.matrix)]).ravel()
        for axis in (np.zeros(point.size), *surface.axes(point).T)
    ]
    moves = (np.array(moves[1:]) - moves[0]) / 1e-6
    assert moves @ moves.T / 6 == pytest.approx(np.eye(point.size), abs=1e-4)
    published = surface.parameterisation.values(point, surface.matrix)
    assert surface.parameterisation.nearest(published, surface.matrix) == pytest.approx(point)


@pytest.mark.parametrize("loss", ["poisson", "weighted_absolute", "least_squares"])
def test_the_derivatives_of_each_loss(loss):
    fit = api.fit_rates(TABLE, laws="gompertz", deaths="deaths", exposure="exposure", loss=loss)._fits["gompertz"]
    objective = (fit.surface.objective.smoothed(fit.law) or [fit.surface.objective])[0]
    surface = surfaces.Surface(objective, fit.surface.parameterisation, fit.surface.matrix)
    assert_derivatives(figures_of(surface), fit.start + 0.05)


@pytest.mark.parametrize(
    ("law", "formula", "fraction"),
    [("makeham_beard", "Age", 0.1), ("beard", "Age + sex:Beard", 0.15), ("generalised_gamma", "Age", 0.35)],
)
def test_the_likelihood_in_fractions_and_its_maximum_with_them_held(spells, law, formula, fraction):
    fit = fit_of(spells, law, formula)
    bounded = BoundedSurface(fit.surface)
    held = bounded.is_fraction
    at = np.where(held, fraction * np.linspace(1, 1.5, held.size), bounded.coordinates(fit.start))
    assert bounded.coordinates(bounded.coefficients(at)[0]) == pytest.approx(at)
    with np.errstate(all="ignore"):
        assert_derivatives(lambda at: ((p := bounded._position(at)).value, p.gradient, -p.information), at)
        found = bounded.maximise(at, held)
    assert found.at[held].tolist() == at[held].tolist()
    there = fit.surface.at(bounded.coefficients(found.at)[0])
    assert found.value == pytest.approx(there.value, abs=2e-3)
    slope, information = there.gradient[~held], -there.hessian[np.ix_(~held, ~held)]
    assert slope @ np.linalg.solve(information, slope) < 1e-3
    assert found.inverse(~held)[np.ix_(~held, ~held)] == pytest.approx(np.linalg.inv(information), rel=0.2, abs=1e-4)


@dataclass
class ClosedForm:
    """A surface that is a function of jets, and counts its evaluations."""

    function: object
    error: float = 0.0
    evaluations: int = 0
    law = SimpleNamespace(is_constrained=False)

    def at(self, coefficients):
        self.evaluations += 1
        jet = self.function(*variables(coefficients))
        hessian = np.zeros((coefficients.size,) * 2) if jet.hessian is None else jet.hessian
        return Point(float(jet.value), jet.gradient, hessian, self.error)

    def axes(self, coefficients):
        return np.eye(coefficients.size)


def ascent(function, start, known=None, error=0.0):
    surface = ClosedForm(function, error)
    return maximise(surface, np.array(start, dtype=float), known or Known()), surface.evaluations


def valley(x, y):
    return -((1 - x) * (1 - x)) - (y - x * x) * (y - x * x) * 100


def test_a_curved_valley_is_followed_to_its_end_in_few_steps():
    optimum, evaluations = ascent(valley, [-1.2, 1])
    assert (optimum.status, optimum.flat.size, optimum.was_inaccurate) == (Status.CONVERGED, 0, False)
    assert optimum.coefficients == pytest.approx([1, 1], abs=1e-8)
    assert optimum.covariance == pytest.approx(np.linalg.inv(optimize.rosen_hess(np.ones(2))))
    scipys = optimize.minimize(
        optimize.rosen, [-1.2, 1], method="trust-exact", jac=optimize.rosen_der, hess=optimize.rosen_hess
    )
    assert evaluations <= scipys.nfev + 3


def test_a_distant_maximum_is_reached_by_doubling_the_step():
    optimum, evaluations = ascent(lambda x: -((x - 1000) * (x - 1000)), [0])
    # Nine steps reach 511, and the tenth the rest. The start and the polished end are evaluated too.
    assert (optimum.coefficients.tolist(), evaluations) == ([pytest.approx(1000)], 12)


def test_a_step_beyond_where_the_function_is_defined_is_shortened():
    optimum, _ = ascent(lambda x: log(x) - x * 50, [0.5])
    assert (optimum.status, optimum.coefficients[0]) == (Status.CONVERGED, pytest.approx(0.02))


def test_a_slope_that_dies_away_is_a_boundary_in_that_direction_alone():
    optimum, _ = ascent(lambda x, y: -((x - 2) * (x - 2)) - exp(y), [0, 0])
    assert (optimum.status, optimum.value) == (Status.BOUNDARY, pytest.approx(0, abs=1e-6))
    assert np.abs(optimum.flat.ravel()) == pytest.approx([0, 1])
    assert optimum.covariance == pytest.approx(np.diag([0.5, 0]))


@pytest.mark.parametrize("side", [1, -1])
def test_a_plateau_is_not_taken_for_a_boundary(side):
    optimum, _ = ascent(lambda x: exp((x - 12 * side) * (x - 12 * side) * -0.25), [0])
    assert (optimum.status, optimum.coefficients[0]) == (Status.CONVERGED, pytest.approx(12 * side))


@pytest.mark.parametrize(("function", "start"), [(log, 1), (lambda x: x * 1.0, 0), (log, -1)])
def test_what_has_no_maximum_or_no_value_fails(function, start):
    assert ascent(function, [start])[0].status == Status.FAILED


@pytest.mark.parametrize(("error", "status"), [(0.05, Status.CONVERGED), (0.5, Status.FAILED)])
def test_an_approximation_is_followed_only_while_its_error_is_small(error, status):
    optimum, _ = ascent(valley, [0, 0], error=error)
    assert (optimum.status, optimum.was_inaccurate) == (status, status == Status.FAILED)


def bowl(x, y):
    return 5 - x * x - (y - x) * (y - x) * 3


@pytest.mark.parametrize(
    ("place", "value", "status", "stops"),
    [
        (0, 5, Status.CONVERGED, True),
        (0.2, 5, Status.CONVERGED, False),
        (0, 6, Status.CONVERGED, False),
        (0, 5, Status.FAILED, False),
    ],
)
def test_an_ascent_stops_early_only_for_a_maximum_that_it_predicts_in_place_and_value(place, value, status, stops):
    earlier = Optimum(np.array([place, 0.0]), value, status)
    optimum, evaluations = ascent(bowl, [2, 1], Known([earlier]))
    assert (optimum is earlier, evaluations == 1, optimum.value) == (stops, stops, pytest.approx(5))


@pytest.mark.parametrize(("boundary_value", "stops"), [(5, True), (5.3, False), (4.7, False)])
def test_an_ascent_stops_early_only_for_the_boundary_that_it_approaches(boundary_value, stops):
    optimum, evaluations = ascent(lambda x, y: 5 - x * x - exp(y) * 3, [0, 0], Known((), boundary_value))
    assert (optimum.status, optimum.value, evaluations == 1) == (Status.BOUNDARY, pytest.approx(5), stops)


def test_the_scale_is_the_moments_of_the_ages_at_death_with_floors():
    ages, each = np.array([60.0, 70, 90]), np.array([60.0, 70, 70, 70, 90])
    scale = scale_of(ages, np.array([1.0, 3, 1]), 200, 50, 100)
    moments = (each.mean(), each.std(), np.log(each).mean(), np.log(each).std(), np.log(0.025), 50, 100)
    assert tuple(vars(scale).values()) == pytest.approx(moments)
    alone = scale_of(ages[:1], np.ones(1), 200, 50, 100)
    assert (alone.spread, alone.log_spread) == pytest.approx((2.5, 0.025))


def test_the_refits_of_a_makeham_term_lose_the_deviance_that_they_claim(spells):
    fitted = api.fit_laws(spells.head(500), laws="makeham")._results.by_cause[0]
    fit, refits = fitted.fits["makeham"], fitted.refits("makeham")
    own = [place for place, solution in enumerate(refits.solutions) if solution.law is fit.law]
    values = np.array([fit.surface.at(refits.solutions[place].optimum.coefficients).value for place in own])
    assert refits.profile.deviance[own] == pytest.approx(2 * (fit.value - values), abs=0.01)
    assert special.ndtri(0.975) ** 2 < refits.profile.deviance.max() < 9
