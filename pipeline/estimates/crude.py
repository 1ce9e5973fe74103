"""London's five estimators of q for a year of age, with their variances and confidence intervals."""

from typing import Any

import numpy as np
import polars as pl
import scipy

from pipeline.core.arrays import Floats, Integers
from pipeline.estimates.counts import Counts
from pipeline.estimates.kaplan_meier import RiskSet
from pipeline.exposure.sums import variance_ratios
from pipeline.statistics.confidence_intervals import rate_interval

_LEAST_EXITS, _NOTABLE_GAP = 20, 0.1


def crude_rates(cube: pl.DataFrame, risk_set: RiskSet, cut_offs: Counts) -> pl.DataFrame:
    """One row per age and estimator, for one group.

    `cube` has its deaths and exposure by age. The whole part of an age in the risk set is that age. `cut_offs`
    are the ages at which the study would have stopped observing the dead, where that is within their year of age.
    """
    ages, deaths, central, initial = (
        cube[name].to_numpy() for name in ("age", "deaths", "central_exposure", "initial_exposure")
    )
    unscheduled = (np.ceil(cut_offs.ages) - cut_offs.ages) * cut_offs.counts
    scheduled = np.maximum(initial - np.bincount(_places(cut_offs.ages, ages), unscheduled, ages.size), central)
    uniform = np.array([_uniform_deaths(x, d, risk_set) for x, d in zip(ages, deaths, strict=True)])
    estimates = {
        **_from_exposure(deaths, central, initial),
        "moment": _binomial(deaths, scheduled),
        "uniform_deaths": (uniform[:, 0], uniform[:, 1]),
    }
    estimates = {name: (q, variance * variance_ratios(cube)) for name, (q, variance) in estimates.items()}
    estimates["product_limit"] = _product_limit(ages, risk_set)
    return _table(cube, estimates)


def crude_rates_of_cells(cube: pl.DataFrame) -> pl.DataFrame:
    """The two estimators that need no life's ages at entry and exit. A band's rate is its mean for a year."""
    cube = cube.filter(pl.col("central_exposure") > 0)
    estimates = _from_exposure(*(cube[name].to_numpy() for name in ("deaths", "central_exposure", "initial_exposure")))
    return _table(cube, {name: (q, variance * variance_ratios(cube)) for name, (q, variance) in estimates.items()})


def _from_exposure(deaths: Floats, central: Floats, initial: Floats) -> dict[str, tuple[Floats, Floats]]:
    force = -np.expm1(-deaths / central)
    return {"constant_force": (force, (1 - force) ** 2 * deaths / central**2), "actuarial": _binomial(deaths, initial)}


def _table(cube: pl.DataFrame, estimates: dict[str, tuple[Floats, Floats]]) -> pl.DataFrame:
    exposed = cube["initial_exposure"].to_numpy() / variance_ratios(cube)
    frames = (
        cube.select("^age(_width)?$", estimator=pl.lit(name), deaths="deaths").with_columns(
            qx=q,
            variance=np.where(q < 1, variance, np.nan),
            **dict(zip(("qx_lower", "qx_upper"), rate_interval(q, variance, exposed), strict=True)),
        )
        for name, (q, variance) in estimates.items()
    )
    return pl.concat(frames).fill_nan(None).sort("age", maintain_order=True)


def _places(times: Floats, ages: Floats) -> Integers:
    """The place among whole ages x of each time in (x, x + 1]."""
    return np.clip(np.searchsorted(ages, np.ceil(times) - 1), 0, ages.size - 1)


def _binomial(deaths: Floats, exposure: Floats) -> tuple[Floats, Floats]:
    q = deaths / exposure
    return q, q * (1 - q) / exposure


def _uniform_deaths(age: int, deaths: float, risk_set: RiskSet) -> tuple[float, float]:
    """The q that maximises q^d × ∏(1 - tq) over survivors / ∏(1 - rq) over all, and its inverse information."""
    if not deaths:
        return 0.0, 0.0
    entries, exits = (counts.between(age, age + 1) for counts in (risk_set.entries, risk_set.exits))
    # An entrant's term is taken off, and a survivor's added.
    times = np.append(exits.ages, entries.ages) - age
    weights = np.append(exits.counts - risk_set.deaths.at(exits.ages), -entries.counts)
    end = np.array([age + 1.0])
    lasted = (risk_set.at(end) - risk_set.deaths.at(end))[0]

    def odds(q: float, power: int) -> float:
        """Σ over survivors less Σ over entrants, of (tq / (1 - tq)) to a power."""
        return float((weights * (times * q / (1 - times * q)) ** power).sum() + lasted * (q / (1 - q)) ** power)

    # With few lives the likelihood can turn more than once, so every turn downwards is tried.
    grid = np.array([0, 1 - 1e-12]) if lasted > entries.total + deaths else np.linspace(0, 1 - 1e-12, 41)
    scores = np.array([deaths - odds(q, 1) for q in grid])
    turns = np.flatnonzero((scores[:-1] > 0) & (scores[1:] <= 0))
    peaks = [
        float(scipy.optimize.brentq(lambda q: deaths - odds(q, 1), grid[n], grid[n + 1], xtol=1e-15)) for n in turns
    ]

    def log_likelihood(q: float) -> float:
        through = lasted * np.log1p(-q) if lasted else 0
        return float(deaths * np.log(q) + through + (weights * np.log1p(-times * q)).sum())

    q = max(peaks + [1.0] * bool(scores[-1] > 0), key=log_likelihood)
    return (q, q * q / (deaths + odds(q, 2))) if q < 1 else (q, np.nan)


def _product_limit(ages: Floats, risk_set: RiskSet) -> tuple[Floats, Floats]:
    times, deaths = risk_set.deaths.ages, risk_set.deaths.counts
    at_risk, ratios, place = risk_set.at(times), risk_set.variance_ratios(times), _places(times, ages)
    with np.errstate(divide="ignore", invalid="ignore"):
        log_survival = np.bincount(place, np.log1p(-deaths / at_risk), ages.size)
        greenwood = np.bincount(place, deaths / at_risk / (at_risk - deaths) * ratios, ages.size)
        return np.abs(np.expm1(log_survival)), np.exp(2 * log_survival) * greenwood


def furthest_from_constant(rates: pl.DataFrame, exits: str, constant: str, other: str) -> dict[str, Any] | None:
    """The row where a constant force gives the rate least like one that assumes none, if chance cannot explain that."""
    gap = (pl.col(constant) / pl.col(other) - 1).abs()
    # Where exits fall within the period moves the ratio by about 0.3 q / √exits.
    is_notable = (pl.col(exits) >= _LEAST_EXITS) & (gap > _NOTABLE_GAP + 1 / pl.col(exits).sqrt() * pl.col(other))
    found = rates.filter(is_notable).sort(gap, maintain_order=True)
    return found.row(-1, named=True) if found.height else None
