"""How a version's gauntlet has moved from the one before.

This is worked out on reading and not stored, so that a version's tables depend on its input alone.
"""

from typing import Any

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import split
from pipeline.core.errors import InputError
from pipeline.reserves.hazards import expectancies_of, integrated_at
from pipeline.store.versions import Version, open_version, version_numbers


def previous_gauntlet(version: Version) -> Version | None:
    """The latest earlier version that has a gauntlet."""
    folder = version.folder.parent
    earlier = (open_version(folder, n) for n in reversed(version_numbers(folder)) if n < int(version.folder.name[1:]))
    return next((candidate for candidate in earlier if "gauntlet" in candidate.manifest.tables), None)


def gauntlet_movement(version: Version, previous: Version) -> pl.DataFrame:
    """One row per step of the later version, then one for each group that only the earlier had.

    Knots move between refreshes, so the earlier gauntlet is read at the later knots: its expectancy at each,
    and its mean hazard over each step. Its first step is extended back over a step that overlaps it.
    """
    now, then = version.table("gauntlet"), previous.table("gauntlet")
    by, settings = version.manifest.settings["reserves"]["by"], previous.manifest.settings["reserves"]
    if set(by) != set(settings["by"]) or now["scale"][0] != then["scale"][0]:
        raise InputError(
            f"{version.folder.name} and {previous.folder.name} differ in `by` or scale, so cannot be compared."
        )
    earlier, later = split(then, by), split(now, by)
    frames = [
        _beside(steps.select(*by, "start", "end", "expectancy", "hazard"), earlier.get(key), settings)
        for key, steps in later.items()
    ]
    frames += [
        steps.head(1).select(*by, "start", previous_expectancy="expectancy", previous_hazard="hazard")
        for key, steps in earlier.items()
        if key not in later
    ]
    return pl.concat(frames, how="diagonal").with_columns(
        expectancy_change=col("expectancy") / col("previous_expectancy") - 1,
        hazard_change=pl.when(col("previous_hazard") > 0).then(col("hazard") / col("previous_hazard") - 1),
    )


def _beside(steps: pl.DataFrame, earlier: pl.DataFrame | None, settings: dict[str, Any]) -> pl.DataFrame:
    expectancy, hazard = np.full((2, steps.height), np.nan)
    if earlier is not None:
        knots, rates = earlier["start"].to_numpy(), earlier["hazard"].to_numpy()
        force, limit = settings["force_of_interest"], settings["limit"] or np.inf
        start, end = steps["start"].to_numpy(), np.minimum(steps["end"].fill_null(np.inf).to_numpy(), limit)
        known = (end > knots[0]) & (start < limit)
        start, end = start[known], end[known]
        grid = np.union1d(knots, start)
        on_grid = rates[np.maximum(np.searchsorted(knots, grid, "right") - 1, 0)]
        expectancy[known] = expectancies_of(grid, on_grid + force, limit)[np.searchsorted(grid, start)]
        with np.errstate(invalid="ignore"):
            mean = (integrated_at(knots, rates, end) - integrated_at(knots, rates, start)) / (end - start)
        # A step without end is compared with the constant hazard that has the earlier expectancy.
        hazard[known] = np.where(np.isfinite(end), mean, 1 / expectancy[known] - force)
    return steps.with_columns(
        previous_expectancy=pl.Series(expectancy).fill_nan(None), previous_hazard=pl.Series(hazard).fill_nan(None)
    )
