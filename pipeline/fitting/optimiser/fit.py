"""One law, fitted."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import polars as pl
from scipy.special import ndtr

from pipeline.core.arrays import Floats
from pipeline.fitting.data.design import Design, term_name
from pipeline.fitting.optimiser.maximise import Status, Summit
from pipeline.fitting.optimiser.parameterisation import Chart
from pipeline.laws.law import Law, Parameters

# Growth in the log hazard over one standard deviation of the age at death. Human mortality has about 1.
_ABRUPT = 40
_TERM_SCHEMA = {"term": pl.String, "estimate": pl.Float64, "std_error": pl.Float64, "note": pl.String}


@dataclass(frozen=True)
class Solution:
    """Coefficients at a maximum. At a limit, the chart is that of the simpler law which the limit is."""

    chart: Chart
    summit: Summit

    @property
    def law(self) -> Law:
        return self.chart.law

    def parameters(self, matrix: Floats, *, derivatives: bool = False) -> Parameters:
        """The law's parameters in each row of a design matrix."""
        return self.chart.parameters(self.summit.coefficients, matrix, derivatives=derivatives)

    def published(self) -> tuple[Floats, Floats]:
        """The published coefficients and their covariance, which is NaN for any that is at a limit."""
        effects = self.chart.effects(self.summit.coefficients, derivatives=True)
        estimates = np.array([own.value for own in effects])[self.chart.mask]
        jacobian = np.array([own.gradient for own in effects]).transpose(0, 2, 1)[self.chart.mask]
        covariance = jacobian @ self.summit.covariance @ jacobian.T
        flat = self.summit.flat / np.linalg.norm(self.summit.flat, axis=0)
        adrift = np.linalg.norm(jacobian @ flat, axis=1) > 1e-3 * np.linalg.norm(jacobian, axis=1)
        covariance[adrift] = covariance[:, adrift] = np.nan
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
    """The laws whose fits are special cases of this one, and whether each lies at a limit."""

    @property
    def value(self) -> float:
        """The objective at the solution."""
        return self.solution.summit.value if self.solution else -np.inf

    @property
    def parameter_count(self) -> int:
        return int(self.design.identifiable(self.law).sum())

    @property
    def is_abrupt(self) -> bool:
        """Whether the age slope has run away, leaving a step that says only where a few deaths fell."""
        solution = self.solution
        if solution is None or solution.summit.status != Status.BOUNDARY or "Age" not in solution.law.parameters:
            return False
        slope = solution.parameters(self.design.matrix)[solution.law.parameters.index("Age")].value
        return bool(np.abs(slope).max() * solution.chart.scale.spread > _ABRUPT)

    def covariance(self) -> tuple[list[str], Floats]:
        """The terms that have a standard error, and their covariance."""
        if self.solution is None or self._is_another_law():
            return [], np.empty((0, 0))
        covariance = self.solution.published()[1]
        firm = np.isfinite(np.diag(covariance))
        names = [name for name, known in zip(self._solved_terms(self.solution), firm, strict=True) if known]
        return names, covariance[np.ix_(firm, firm)]

    def terms(self) -> pl.DataFrame:
        """One row for each term that the formula asks for; none if the fit failed."""
        rows: list[tuple[str, float | None, float | None, str | None]] = []
        if self.solution is not None:
            estimates = dict(zip(self._solved_terms(self.solution), self.solution.published()[0], strict=True))
            names, covariance = self.covariance()
            errors = dict(zip(names, np.sqrt(np.diag(covariance)), strict=True))
            kept = self.design.identifiable(self.law)
            for column, row in np.argwhere(self.design.wanted(self.law).T):
                name = term_name(self.design.columns[column], self.law.parameters[row])
                if not kept[row, column]:
                    rows.append((name, None, None, "unidentifiable: other terms already account for it"))
                elif self._is_another_law():
                    rows.append((name, None, None, f"at a limit, which is the {self.solution.law.name} law"))
                elif name not in errors:
                    rows.append((name, estimates.get(name, None if column else -np.inf), None, "at a limit"))
                else:
                    rows.append((name, estimates[name], errors[name], self._origins(column)))
        table = pl.DataFrame(rows, schema=_TERM_SCHEMA, orient="row")
        z_value = table["estimate"] / table["std_error"]
        p_value = pl.Series(2 * ndtr(-z_value.abs().to_numpy())).fill_nan(None)
        return table.with_columns(z_value=z_value, p_value=p_value).select(pl.exclude("note"), "note")

    def _is_another_law(self) -> bool:
        return self.solution is not None and self.solution.law.name == self.law.limit

    def _solved_terms(self, solution: Solution) -> list[str]:
        return [
            term_name(self.design.columns[column], solution.law.parameters[row])
            for row, column in np.argwhere(solution.chart.mask)
        ]

    def _origins(self, column: int) -> str | None:
        origins = [self.design.variables[name] for name, _ in self.design.columns[column]]
        return "; ".join(f"{v.name} counts from {v.origin:g}" for v in origins if v.origin) or None
