"""A graduation of a frame of cells, outside any study."""

from dataclasses import dataclass

import polars as pl
from polars import col

from pipeline.core.arrays import split
from pipeline.core.errors import DataCheckError
from pipeline.core.wording import describe_group
from pipeline.estimates.graduated_surfaces import graduate_cells
from pipeline.estimates.groups import labelled
from pipeline.settings.estimates import Graduation
from pipeline.tables.base import conform, stack
from pipeline.tables.graduation import GraduatedSurfaces, GraduationFits, GraduationTests


@dataclass(frozen=True)
class Graduated:
    """The tables `graduation_fits`, `graduated_surfaces` and `graduation_tests`, and the warnings."""

    fits: pl.DataFrame
    rates: pl.DataFrame
    tests: pl.DataFrame
    warnings: list[str]


def graduate_frame(numbers: pl.DataFrame, labels: pl.DataFrame, settings: Graduation, *, binomial: bool) -> Graduated:
    """`numbers` has the axes, `deaths`, `exposure` and perhaps `expected`; `labels` has the columns of `by`."""
    _refuse_bad_rows(numbers, settings)
    half = col("deaths") / 2
    cells = numbers.select(
        pl.exclude("deaths", "exposure", "expected").cast(pl.Int64),
        "deaths",
        *(col("expected").alias(n) for n in ("expected_deaths", "expected_deaths_initial") if settings.expected),
        central_exposure=(col("exposure") - half * binomial).clip(0),
        initial_exposure=col("exposure") + half * (not binomial),
    ).with_columns(labels[name] for name in settings.by)
    tables, warnings = (GraduationFits, GraduatedSurfaces, GraduationTests), []
    frames: list[list[pl.DataFrame]] = [[], [], []]
    for levels, rows in split(cells.sort(settings.by) if settings.by else cells, settings.by).items():
        group, found = dict(zip(settings.by, levels, strict=True)), graduate_cells(rows, settings, binomial=binomial)
        for of_table, frame in zip(frames, found.frames, strict=False):
            of_table.append(labelled(frame, group, graduation=settings.name))
        failed = ["failed, with no rates, as it has deaths in too few cells. Lower its order."] * (found.errors is None)
        warnings += [f"The graduation{describe_group(group)} {text}" for text in found.warnings + failed]
    fits, rates, tests = (
        conform(table, stack(table, rows, settings.by), settings.by) for table, rows in zip(tables, frames, strict=True)
    )
    return Graduated(fits, rates, tests, warnings)


def _refuse_bad_rows(numbers: pl.DataFrame, settings: Graduation) -> None:
    least = {name: int(name == "duration") for name in numbers.columns}
    sound = {f"{n} must be a number, {low} or more": col(n).is_finite() & (col(n) >= low) for n, low in least.items()}
    sound |= {f"{axis} must be whole": col(axis) % 1 == 0 for axis in settings.axes}
    sound["a cell with deaths must have exposure"] = (col("deaths") == 0) | (col("exposure") > 0)
    for words, holds in sound.items():
        if (rows := numbers.select(~holds.fill_null(False)).to_series().arg_true()).len():
            raise DataCheckError(f"Row {rows[0] + 1} cannot be graduated: {words}. Correct it, or leave it out.")
