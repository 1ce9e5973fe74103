"""Seeded simulations from a fitted model: run-off, mis-estimation, and a bootstrap of actual over fitted.

A liability is the value of each life's amount, paid yearly and continuously until it leaves by a modelled cause.
"""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
import polars as pl
from scipy.special import exprel

from pipeline.core.arrays import Floats, Integers
from pipeline.core.errors import InputError
from pipeline.fitting.outputs.tables import ModelResults
from pipeline.laws.lifetime import integrated_hazard
from pipeline.simulation.misestimation import drawn_ratios, yearly_values
from pipeline.simulation.projection import Projection, solutions_of

PERCENTILES = (0.5, 5, 50, 95, 99.5)


def run_off(
    results: ModelResults, law: str | None, *, interest: float, simulations: int, seed: int, last_age: float
) -> pl.DataFrame:
    """The liability, and the lives left and their amounts after each year, over random lifetimes."""
    force = _force_of_interest(interest)
    projection = Projection(results, law, last_age, band=1 / 12, step=1 / 12)
    hazards, times, group, amounts = projection.step_hazards(), projection.times, projection.group, projection.amounts
    cumulative = np.pad(np.cumsum(hazards, axis=1), ((0, 0), (1, 0)))
    samplers = [
        _sampler(projection, hazards if causes.all() else projection.step_hazards(causes=causes), holder)
        for causes, holder in projection.shared_draws
    ]
    years = int(np.ceil(times.max()))
    random = np.random.default_rng(seed)
    outcomes = np.empty((_checked(simulations), 1 + 2 * years))
    for outcome in outcomes:
        lifetimes = reduce(np.minimum, (sampler(random) for sampler in samplers))
        leaving = np.maximum(np.ceil(lifetimes).astype(np.int64), 1) - 1
        left = [np.cumsum(np.bincount(leaving, weights, years + 1)[::-1])[::-1][1:] for weights in (None, amounts)]
        outcome[:] = [amounts @ (lifetimes * exprel(-force * lifetimes)), *left[0], *left[1]]

    whole_years = np.arange(1, years + 1)
    alive = np.exp(-cumulative[:, np.searchsorted(projection.grid, whole_years - 1e-9)]) * (whole_years < times[:, -1:])
    expected = [
        _liability(projection, hazards, force),
        *np.bincount(group) @ alive,
        *np.bincount(group, amounts) @ alive,
    ]
    measures = ["liability", *["lives_in_force"] * years, *["amount_in_force"] * years]
    table = _summary(measures, np.array(expected), outcomes)
    return table.insert_column(1, pl.Series("after_years", [None, *whole_years.tolist() * 2], pl.Int64))


def _sampler(projection: Projection, hazards: Floats, holder: Integers) -> Callable[[np.random.Generator], Floats]:
    """Draws future lifetimes under these hazards. Those with one holder share a draw, and so leave together."""
    times, group = projection.times, projection.group
    # One increasing curve through all the groups, so that a single interpolation serves every life.
    capped = np.minimum(np.pad(np.cumsum(hazards, axis=1), ((0, 0), (1, 0))), 100.0)
    offsets = 128.0 * np.arange(len(times))
    curve, ceiling = (capped + offsets[:, None]).ravel(), capped[group, -1]
    order, holders = np.argsort(group, kind="stable"), holder.max() + 1

    def draw(random: np.random.Generator) -> Floats:
        threshold, lifetimes = random.standard_exponential(holders)[holder], np.empty(group.size)
        lifetimes[order] = np.interp((threshold + offsets[group])[order], curve, times.ravel())
        return np.where(threshold < ceiling, lifetimes, times[group, -1])

    return draw


def misestimation(
    results: ModelResults, law: str | None, *, interest: float, simulations: int, seed: int, last_age: float
) -> pl.DataFrame:
    """The expected liability under the parameters and laws that the data allow, and its ratio to the best estimate."""
    force = _force_of_interest(interest)
    projection = Projection(results, law, last_age, band=1.0, step=0.25)
    if not all(solution.optimum.covariance.any() for _, solution in projection.solutions):
        raise InputError("This fit is at the boundary in every parameter, so it has no covariance. Use another law.")
    random = np.random.default_rng(seed)
    best = _liability(projection, projection.step_hazards(), force)
    ratios = drawn_ratios(projection, law, force, _checked(simulations), random) if best else np.ones(2)
    units = np.array([1, 1 / best if best else 0])
    return _summary(["liability", "ratio_to_best_estimate"], best * units, np.outer(best * ratios, units))


def bootstrap(
    results: ModelResults, law: str | None, *, simulations: int, seed: int, sample: int | None
) -> pl.DataFrame:
    """Actual over fitted deaths, by lives and by amounts, in samples of lives drawn with replacement."""
    if sample is not None and sample < 1:
        raise InputError("A sample needs at least 1 life.")
    data = results.data
    coded = data.coding.cut(data.spells, by_year="year" in data.derived)
    # Where a death ends several policies, a life is drawn with all of them.
    drawn = "life_id" if data.experience.shared_causes else "unit"
    entry, exit, amount, unit = (coded.spells[name].to_numpy() for name in ("entry_age", "exit_age", "amount", drawn))
    died, expected = coded.spells["cause"].is_not_null().to_numpy(), np.zeros(entry.size)
    for fitted, solution in solutions_of(results, law):
        values = fitted.parameter_values(solution, coded.cells)[:, coded.cell]
        integral = integrated_hazard(solution.law, values, entry, exit)
        expected += np.where(fitted.has_no_deaths(coded.cells)[coded.cell], 0, integral)
    weights = {"lives": np.ones(expected.size)}
    if np.isfinite(amount).all() and amount.any():
        weights["amounts"] = amount
    life = np.unique(unit, return_inverse=True)[1]
    by_life = np.array(
        [[np.bincount(life, deaths * weight) for weight in weights.values()] for deaths in (died, expected)]
    )
    lives, random = by_life.shape[-1], np.random.default_rng(seed)
    counts = (
        np.bincount(random.integers(lives, size=sample or lives), minlength=lives) for _ in range(_checked(simulations))
    )
    actual, fitted_deaths = np.array([by_life @ times for times in counts]).transpose(1, 0, 2)
    if not fitted_deaths.all():
        raise InputError("Some samples expect no deaths at all. Draw a larger sample.")
    whole = by_life.sum(axis=-1)
    return _summary([f"actual_over_fitted_by_{name}" for name in weights], whole[0] / whole[1], actual / fitted_deaths)


def _liability(projection: Projection, hazards: Floats, force: float) -> float:
    return float(yearly_values(projection, hazards, force).sum())


def _summary(measures: Sequence[str], best: Floats, outcomes: Floats) -> pl.DataFrame:
    percentiles = np.percentile(outcomes, PERCENTILES, axis=0)
    return pl.DataFrame(
        {
            "measure": measures,
            "best_estimate": best,
            "mean": outcomes.mean(axis=0),
            "standard_deviation": outcomes.std(axis=0, ddof=1),
            **{f"percentile_{p:g}".replace(".", "_"): row for p, row in zip(PERCENTILES, percentiles, strict=True)},
        }
    )


def _force_of_interest(interest: float) -> float:
    if not -0.5 < interest < 0.5:
        raise InputError(f"The interest rate is {interest:g}. Give it as a fraction, such as 0.04 for 4% a year.")
    return float(np.log1p(interest))


def _checked(simulations: int) -> int:
    if simulations < 2:
        raise InputError("At least 2 simulations are needed.")
    return simulations
