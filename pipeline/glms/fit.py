"""One GLM's fit to the cells that are not held out."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import polars as pl

from pipeline.core.errors import InputError
from pipeline.core.wording import count
from pipeline.estimates.support import sparse_age, upper_quartile_age
from pipeline.glms.design import Layout
from pipeline.glms.estimates import Estimates
from pipeline.glms.fitted import FittedGlm
from pipeline.glms.identification import FitError, sides_of
from pipeline.glms.inference import analysis_of_deviance, dispersion_of
from pipeline.glms.observations import Observations
from pipeline.glms.solver import solve
from pipeline.glms.variables import observed_range, variable_of
from pipeline.settings.glms import Glm

MOST_COLUMNS = 1000


class Fit:
    """It raises `FitError` if there is no fit. Every cell must have some expected deaths."""

    def __init__(self, glm: Glm, cells: pl.DataFrame, observations: Observations) -> None:
        if not observations.actual.any():
            raise FitError("the cells that it would be fitted to have no deaths. Check `where` and what is held out")
        made = [variable_of(glm, name, cells, observations.actual, observations.expected) for name in glm.variables]
        self.layout, self.warnings = Layout(glm.terms, [variable for variable, _ in made]), [w for _, w in made if w]
        _check_columns(glm, self.layout)
        self.cells, self.observations, self.design = cells, observations, self.layout.design(cells)
        self.sides = sides_of(self.design, observations)
        self.solve = partial(solve, self.design, observations, self.sides)
        self.solution = self.solve(np.ones(self.layout.width, dtype=bool))
        self.settings = glm

    @cached_property
    def dispersion(self) -> tuple[float, float] | None:
        return dispersion_of(self.solution) if self.observations.has_variance else None

    @cached_property
    def scale(self) -> float:
        """What variances are multiplied by."""
        return max(self.dispersion[0], 1.0) if self.settings.overdispersion and self.dispersion else 1.0

    @cached_property
    def glm(self) -> FittedGlm:
        solution, cells, has_ages = self.solution, self.cells, "age" in self.cells.columns
        ages = cells["age"].to_numpy().clip(0).astype(np.int64) if has_ages else None
        exposure = cells["central_exposure"].to_numpy() if "central_exposure" in cells.columns else None
        covariance = self.scale * solution.covariances[1] + solution.from_late_reporting(solution.covariances[0])
        return FittedGlm(
            name=self.settings.name,
            terms=self.settings.terms,
            variables=list(self.layout.variables.values()),
            coefficients=solution.coefficients.tolist(),
            covariance=covariance.tolist() if self.observations.has_variance else None,
            aliased=solution.in_all_cells.null.T.tolist(),
            unbounded=solution.in_fitted_cells.null.T.tolist(),
            ages=observed_range(cells, "age") if has_ages else None,
            sparse_age=None if ages is None else sparse_age(ages, self.observations.deaths),
            upper_quartile_age=None if ages is None or exposure is None else upper_quartile_age(ages, exposure),
        )

    def deviance_rows(self) -> list[dict[str, Any]]:
        """The analysis of deviance."""
        scale = self.scale if self.observations.has_variance else None
        return list(analysis_of_deviance(self.layout, self.solve, self.solution, scale))

    @cached_property
    def estimates(self) -> Estimates:
        all_leave = (self.sides[self.solution.separated] > 0).any()
        why = "no finite estimate: it rests on cells with no deaths" + ", or in which all leave" * bool(all_leave)
        return Estimates(self.glm, ~self.solution.in_all_cells.kept, self.cells, self.observations.deaths, why)


def _check_columns(glm: Glm, layout: Layout) -> None:
    if layout.width > MOST_COLUMNS:
        widest = max(layout.terms, key=lambda term: len(layout.spans[term]))
        raise InputError(
            f"GLM {glm.name} needs {count(layout.width, 'coefficient')}, and the limit is {MOST_COLUMNS:,}. The term "
            f"{':'.join(widest)} has {len(layout.spans[widest]):,}. Group its levels, or list a number under `numeric`."
        )
    for name in pl.Series(layout.names).filter(pl.Series(layout.names).is_duplicated()).head(1):
        raise InputError(f"GLM {glm.name} has two coefficients named {name}. Rename one of those factors or levels.")
