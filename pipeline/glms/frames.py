"""A user's frame of cells, for fitting a GLM outside a study."""

from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl
from polars import col

from pipeline.core.errors import DataCheckError, InputError
from pipeline.core.wording import count, suggestion
from pipeline.fitting.data.frames import column_of, labels_of, numbers_of
from pipeline.glms.cells import with_months, with_numbers, without_an_age
from pipeline.settings.column_names import check_factor_names
from pipeline.settings.glms import GLM_VARIABLES, NUMBERS, Glm

# Those that a fit needs, and the one that its variances do, by whether it is binomial and whether by amounts.
_FIGURES = {
    (False, False): (["expected_deaths"], "expected_deaths_life_policies"),
    (False, True): (["deaths_amount", "expected_deaths_amount"], "expected_deaths_amount_squared"),
    (True, False): (["initial_exposure", "expected_deaths_initial"], "initial_exposure_life_policies"),
    (True, True): (
        ["deaths_amount", "initial_exposure_amount", "expected_deaths_initial_amount"],
        "initial_exposure_amount_squared",
    ),
}
_LATE = "expected_deaths_reporting_error"
_FIELDS = ["deaths", *NUMBERS, *(name for needed, spread in _FIGURES.values() for name in (*needed, spread))]


def cells_of(
    frame: Any, glm: Glm, columns: Mapping[str, str], factors: Sequence[str], *, is_binomial: bool
) -> pl.DataFrame:
    """The frame as `GlmResults` takes it. `columns` gives the frame's name for any of those of `actual_expected`."""
    for field in (field for field in columns if field not in _FIELDS):
        raise InputError(f"columns: '{field}' is not a figure or key of a cell. {suggestion(field, _FIELDS)}")
    if "basis" in frame.columns and column_of(frame, "basis").n_unique() > 1:
        raise InputError("The frame has several bases, and so each death several times. Keep the rows of one.")
    has_season = "season" in glm.variables and "season" not in frame.columns
    labels = [name for name in glm.variables if name not in NUMBERS and not (name == "season" and has_season)]
    labels = list(dict.fromkeys([*labels, *factors]))
    try:
        check_factor_names([name for name in labels if name != "sex"], "formula")
        glm.check_against([name for name in labels if name not in GLM_VARIABLES or name in frame.columns])
    except ValueError as error:
        raise InputError(str(error)) from None
    if glm.held_out_share:
        raise InputError("held_out_share needs each life, which a frame of cells does not have. Use held_out_years.")
    needed, spread = _FIGURES[is_binomial, glm.weighting == "amounts"]
    keys = [name for name in NUMBERS if name in glm.variables or (name == "year" and glm.held_out_years)]
    given = [name for name in (spread, _LATE) if name in columns or (name in frame.columns and name not in labels)]
    # A study of cells stores nulls where it lacks the squares of amounts.
    given = [name for name in given if numbers_of(frame, columns.get(name, name)).count()]
    figures = list(dict.fromkeys(["deaths", *needed, *given, *["expected_deaths"] * (_LATE in given)]))
    cells = pl.DataFrame({field: numbers_of(frame, columns.get(field, field)) for field in (*figures, *keys)})
    for field in cells.columns:
        is_good = col(field).is_finite() & (col(field) >= 0) & (col(field) % 1 == 0 if field in keys else True)
        if (bad := cells.select(~is_good.fill_null(False)).to_series().arg_true()).len():
            raise DataCheckError(
                f"The column {columns.get(field, field)} must hold {'whole ' * (field in keys)}numbers of at least 0. "
                f"Correct or remove {count(bad.len(), 'row')}, the first at position {bad[0]}."
            )
    cells = cells.cast(dict.fromkeys(keys, pl.Int64)).with_columns(labels_of(frame, labels))
    if "age" in keys and "age_width" in frame.columns and "age_width" not in labels:
        cells = cells.with_columns(numbers_of(frame, "age_width").cast(pl.Int64))
        if without_an_age(glm, cells).any():
            raise InputError("An open group of ages has no middle. Remove its rows, or put age in bands.")
    if has_season:
        cells = with_months(glm, cells.with_columns(column_of(frame, "month").cast(pl.String)))
    return with_numbers(glm, cells)
