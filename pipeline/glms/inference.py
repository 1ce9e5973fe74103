"""Tests on a fitted GLM: its dispersion, and the analysis of deviance."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from scipy.special import chdtrc

from pipeline.core.arrays import Booleans, Floats, Integers
from pipeline.glms.design import Layout, Term
from pipeline.glms.identification import FitError, rank_of
from pipeline.glms.solver import Solution

LEAST_POOLED = 5


def dispersion_of(fit: Solution) -> tuple[float, float] | None:
    """Pearson's χ² over its mean under the model, and its p-value; None if the fit leaves under one degree of freedom.

    Most cells of a study expect a small fraction of a death, and χ² over those is noise. So they are pooled with
    their neighbours. Where no cell needs that, the mean is the usual number of cells less parameters.
    """
    moments, ratio = fit.moments, fit.observations.ratio
    variance = moments.variance * ratio
    pools = _pools(moments.variance / np.maximum(ratio, variance.sum() / moments.variance.sum()))
    size, (inverse, covariance) = int(pools.max()) + 1, fit.covariances
    residuals, variances = (np.bincount(pools, x) for x in (fit.observations.actual - moments.mean, variance))
    slopes = fit.design.sums_by(pools, size, moments.slope)
    shared = (
        slopes if fit.observations.variance_ratio is None else fit.design.sums_by(pools, size, moments.slope * ratio)
    )
    taken_by_fit = 2 * np.einsum("ij,ij->i", slopes @ inverse, shared) - np.einsum(
        "ij,ij->i", slopes @ covariance, slopes
    )
    varies = variances > 0
    freedom = (1 - taken_by_fit[varies] / variances[varies]).sum()
    if freedom < 1 - 1e-6:
        return None
    squares = residuals[varies] ** 2 / variances[varies]
    chi_square, spread = squares.sum(), 1.0
    if fit.observations.variance_ratio is not None and chi_square > 0:
        # A few large claims give the squares more variance than χ² has, which is twice their squared mean.
        spread = max(squares.var() / (2 * squares.mean() ** 2), 1.0)
    return float(chi_square / freedom), float(chdtrc(freedom / spread, chi_square / spread))


def _pools(deaths: Floats) -> Integers:
    """A cell that expects enough deaths is a pool of its own. Runs of the others expect one to three times as many."""
    is_small = deaths < LEAST_POOLED
    before = np.cumsum(deaths * is_small) - deaths * is_small
    runs = max(int(deaths[is_small].sum() / (2 * LEAST_POOLED)), 1)
    of_small = np.minimum(before // (2 * LEAST_POOLED), runs - 1).astype(np.int64)
    return np.asarray(np.where(is_small, of_small, runs - 1 + np.cumsum(~is_small)))


def analysis_of_deviance(
    layout: Layout, solve: Callable[[Booleans], Solution], whole: Solution, scale: float | None
) -> Iterator[dict[str, Any]]:
    """Each term, added to all those that do not contain it. `scale` multiplies variances; None if they are unknown."""

    @cache
    def fitted(terms: frozenset[Term]) -> Solution:
        return whole if len(terms) == len(layout.terms) else solve(layout.columns_of(list(terms)))

    for term in layout.terms[1:]:
        others = frozenset(other for other in layout.terms if not set(term) <= set(other))
        row: dict[str, Any] = {"term": ":".join(term), "degrees_of_freedom": len(layout.spans[term])}
        with suppress(FitError):
            without, with_it = fitted(others), fitted(others | {term})
            freedom = row["degrees_of_freedom"] = int(with_it.in_all_cells.kept.sum() - without.in_all_cells.kept.sum())
            fall = row["deviance"] = max(without.deviance - with_it.deviance, 0.0) if freedom else None
            if fall is not None and scale is not None:
                effects = scale * _design_effects(
                    without, with_it.in_all_cells.kept, layout.columns_of([term]), freedom
                )
                # Satterthwaite's approximation to a weighted sum of χ² variables, as Rao and Scott (1984) use it.
                spread = (effects**2).sum() / effects.sum()
                row |= {"statistic": fall / effects.mean(), "p_value": chdtrc(effects.sum() / spread, fall / spread)}
        yield row


def _design_effects(without: Solution, columns: Booleans, tested: Booleans, freedom: int) -> Floats:
    """The weights of the χ² variables of which the fall in deviance is the sum, if the term has no effect."""
    observations = without.observations
    if observations.variance_ratio is None and observations.reporting_error is None:
        return np.ones(freedom)
    # The term's columns are judged last, so that they are the ones to give way.
    kept = rank_of(without.design, columns, last=tested).kept
    if not (kept & tested).any():
        information = without.moments.information
        return np.full(freedom, (information * observations.ratio).sum() / information.sum())
    within = np.ix_(kept & tested, kept & tested)
    inverse, covariance = without.covariances_of(kept)
    covariance = covariance + without.from_late_reporting(inverse)
    effects = np.linalg.eigvals(np.linalg.solve(inverse[within], covariance[within])).real
    return np.append(effects, np.full(max(freedom - effects.size, 0), effects.mean()))
