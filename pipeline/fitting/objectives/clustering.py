"""The covariance of a fit to deaths by policy, where the policies of one life die together.

The information is the sum over deaths of s s', where s is the gradient of the log hazard. The variance of the score
is the same sum with each death weighted by its life's policies in force. Their ratio, a matrix, scales the covariance:
this is the sandwich estimate, and it widens most the terms of the lives that hold most policies.
"""

from dataclasses import replace

import numpy as np

from pipeline.core.arrays import Floats
from pipeline.fitting.data.counts import Points, chunks
from pipeline.fitting.optimiser.fit import Fit, Solution

# In units of the information. A direction of which the deaths say less than this takes their overall ratio.
_RIDGE = 1e-6


def with_clustered_covariance(fit: Fit, matrix: Floats, deaths: Points, weighted: Points) -> Fit:
    """The fit with its covariance scaled. The points' cells are rows of the design `matrix`."""
    if (solution := fit.solution) is None:
        return fit
    variances, directions = np.linalg.eigh(solution.optimum.covariance)
    # Along these axes the information is the identity, however the parameters are scaled.
    axes = directions * np.sqrt(np.maximum(variances, 0))
    ridge, overall = _RIDGE * np.eye(len(axes)), weighted.count.sum() / deaths.count.sum()
    information, score_variance = _outer_products(solution, matrix, axes, deaths, weighted.count)
    sizes, rotation = np.linalg.eigh(information + ridge)
    scaled = axes @ (rotation / np.sqrt(np.maximum(sizes, _RIDGE))) @ rotation.T
    covariance = scaled @ (score_variance + overall * ridge) @ scaled.T
    return replace(fit, solution=replace(solution, optimum=replace(solution.optimum, covariance=covariance)))


def _outer_products(solution: Solution, matrix: Floats, axes: Floats, deaths: Points, weights: Floats) -> Floats:
    """Σ s s' along the axes: over the deaths, and over the same deaths with other weights."""
    sums = np.zeros((2, *axes.shape))
    for chunk in chunks(deaths.cell.size, 4096):
        cells, cell = np.unique(deaths.cell[chunk], return_inverse=True)
        with np.errstate(all="ignore"):
            parameters, jacobian = solution.linearised(matrix[cells], cell)
            slopes = solution.law.log_hazard(parameters, deaths.age[chunk]).gradient
        slopes = np.broadcast_to(0.0 if slopes is None else slopes, (len(jacobian), cell.size))
        scores = axes.T @ sum(rows[:, cell] * slope for rows, slope in zip(jacobian, slopes, strict=True))
        scores = np.where(np.isfinite(scores).all(axis=0), scores, 0)
        sums += [scores * counts[chunk] @ scores.T for counts in (deaths.count, weights)]
    return sums
