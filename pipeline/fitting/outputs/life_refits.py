"""A life table's rates under each refit of its model, from which its values get their confidence intervals."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from pipeline.core.arrays import Floats, Integers
from pipeline.fitting.data.counts import CHUNK, chunks
from pipeline.fitting.data.experience import number_rows, only
from pipeline.fitting.model import Fitted
from pipeline.fitting.optimiser.refits import Refits
from pipeline.fitting.outputs.sensitivity import Sensitivity, log_year_hazard
from pipeline.fitting.outputs.tables import ModelResults
from pipeline.fitting.schemas import CauseRefits

_MOST_FIGURES = 25_000_000


def life_refits(
    results: ModelResults,
    law: str | None,
    pays_on: Sequence[str],
    cells: pl.DataFrame,
    cell: Integers,
    age: Floats,
    moving: Sequence[str],
) -> tuple[Floats | None, list[CauseRefits]]:
    """The column `BY_REFIT` at some rows of `cells` and ages, and its description; None if it would be too large.

    The `moving` columns change along one table.
    """
    causes, names = [fitted for fitted in results.by_cause if fitted.deaths], results.data.experience.causes
    refits = [fitted.refits(law) for fitted in causes]
    table = number_rows(only(cells, [name for name in cells.columns if name not in moving]))[0][cell]
    points = np.lexsort((age, table)).reshape(table.max() + 1, -1)
    # A period table's rates move with its cell's few parameters. Others also move with trends and select periods.
    is_cohort = cell[points[0, 0]] != cell[points[0, -1]]
    along = cells[cell[points[0]]]
    ways = 1 + sum(min(along[n].n_unique() - 1, 1 if n == "year" else age.size) for n in moving if n in along.columns)
    directions = max(
        min(solution.parameterisation.size, len(solution.law.parameters) * ways)
        for each in refits
        for solution in each.solutions
    )
    if age.size * sum(len(each.solutions) for each in refits) * (1 + directions) > _MOST_FIGURES:
        return None, []
    figures = [
        _of_cause(fitted, each, cells, cell[points][:, : None if is_cohort else 1], age[points[0]], directions)
        for fitted, each in zip(causes, refits, strict=True)
    ]
    facts = [
        CauseRefits(
            deviance=each.profile.deviance.tolist(),
            previous=each.profile.previous.tolist(),
            base=each.profile.base.tolist(),
            is_paid=not pays_on or names[fitted.cause] in pays_on,
        )
        for fitted, each in zip(causes, refits, strict=True)
    ]
    return np.concatenate(figures, axis=1)[np.argsort(points.ravel())], facts


def _of_cause(
    fitted: Fitted, refits: Refits, cells: pl.DataFrame, rows: Integers, ages: Floats, directions: int
) -> Floats:
    """`rows` has each table's row of `cells`, or one for each age. The points follow the tables, and then the ages."""
    matrix, found = fitted.design.matrix_of(cells), []
    size = len(refits.solutions) * max(ages.size, rows.shape[1] * matrix.shape[1])
    for chunk in chunks(len(rows), max(16 * CHUNK // size, 1)):
        with np.errstate(all="ignore"):
            parts = Sensitivity.each(refits, matrix[rows[chunk].ravel()])
            found.append(np.concatenate([_of_law(part, len(rows[chunk]), ages, directions) for part in parts], axis=1))
    figures = np.concatenate(found)
    is_absent = np.broadcast_to(fitted.has_no_deaths(cells)[rows], (len(rows), ages.size)).ravel()
    figures[is_absent] = [-np.inf, *[0] * directions]
    return figures


def _of_law(part: Sensitivity, tables: int, ages: Floats, directions: int) -> Floats:
    refits, rows, parameters, _ = part.jacobian.shape
    row = np.repeat(np.arange(rows), tables * ages.size // rows)
    values, slopes = part.evaluate(log_year_hazard, row, np.tile(ages, tables).astype(np.float64))
    variances, axes = np.linalg.eigh(part.covariance)
    loadings = part.jacobian @ (axes * np.sqrt(np.maximum(variances, 0))[:, None])[:, None]
    # However many coefficients there are, they move one table in only a few independent ways.
    left, sizes, _ = np.linalg.svd(np.nan_to_num(loadings).reshape(refits, tables, -1, len(axes[0])), False)
    loadings = (left * sizes[:, :, None])[..., :directions].reshape(refits, rows, parameters, -1)
    figures = np.zeros((row.size, refits, 1 + directions))
    figures[..., 0] = values.T
    # A force of zero or infinity stays so.
    slopes[:, np.isinf(values)] = 0
    slopes[:, part.is_drifting(slopes, row)] = np.nan
    figures[..., 1 : 1 + loadings.shape[-1]] = np.einsum("isn,snid->nsd", slopes, loadings[:, row])
    return figures
