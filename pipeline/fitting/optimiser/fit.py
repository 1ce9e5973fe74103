"""One law, fitted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pipeline.core.arrays import Floats, Integers
from pipeline.fitting.data.design import Design, term_name
from pipeline.fitting.optimiser.maximise import Optimum, Status
from pipeline.fitting.optimiser.parameterisation import Parameterisation
from pipeline.fitting.optimiser.surface import Surface
from pipeline.laws.jets import variables
from pipeline.laws.law import Law, Parameters

# Growth in the log hazard over one standard deviation of the age at death. Human mortality has about 1.
_ABRUPT = 40
AT_BOUNDARY = "at the boundary, so it has no standard error"
UNIDENTIFIABLE = "unidentifiable: other terms already account for it"


class Estimate(NamedTuple):
    """A row of `model_parameters`."""

    term: str
    estimate: float | None = None
    std_error: float | None = None
    note: str | None = None


@dataclass(frozen=True)
class Solution:
    """Coefficients at a maximum. At a boundary, the parameterisation may be that of the simpler law found there."""

    parameterisation: Parameterisation
    optimum: Optimum

    @property
    def law(self) -> Law:
        return self.parameterisation.law

    def values(self, matrix: Floats) -> Floats:
        """The law's parameters, as rows, for each row of a design matrix."""
        return self.parameterisation.values(self.optimum.coefficients, matrix)

    def linearised(self, matrix: Floats, cell: Integers) -> tuple[Parameters, Floats]:
        """For the delta method: the parameters in these rows of the matrix, as functions of the working parameters.

        Also the Jacobian of the working parameters, by parameter, coefficient and row of the matrix.
        """
        working = self.parameterisation.working(self.optimum.coefficients, matrix, derivatives=True)
        parameters = self.law.from_working(variables([jet.value[cell] for jet in working]), self.parameterisation.scale)
        return parameters, np.array([jet.gradient for jet in working])

    def published(self, design: Design) -> tuple[Floats, Floats]:
        """The published coefficients and their covariance, which is NaN for any that is at the boundary."""
        effects = self.parameterisation.effects(self.optimum.coefficients, derivatives=True)
        estimates = np.array([jet.value for jet in effects])[self.parameterisation.mask]
        jacobian = np.array([jet.gradient for jet in effects]).transpose(0, 2, 1)[self.parameterisation.mask]
        if (change := design.from_centred(self.law)) is not None:
            estimates, jacobian = change @ estimates, change @ jacobian
        covariance = jacobian @ self.optimum.covariance @ jacobian.T
        flat = self.optimum.flat / np.linalg.norm(self.optimum.flat, axis=0)
        at_boundary = np.linalg.norm(jacobian @ flat, axis=1) > 1e-3 * np.linalg.norm(jacobian, axis=1)
        covariance[at_boundary] = covariance[:, at_boundary] = np.nan
        return estimates, covariance


@dataclass(frozen=True)
class Fit:
    """A law's fit to one design. A failed fit has no solution."""

    law: Law
    design: Design
    status: Status
    solution: Solution | None = None
    reason: str | None = None
    nested: Mapping[str, bool] = field(default_factory=dict)
    """The laws whose fits are special cases of this one, and whether each lies at its boundary."""
    simpler: Sequence["Fit"] = ()
    """The fits of the nearest of those."""
    surface: Surface | None = None
    start: Floats | None = None
    """Coefficients on that surface near the solution, which may be another law's. Refits start from them."""

    @property
    def value(self) -> float:
        """The objective at the solution."""
        return self.solution.optimum.value if self.solution else -np.inf

    @property
    def parameter_count(self) -> int:
        return int(self.design.identifiable(self.law).sum())

    @property
    def is_abrupt(self) -> bool:
        """Whether the age slope has run away, leaving a step that says only where a few deaths fell."""
        solution = self.solution
        if solution is None or solution.optimum.status != Status.BOUNDARY or "Age" not in solution.law.parameters:
            return False
        slope = solution.values(self.design.matrix)[solution.law.parameters.index("Age")]
        return bool(np.abs(slope).max() * solution.parameterisation.scale.spread > _ABRUPT)

    def covariance(self) -> tuple[list[str], Floats]:
        """The terms that have a standard error, and their covariance."""
        if self.solution is None or self._is_another_law():
            return [], np.empty((0, 0))
        covariance = self.solution.published(self.design)[1]
        identified = np.isfinite(np.diag(covariance))
        names = [
            name for name, known in zip(self.terms_of(self.solution.parameterisation), identified, strict=True) if known
        ]
        return names, covariance[np.ix_(identified, identified)]

    @cached_property
    def estimates(self) -> list[Estimate]:
        """One for each term that the formula asks for; none if the fit failed."""
        if self.solution is None:
            return []
        estimates = dict(
            zip(self.terms_of(self.solution.parameterisation), self.solution.published(self.design)[0], strict=True)
        )
        names, covariance = self.covariance()
        errors = dict(zip(names, np.sqrt(np.diag(covariance)), strict=True))
        rows, identifiable = [], self.design.identifiable(self.law)
        for column, row in np.argwhere(self.design.wanted(self.law).T):
            name = term_name(self.design.columns[column], self.law.parameters[row])
            if not identifiable[row, column]:
                rows.append(Estimate(name, note=UNIDENTIFIABLE))
            elif self._is_another_law():
                rows.append(Estimate(name, note=f"at the boundary, where this fit is the {self.law.limit} law"))
            elif name not in errors:
                rows.append(Estimate(name, estimates.get(name, None if column else -np.inf), note=AT_BOUNDARY))
            else:
                rows.append(Estimate(name, estimates[name], errors[name], self._origins(column)))
        return rows

    def _is_another_law(self) -> bool:
        return self.solution is not None and self.solution.law.name == self.law.limit

    def terms_of(self, parameterisation: Parameterisation) -> list[str]:
        """The name of each coefficient."""
        return [
            term_name(self.design.columns[column], parameterisation.law.parameters[row])
            for row, column in np.argwhere(parameterisation.mask)
        ]

    def _origins(self, column: int) -> str | None:
        origins = [self.design.variables[name] for name, _ in self.design.columns[column]]
        return "; ".join(f"{v.name} counts from {v.origin:g}" for v in origins if v.origin) or None
