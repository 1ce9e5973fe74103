"""The logarithms of rates under each of a fit's refits, and how they move with the parameters.

Slopes are differences in the working parameters. Jets would also carry second derivatives, at several times the cost.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from pipeline.core.arrays import Floats, Integers
from pipeline.fitting.data.counts import CHUNK, chunks
from pipeline.fitting.optimiser.fit import Solution
from pipeline.fitting.optimiser.refits import Refits
from pipeline.laws.jets import Jet
from pipeline.laws.law import Law, Parameters
from pipeline.laws.lifetime import log_hazard_from
from pipeline.statistics.profile_intervals import Z_95

STEP = 1e-6
# A rate whose logarithm moves by this much along a flat direction is itself running to a boundary.
_DRIFT = 0.01
_SMALL_ERROR = 0.05

Rate = Callable[[Law, Parameters, Floats], Floats]


def log_hazard(law: Law, p: Parameters, age: Floats) -> Floats:
    return log_hazard_from(law, p, age).value


def log_year_hazard(law: Law, p: Parameters, age: Floats) -> Floats:
    """The logarithm of the hazard integrated over the year from each age."""
    return np.log(law.integrated_hazard(p, age, age + 1).value)


@dataclass(frozen=True)
class Sensitivity:
    """Some refits of one law, in the rows of a design matrix."""

    solutions: Sequence[Solution]
    working: Floats
    """By working parameter, refit and row."""
    jacobian: Floats
    """By refit, row, working parameter and coefficient."""

    @classmethod
    def each(cls, refits: Refits, matrix: Floats) -> Iterator["Sensitivity"]:
        """One for each run of refits that share a law, in order."""
        for _, run in groupby(refits.solutions, lambda solution: id(solution.parameterisation)):
            solutions = list(run)
            parameterisation, at = solutions[0].parameterisation, [s.optimum.coefficients for s in solutions]
            if parameterisation.is_linear:
                rows = np.array([jet.gradient for jet in parameterisation.working(at[0], matrix, derivatives=True)])
                working, jacobian = np.array(at) @ rows, np.broadcast_to(rows, (len(at), *rows.shape))
            else:
                jets = [parameterisation.working(coefficients, matrix, derivatives=True) for coefficients in at]
                working = np.array([[jet.value for jet in each] for each in jets]).swapaxes(0, 1)
                jacobian = np.array([[jet.gradient for jet in each] for each in jets])
            yield cls(solutions, working, jacobian.transpose(0, 3, 1, 2))

    @property
    def covariance(self) -> Floats:
        return np.array([solution.optimum.covariance for solution in self.solutions])

    def evaluate(self, rate: Rate, row: Integers, age: Floats) -> tuple[Floats, Floats]:
        """The values by refit and point, and their slopes by working parameter too. A point is a row and an age."""
        count = len(self.working)
        moved = self.working[:, None] + STEP * np.eye(count, count + 1, 1)[..., None, None]
        parameters = self._parameters(moved)[..., row]
        values = self._rate(rate, parameters.reshape(count, -1), np.broadcast_to(age, parameters.shape[1:]).ravel())
        values = values.reshape(parameters.shape[1:])
        return values[0], (values[1:] - values[0]) / STEP

    def at(self, rate: Rate, working: Floats, age: Floats) -> Floats:
        """The rate at each age, under a column of working parameters for each."""
        return self._rate(rate, self._parameters(working), age)

    def _parameters(self, working: Floats) -> Floats:
        parameterisation = self.solutions[0].parameterisation
        jets = parameterisation.law.from_working([Jet(values) for values in working], parameterisation.scale)
        return np.array([jet.value for jet in jets])

    def _rate(self, rate: Rate, parameters: Floats, age: Floats) -> Floats:
        law = self.solutions[0].law
        return np.concatenate([rate(law, list(map(Jet, parameters[:, part])), age[part]) for part in chunks(age.size)])

    def is_drifting(self, slopes: Floats, row: Integers) -> np.ndarray:
        """By refit and point, whether the rate is itself running to a boundary, and so has no normal error."""
        drifting = np.zeros(slopes.shape[1:], dtype=bool)
        for place, solution in enumerate(self.solutions):
            if solution.optimum.flat.size:
                drift = np.einsum("in,nif->fn", slopes[:, place], (self.jacobian[place] @ solution.optimum.flat)[row])
                drifting[place] = np.linalg.norm(drift, axis=0) > _DRIFT
        return drifting


def rate_intervals(refits: Refits, matrix: Floats, ages: Floats, rates: Sequence[Rate]) -> Floats:
    """For each rate, its estimate and the ends of its 95% interval, each by row of the matrix and age."""
    found = []
    for chunk in chunks(len(matrix), max(16 * CHUNK // (ages.size * max(len(refits.solutions), matrix.shape[1])), 1)):
        rows = len(matrix[chunk])
        row, age = np.repeat(np.arange(rows), ages.size), np.tile(ages, rows)
        with np.errstate(all="ignore"):
            parts = [_with_errors(part, rates, row, age) for part in Sensitivity.each(refits, matrix[chunk])]
            values, below, above = np.concatenate(parts, axis=1)
            logs = np.concatenate([values[:1], refits.profile.interval(values, below, above)])
            found.append(np.exp(logs).swapaxes(0, 1).reshape(len(rates), -1, rows, ages.size))
    return np.concatenate(found, axis=2)


def _with_errors(part: Sensitivity, rates: Sequence[Rate], row: Integers, age: Floats) -> Floats:
    """The values and their standard errors below and above, each by refit, rate and point."""
    covariance = part.jacobian @ part.covariance[:, None] @ part.jacobian.swapaxes(2, 3)
    found = []
    for rate in rates:
        values, slopes = part.evaluate(rate, row, age)
        by_row = slopes.reshape(*slopes.shape[:2], covariance.shape[1], -1).transpose(1, 2, 0, 3)
        steepest = (covariance @ by_row).transpose(2, 0, 1, 3).reshape(slopes.shape)
        error = np.sqrt(np.maximum((steepest * slopes).sum(axis=0), 0))
        error[part.is_drifting(slopes, row)] = np.nan
        sides = np.array([error, error])
        # A large error is measured by moving the parameters, since the rate's logarithm may bend a long way.
        refit, point = np.nonzero((error > _SMALL_ERROR) & np.isfinite(error))
        if refit.size:
            centre, step = part.working[:, refit, row[point]], Z_95 * steepest[:, refit, point] / error[refit, point]
            ends = part.at(rate, np.hstack([centre - step, centre + step]), np.tile(age[point], 2)).reshape(2, -1)
            chords = (ends - values[refit, point]) * [[-1], [1]] / Z_95
            sides[:, refit, point] = np.where(chords > 0, chords, error[refit, point])
        found.append([values, *sides])
    return np.array(found).transpose(1, 2, 0, 3)
