"""The maximum of a GLM's likelihood, by Newton's method, and the covariance of the estimates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pipeline.core.arrays import Booleans, Floats, Integers
from pipeline.glms.design import Design
from pipeline.glms.identification import FitError, Rank, rank_of, separated_cells
from pipeline.glms.observations import Moments, Observations

# These are changes in any cell's η. The last step squares the error.
_CONVERGED, _LONGEST_STEP, _SAFE_STEP = 1e-6, 5.0, 1e-3
_MOST_STEPS, _MOST_HALVINGS = 200, 30
_NO_MAXIMUM = "its likelihood has no maximum that could be found. Remove terms, or group levels with few deaths"


@dataclass(frozen=True)
class Solution:
    """A fit on some of a design's columns. The `design` and `observations` are of the cells that are not separated."""

    design: Design
    observations: Observations
    separated: Booleans
    in_all_cells: Rank
    in_fitted_cells: Rank
    """Of the columns that are not aliased, those that have finite estimates."""
    coefficients: Floats
    """0 for every column that is not kept."""
    predictor: Floats

    @cached_property
    def moments(self) -> Moments:
        return self.observations.moments(self.predictor)

    @cached_property
    def deviance(self) -> float:
        """A separated cell is fitted exactly, and adds nothing."""
        return self.observations.deviance(self.predictor)

    @cached_property
    def covariances(self) -> tuple[Floats, Floats]:
        """Those of its own columns."""
        return self.covariances_of(self.in_fitted_cells.kept)

    def from_late_reporting(self, inverse: Floats) -> Floats:
        """What the error in the estimated delays adds to the covariance, given the inverse information."""
        if (error := self.observations.reporting_error) is None:
            return np.zeros_like(inverse)
        shift = inverse @ self.design.sums(self.moments.information * error)
        return np.outer(shift, shift)

    def covariances_of(self, columns: Booleans) -> tuple[Floats, Floats]:
        """The inverse information at this fit, and the true covariance: the sandwich, where variances differ."""
        information, ratio = self.moments.information, self.observations.variance_ratio
        inverse = _inverse(self.design.gram(information), columns)
        return inverse, inverse if ratio is None else inverse @ self.design.gram(information * ratio) @ inverse


def solve(design: Design, observations: Observations, sides: Integers, columns: Booleans) -> Solution:
    """Fit these columns, of which the first is the intercept. `sides` are from `sides_of`."""
    in_all = rank_of(design, columns)
    separated = separated_cells(design, sides, in_all.kept)
    if separated.all():
        raise FitError("there are too few deaths for any of its terms. Remove terms, or study more experience")
    design, observations = design[~separated], observations[~separated]
    in_fitted = rank_of(design, in_all.kept) if separated.any() else Rank(in_all.kept, np.zeros((design.width, 0)))
    coefficients = _maximise(design, observations, in_fitted.kept)
    return Solution(design, observations, separated, in_all, in_fitted, coefficients, design.times(coefficients))


def _maximise(design: Design, observations: Observations, columns: Booleans) -> Floats:
    coefficients = np.zeros(design.width)
    coefficients[0] = np.log(observations.actual.sum() / observations.expected.sum())
    predictor = design.times(coefficients)
    for _ in range(_MOST_STEPS):
        moments = observations.moments(predictor)
        score = design.sums((observations.actual - moments.mean) * moments.multiplier)
        try:
            step = _inverse(design.gram(observations.curvature(predictor, moments)), columns) @ score
        except FitError:
            # Cells with more exits than trials can bend the likelihood the wrong way, but not the expected information.
            step = _inverse(design.gram(moments.information), columns) @ score
        change = design.times(step)
        longest = float(np.abs(change).max())
        if longest < _CONVERGED:
            return np.asarray(coefficients + step)
        share = 1.0 if longest < _SAFE_STEP else _rising_share(observations, predictor, change, longest)
        coefficients, predictor = coefficients + share * step, predictor + share * change
    raise FitError(_NO_MAXIMUM)


def _rising_share(observations: Observations, predictor: Floats, change: Floats, longest: float) -> float:
    """So much of a step as does not lower the likelihood."""
    share, before = min(1.0, _LONGEST_STEP / longest), observations.log_likelihood(predictor)
    for _ in range(_MOST_HALVINGS):
        if observations.log_likelihood(predictor + share * change) >= before - 1e-12 * abs(before):
            return share
        share /= 2
    raise FitError(_NO_MAXIMUM)


def _inverse(information: Floats, columns: Booleans) -> Floats:
    """The inverse within these columns, and 0 outside them."""
    within, inverse = np.ix_(columns, columns), np.zeros_like(information)
    diagonal = np.diag(information)[columns]
    if not (np.isfinite(diagonal) & (diagonal > 0)).all():
        raise FitError(_NO_MAXIMUM)
    roots = np.sqrt(diagonal)
    try:
        half = np.linalg.inv(np.linalg.cholesky(information[within] / np.outer(roots, roots))) / roots
    except np.linalg.LinAlgError:
        raise FitError(_NO_MAXIMUM) from None
    inverse[within] = half.T @ half
    return inverse
