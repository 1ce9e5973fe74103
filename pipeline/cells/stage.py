"""The step that reads files of cells, and leaves the cube that a study of policies would."""

import math

import polars as pl
from polars import col

from pipeline.cells import checks, halves
from pipeline.cells.pooling import GIVEN, Cells, read_cells
from pipeline.cells.reading import check_size
from pipeline.cells.records import CellFacts
from pipeline.core.errors import DataCheckError, InputError, InternalCheckError
from pipeline.core.neighbours import is_first
from pipeline.core.statuses import DEATH
from pipeline.core.wording import band_name
from pipeline.exposure.bases import opening_age
from pipeline.exposure.policy_years import WholeYears
from pipeline.exposure.schemas import CUBE, WHOLE_YEAR_CUBE
from pipeline.exposure.stage import with_factors
from pipeline.exposure.sums import summed
from pipeline.extracts.policies import factor_columns
from pipeline.extracts.preparation.files import forget_lookups, read_preparation_files
from pipeline.extracts.records import ExtractContents
from pipeline.lives.schemas import CELLS
from pipeline.settings.experience import WEIGHTS
from pipeline.settings.study import Study
from pipeline.store.records import ExtractFiles
from pipeline.store.work import Work
from pipeline.tables.experience import Exposure
from pipeline.tables.records import Reconciliation

STEPS = {
    "rows_read": "Every row of every file, apart from blank lines",
    "rows_selected": "Rows that a file's `where` does not read, and those that study.where leaves out",
    "rows_accepted": "Rejected rows",
    "cells": "Further rows of the same cell; figures that lie side by side make several cells of one row",
    "in_study_period": "Cells of years before the study's start, after its end, or excluded",
    "in_age_range": "Cells below min_age, or from max_age on",
    "deaths_studied": "Cells in which every figure is 0",
}
"""Those of the reconciliation in a study of cells."""
# Sums of decimals differ in their last bits with the order of addition.
_DECIMALS = 6


def read_experience(work: Work) -> None:
    """Write `exposure` and `reconciliation`, and leave the `cube` and its `cells` for later steps."""
    settings, study = work.settings, work.settings.study
    warnings = read_preparation_files(work)
    try:
        cells = read_cells(settings.experience, study.factors, work.configuration.locate, work)
    finally:
        forget_lookups(work)
    work.put(ExtractFiles(files=cells.records))
    work.warn("extracts", [*warnings, *cells.warnings])
    work.warn("rejects", checks.account_for_rejects(work, cells, _in_period(study), _in_ages(study)))
    frame, reconciliation = _studied(cells, study)
    check_size(work, frame.height)
    is_studied = _in_period(study) & _in_ages(study)
    halves.refuse_unread(cells, is_studied)
    warnings = list(halves.unmatched_exposure(cells, is_studied))
    checks.refuse_deaths_without_exposure(frame, cells)
    warnings += [*checks.unlikely_cells(frame, cells, study), *checks.cut_open_groups(cells, _in_period(study), study)]
    floored = frame.select(((col("central_exposure") <= 0) & (col("deaths") > 0)).sum()).item()
    frame = frame.with_columns(_above_zero(weight) for weight in WEIGHTS if f"deaths{weight}" in frame.columns)
    if not frame["central_exposure"].sum():
        raise DataCheckError("The cells studied have no exposure. Check the column that gives it.")

    # The frame is in order of sex and the factors.
    names = ["sex", *factor_columns(study)]
    opens = frame.select(is_first(*names)).to_series()
    groups = frame.select(names).filter(opens).with_row_index("cell")
    unused = [key for key in ("duration", "issue_age") if key not in cells.keys]
    unused += ["age_width"] * bool(frame["age_width"].eq_missing(1).all())
    if "age_width" in study.factors and "age_width" not in unused:
        raise InputError("study.factors: 'age_width' names a result column where ages are in bands. Rename the factor.")
    cube = frame.drop(*names, *unused, GIVEN).with_columns(cell=opens.cum_sum().cast(pl.Int64) - 1)
    work.write(CELLS, groups)
    work.write(CUBE, cube)
    work.write_result(Exposure, with_factors(_as_published(cube, study), work), study.factors)
    work.write_result(Reconciliation, reconciliation)
    work.put(ExtractContents(has_amounts="deaths_amount" in cube.columns, has_causes=False, has_issue_ages=False))
    pooled = (file.content.pooled_duration for file in cells.files if "duration" in cells.keys)
    work.put(CellFacts(pooled_duration=min(filter(None, pooled), default=None), approximated=cells.approximated))
    is_by_policy_year = study.age_basis == "insuring" and "duration" in cube.columns
    if study.decrement != DEATH and (is_by_policy_year or "central" in cells.approximated):
        # Such exits are binomial on initial exposure, and the cells are taken to be of whole years.
        work.write(WHOLE_YEAR_CUBE, cube)
        work.put(WholeYears(are_years_of_age=True))
    warnings += checks.approximations(frame, cells, floored)
    work.warn("exposure", [*warnings, *_setting_warnings(cube, study)])


def _in_period(study: Study) -> pl.Expr:
    """A cell without a year is in any period, as a row without dates is."""
    first, last = study.start.year if study.start else 0, study.end.year if study.end else 9999
    excluded = (col("year").is_between(start.year, end.year) for start, end in study.exclude)
    return (col("year").is_between(first, last) & ~pl.any_horizontal(False, *excluded)).fill_null(True)


def _in_ages(study: Study) -> pl.Expr:
    """Whether a cell has any exact ages between the two birthdays. An open group must start within them, and end so."""
    start = col("age") + opening_age(study)
    is_inside = (start + col("age_width") > (study.min_age or -1)) & (start < (study.max_age or math.inf))
    return is_inside.fill_null((col("age") >= (study.min_age or 0)) & (study.max_age is None))


def _studied(cells: Cells, study: Study) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The cells within the study's limits, and the reconciliation."""
    totals, frame = cells.totals, cells.frame
    left: list[tuple[int, float]] = [
        (totals[f"rows {stage}"], totals[f"deaths {stage}"]) for stage in ("read", "selected", "accepted")
    ]
    has_figures = pl.any_horizontal(pl.selectors.float() != 0)
    for kept in (pl.lit(True), _in_period(study), _in_ages(study), has_figures):
        frame = frame if frame.select(kept.all()).item() else frame.filter(kept)
        left.append((frame.height, float(frame["deaths"].to_numpy().sum())))
    if not math.isclose(left[2][1], left[3][1], rel_tol=1e-9, abs_tol=1e-9):
        raise InternalCheckError(f"The accepted rows have {left[2][1]} deaths, but their cells have {left[3][1]}.")
    table = pl.DataFrame(left, {"records": pl.Int64, "deaths": pl.Float64}, orient="row").with_columns(
        col("deaths").round(_DECIMALS), step=pl.Series(list(STEPS)), description=pl.Series(list(STEPS.values()))
    )
    table = table.with_columns(
        records_removed=(col("records").shift() - col("records")).clip(0).fill_null(0),
        deaths_removed=(col("deaths").shift() - col("deaths")).round(_DECIMALS).fill_null(0),
    )
    if frame.is_empty():
        step = table.filter(records=0).row(0, named=True)
        raise DataCheckError(
            f"No cell is studied. The last went at the step {step['step']} ({step['description']}). Check `where`, "
            "start, end, min_age and max_age under [study]."
        )
    if not frame["age_width"].count():
        raise DataCheckError("Every cell studied is an open group, so no rate has an age. Give single ages or bands.")
    _refuse_cut_bands(frame, study)
    return frame, table


def _refuse_cut_bands(frame: pl.DataFrame, study: Study) -> None:
    for key, limit in (("min_age", study.min_age), ("max_age", study.max_age)):
        is_cut = (col("age") < (limit or 0)) & (col("age") + col("age_width") > (limit or 0))
        for age, width in frame.select("age", "age_width").filter(is_cut).head(1).rows():
            raise InputError(
                f"study.{key} = {limit} falls within the band {band_name(age, width)}, which cannot be cut. Set it to "
                f"{age} or {age + width}."
            )


def _above_zero(weight: str) -> pl.Expr:
    """A death exposed for under half a year would leave no central exposure."""
    central = col(f"central_exposure{weight}")
    return pl.when(central > 0).then(central).otherwise(col(f"initial_exposure{weight}") / 2)


def _as_published(cube: pl.DataFrame, study: Study) -> pl.DataFrame:
    if not study.select_years or "duration" not in cube.columns:
        return cube
    keys = [key for key in ("cell", "year", "age", "age_width", "duration", "issue_age") if key in cube.columns]
    select = [pl.when(col("duration") <= study.select_years).then("issue_age")] * ("issue_age" in keys)
    return summed(cube.with_columns(col("duration").clip(1, study.select_years + 1), *select), keys)


def _setting_warnings(cube: pl.DataFrame, study: Study) -> list[str]:
    is_other_exit = study.decrement != DEATH
    warnings = {
        f"No {study.decrement} falls within the study. Check the column that gives them.": not cube["deaths"].sum(),
        "The cells have no year, so start, end and exclude leave none out.": not cube["year"].count()
        and (study.start or study.end or study.exclude),
        "The cells have no duration, so policy_years and select_years do nothing.": "duration" not in cube.columns
        and (study.policy_years or study.select_years),
        'The cells count policies, and intervals allow for that. Set unit = "policy" so that the results say so.': (
            "deaths_life_policies" in cube.columns and study.by_life
        ),
        f"The cells are taken to hold whole policy years, as parts of years distort the rates of exits by "
        f"{study.decrement}. From a study of policies, read whole_policy_years and not exposure.": is_other_exit,
    }
    return [warning for warning, applies in warnings.items() if applies]
