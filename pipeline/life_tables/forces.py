"""The forces of a GLM, or of a graduation in `graduated_surfaces`, at any ages, policy years and calendar years."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import Booleans, Floats, split
from pipeline.estimates.graduated_surfaces import undersmoothed
from pipeline.estimates.kaplan_meier import Z_95
from pipeline.estimates.schemas import SURFACE_ERRORS
from pipeline.expected.basis import Basis
from pipeline.exposure.subdivisions import Subdivision, subdivided_cube
from pipeline.glms.fitted import Logarithms
from pipeline.glms.forces import basis_named, fitted_glm, log_forces, log_forces_of_basis
from pipeline.settings.estimates import Graduation
from pipeline.store.work import Work
from pipeline.tables.graduation import GraduatedSurfaces


class LogForces(NamedTuple):
    """In each of some cells. NaN is no rate, or no interval."""

    estimate: Floats
    lower: Floats
    upper: Floats
    extrapolated: Booleans
    centre: Floats
    factor: Floats | None
    """If it was asked for: `centre` is normal about the truth, with the covariance `factor @ factor.T`."""


@dataclass(frozen=True)
class Forces:
    """A source of rates for the cells of a study."""

    words: str
    at: Callable[[pl.DataFrame, bool], LogForces]
    """For cells of one risk cell, with `age`, `issue_age`, `duration` and `year`; and whether `factor` is wanted."""
    levels: Mapping[str, Sequence[str] | None]
    """What its rates vary by, with the levels unless they are those of the study."""
    basis: Basis | None
    select_years: int
    """The policy years before the ultimate rates, apart from any of the basis."""
    is_by_year: bool
    fits_ages: bool
    """Whether the shape by age comes from the data, and not all from the basis."""
    ages: Sequence[int] | None = None
    """The first and last, if they are not those of the study or the basis."""

    @cached_property
    def select_period(self) -> int:
        """The policy years before the ultimate rates."""
        tables = self.basis.tables.values() if self.basis and self.basis.is_select else ()
        return max([self.select_years, *(table.select_period for table in tables)])


def glm_forces(work: Work, name: str) -> Forces | None:
    """None if the fit failed."""
    settings = next(glm for glm in work.settings.glms if glm.name == name)
    basis = basis_named(work, settings.expected, f"GLM {name}")
    if (glm := fitted_glm(work, name)) is None:
        return None
    variables, select_years = glm.layout.variables, 0
    if (duration := variables.get("duration")) and duration.observed:
        last = int(duration.observed[1])
        select_years = (
            max(start for start in (1, *duration.breaks) if start <= last) - 1 if duration.breaks else last - 1
        )
    if "issue_age" in variables:
        # Selection then never wears off, so every policy year observed is select.
        select_years = max(select_years, _longest_duration(work))

    def at(cells: pl.DataFrame, joint: bool) -> LogForces:
        return with_intervals(log_forces(work, glm, cells), joint=joint)

    factors = work.settings.risk_factors
    levels = {
        name: None if name in factors else variables[name].levels
        for name in glm.needs
        if name in (*factors, "amount_band")
    }
    fits_ages = bool({"age", "issue_age"} & variables.keys())
    return Forces(f"GLM {name}", at, levels, basis, select_years, "year" in variables, fits_ages)


def with_intervals(found: Logarithms, *, joint: bool) -> LogForces:
    """A GLM's log forces, which keep their `factor` if `joint`."""
    error = np.nan if found.factor is None else Z_95 * np.linalg.norm(found.factor, axis=1)
    ends = found.estimate - error, found.estimate + error
    return LogForces(found.estimate, *ends, found.extrapolated, found.estimate, found.factor if joint else None)


def _longest_duration(work: Work) -> int:
    cube = subdivided_cube(work, Subdivision(by_policy_year=True))
    return int(cube["duration"].fill_null(1).to_numpy().max()) if "duration" in cube.columns else 0


def surface_forces(work: Work, settings: Graduation) -> Forces | None:
    """None if every group failed."""
    basis = basis_named(work, settings.expected, f"Graduation {settings.name}") if settings.expected else None
    rows = work.read_result(GraduatedSurfaces).with_row_index("^row").filter(graduation=settings.name)
    return forces_of_surface(rows, work.read(SURFACE_ERRORS), settings, basis) if rows.height else None


def forces_of_surface(rows: pl.DataFrame, errors: pl.DataFrame, settings: Graduation, basis: Basis | None) -> Forces:
    """From a graduation's rows of `graduated_surfaces`, each with its `^row` of `errors`.

    The last policy year's rates hold after it, and a ratio holds at ages beyond those graduated.
    """
    groups = split(rows, settings.by)

    def at(cells: pl.DataFrame, joint: bool) -> LogForces:
        group = groups.get(tuple(cells[name][0] for name in settings.by))
        if group is None:
            nothing = np.full(cells.height, np.nan)
            return LogForces(nothing, nothing, nothing, np.ones(cells.height, dtype=bool), nothing, None)
        places, is_beyond = [], {}
        for axis in settings.axes:
            values, first, last = cells[axis].to_numpy(), group[axis][0], group[axis][-1]
            places.append(np.clip(values, first, last) - first)
            is_beyond[axis] = (values < first) | (values > last)
        own_errors, outside = errors[group["^row"]], is_beyond.get("age", np.False_)
        light = undersmoothed(group, own_errors, settings)
        row = np.ravel_multi_index(places, light.penalty.shape, order="F")
        offset = log_forces_of_basis(basis, cells) if basis else np.where(outside, np.nan, np.zeros(cells.height))
        offset = np.where(is_beyond.get("year", False), np.nan, offset)
        figures = col("ratio", "lower", "upper") if basis else (col("hazard"), -(-col("qx_lower", "qx_upper")).log1p())
        with np.errstate(divide="ignore", invalid="ignore"):
            estimate, lower, upper = np.log(group.select(figures).to_numpy()[row].T) + offset
        factor = light.sampling_factor(light.penalty.grid(np.arange(group.height))[*places]) if joint else None
        marks = group["extrapolated"].to_numpy()[row] | outside
        return LogForces(estimate, lower, upper, marks, own_errors["centre"].to_numpy()[row] + offset, factor)

    longest = rows.select(col("duration").max()).item() if "duration" in settings.axes else 1
    levels = dict.fromkeys(settings.by)
    ages = (
        rows.select(first=col("age").min(), last=col("age").max()).row(0) if "age" in settings.axes else settings.ages
    )
    facts = longest - 1, "year" in settings.axes, basis is None or "age" in settings.axes
    return Forces(f"graduation {settings.name}", at, levels, basis, *facts, ages)
