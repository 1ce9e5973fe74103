"""Competing decrements: Aalen-Johansen incidence, and dependent and independent rates."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from pipeline.core.arrays import Floats
from pipeline.core.statuses import DEATH
from pipeline.estimates.counts import Counts
from pipeline.estimates.kaplan_meier import Z_95, RiskSet
from pipeline.exposure.sums import ratio_of
from pipeline.statistics.confidence_intervals import rate_interval


def incidence(risk_set: RiskSet, causes: Mapping[str, Counts]) -> pl.DataFrame:
    """One row per decrement and time. The risk set's deaths are the exits by all the `causes`."""
    times, exits = risk_set.deaths.ages, risk_set.deaths.counts
    at_risk = risk_set.at(times).astype(np.float64)
    survival = np.cumprod(1 - exits / at_risk)
    before = np.append(1, survival)[:-1]
    # Once nobody is left, later incidence adds nothing, and neither does this term.
    greenwood = exits / at_risk / np.maximum(at_risk - exits, 1)
    # Policies of one life die together, which adds this to the variance of each step in the hazard of death.
    deaths = causes.get(DEATH, Counts()).at(times)
    excess = (risk_set.variance_ratios(times) - 1) * deaths * (at_risk - deaths) / at_risk**3
    leverage = at_risk / np.maximum(at_risk - exits, 1)
    frames = []
    for name, cause in causes.items():
        ended = cause.at(times)
        total, cross = np.cumsum(before * ended / at_risk), before * ended / at_risk**2
        variance = (
            total**2 * np.cumsum(greenwood)
            - 2 * total * np.cumsum(total * greenwood + cross)
            + np.cumsum(total**2 * greenwood + 2 * total * cross + before**2 * ended * (at_risk - ended) / at_risk**3)
        )
        if excess.any():
            # That step moves the incidence at a later time t by direct - incidence(t) × leverage.
            direct = before * (name == DEATH) + total * leverage
            variance += (
                np.cumsum(excess * direct**2)
                - 2 * total * np.cumsum(excess * direct * leverage)
                + total**2 * np.cumsum(excess * leverage**2)
            )
        total, error = np.minimum(total, 1), np.sqrt(np.maximum(variance, 0))
        figures = {"incidence": total, "std_error": error, "survival": survival, **_log_log_interval(total, error)}
        frame = pl.DataFrame({"time": times, "at_risk": at_risk, "exits": ended, **figures})
        frames.append(frame.fill_nan(None).with_columns(decrement=pl.lit(name)))
    return pl.concat(frames)


def _log_log_interval(total: Floats, error: Floats) -> dict[str, Floats]:
    """That of 1 - incidence, so that with one decrement it is Kaplan-Meier's. There is none at 0 or 1."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        log_staying = np.log1p(-total)
        spread = np.where(total < 1 - 1e-12, np.exp(Z_95 * error / (1 - total) / -log_staying), np.nan)
        return {"lower": -np.expm1(log_staying / spread), "upper": -np.expm1(log_staying * spread)}


def decrement_rates(risk_set: RiskSet, causes: Mapping[str, Counts], period: int) -> pl.DataFrame:
    """One row per period and decrement, with every force constant within a period except in `qx`."""
    edges = np.arange(0, risk_set.exits.ages.max(initial=0) + period, period, dtype=np.float64)
    exposure = risk_set.exposure_between(edges)
    observed = np.flatnonzero(exposure)
    exposure = exposure[observed]
    exits: Floats = np.array([np.diff(cause.up_to(edges))[observed] for cause in causes.values()])
    total = exits.sum(axis=0)
    leaving = -np.expm1(-total * period / exposure)

    def product_limit(name: str) -> dict[str, Floats]:
        times, ended = causes[name].ages, causes[name].counts
        at_risk, places = risk_set.at(times), np.searchsorted(edges, times) - 1
        exposed = exposure / period
        if name == DEATH and (weighted := risk_set.weighted):
            exposed = exposed / ratio_of(weighted.exposure_between(edges)[observed], exposure)
        with np.errstate(divide="ignore", invalid="ignore"):
            terms = ended / at_risk / (at_risk - ended) * (risk_set.variance_ratios(times) if name == DEATH else 1)
            log_survival, greenwood = (
                np.bincount(places, steps, edges.size)[observed] for steps in (np.log1p(-ended / at_risk), terms)
            )
            q, variance = np.abs(np.expm1(log_survival)), np.asarray(np.exp(2 * log_survival) * greenwood, float)
        return dict(zip(("qx", "qx_lower", "qx_upper"), (q, *rate_interval(q, variance, exposed)), strict=True))

    frames = (
        pl.DataFrame(
            {
                "start": edges[observed],
                "end": edges[observed + 1],
                "exits": ended,
                "central_exposure": exposure,
                "independent_q": -np.expm1(-ended * period / exposure),
                "dependent_q": leaving * ended / np.maximum(total, 1),
                **product_limit(name),
            }
        ).with_columns(decrement=pl.lit(name))
        for name, ended in zip(causes, exits, strict=True)
    )
    return pl.concat(frames).sort("start", maintain_order=True)
