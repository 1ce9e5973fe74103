"""The cells that a graduation by duration, in two dimensions, or of actual over expected is made from."""

from collections.abc import Iterator

import polars as pl

from pipeline.cells.records import CellFacts
from pipeline.core.arrays import split
from pipeline.core.errors import InputError
from pipeline.core.statuses import DEATH
from pipeline.estimates.groups import Labels
from pipeline.exposure.policy_years import WholeYears, cube_for_ratios
from pipeline.exposure.stage import with_factors
from pipeline.settings.estimates import Graduation
from pipeline.store.work import Work
from pipeline.tables.expected import ActualExpected


def surface_is_binomial(work: Work, settings: Graduation) -> bool:
    """Exits other than deaths are, in whole policy years, in files of cells, and against a basis."""
    is_in_whole_years = work.find(WholeYears) or work.settings.experience
    return work.settings.study.decrement != DEATH and bool(is_in_whole_years or settings.expected)


def select_years_of(work: Work, settings: Graduation) -> int | None:
    """The policy years that a graduation keeps apart. Files of cells may already have pooled the later ones."""
    facts, asked = work.find(CellFacts), settings.select_years or work.settings.study.select_years
    kept = facts.pooled_duration - 1 if facts and facts.pooled_duration else None
    return min(filter(None, (asked, kept)), default=None)


def surface_cells(work: Work, settings: Graduation) -> Iterator[tuple[Labels, pl.DataFrame]]:
    """Each group, in order, with its cells. Against a basis, they are those that it covers."""
    if settings.expected:
        cells = work.read_result(ActualExpected).filter(basis=settings.expected)
    else:
        cells = with_factors(cube_for_ratios(work).rename({"cell": "^cell"}), work, "^cell")
    for axis in settings.axes:
        if axis not in cells.columns or cells[axis].has_nulls():
            remedy = (
                "Name its column under [experience.columns]" if work.settings.experience else "Give every row dates"
            )
            raise InputError(
                f"Graduation {settings.name} is by {axis}, which some of the experience lacks. {remedy}, or change "
                "`axes`."
            )
    groups = split(cells, settings.by) if cells.height else {(None,) * len(settings.by): cells}
    for levels in sorted(groups, key=lambda levels: [level or "" for level in levels]):
        yield dict(zip(settings.by, levels, strict=True)), groups[levels]
