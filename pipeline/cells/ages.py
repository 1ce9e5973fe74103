"""How many years of age each of a file's cells covers."""

from itertools import pairwise

import numpy as np
import polars as pl
from polars import col

from pipeline.cells.layout import Layout
from pipeline.core.errors import DataCheckError, InputError
from pipeline.core.wording import band_name, listing
from pipeline.extracts.parsing.age_ranges import parse_age_ranges
from pipeline.settings.experience import CellFile

_USUAL_BAND = 5


class AgeStepsError(InputError):
    """Bare ages could be single ages or the first of bands."""


def with_widths(cells: pl.DataFrame, layout: Layout, file: CellFile) -> pl.DataFrame:
    """A whole file's cells with `age_width`, which is null for an open group, in place of `age_label`."""
    if layout.has("age_width"):
        return cells.drop("age_label")
    are_single = len(layout.exposures) == 2 or (layout.has("issue_age") and layout.has("duration"))
    ages = widths_of_labels(cells.select("age", "age_label").unique(), layout.fields.table.name, file, are_single)
    cells = cells.drop("age_width")
    if (ages["age_width"] == 1).fill_null(False).all():
        return cells.drop("age_label").with_columns(age_width=pl.lit(1, pl.Int64))
    return cells.join(ages, ["age", "age_label"], "left", nulls_equal=True, maintain_order="left").drop("age_label")


def widths_of_labels(ages: pl.DataFrame, name: str, file: CellFile, are_single: bool) -> pl.DataFrame:
    """Each distinct `age` and `age_label` with its `age_width`. If they `are_single`, bare ages may rise in steps."""
    ages = ages.sort("age", "age_label")
    ranges = parse_age_ranges(ages["age_label"].fill_null(ages["age"].cast(pl.String)))
    bare, width = ages.filter(col("age_label").is_null())["age"], ranges["last_age"] - ages["age"] + 1
    of_bare: pl.Expr = pl.lit(file.age_width if isinstance(file.age_width, int) else 1)
    starts = ages["age"].unique().sort()
    if file.age_width == "to_next":
        of_bare = col("age").replace_strict(starts, starts.shift(-1) - starts, return_dtype=pl.Int64)
    elif file.age_width is None and not are_single:
        _refuse_steps(bare.to_list(), name)
    elif isinstance(file.age_width, int):
        _refuse_overlaps(bare.to_list(), file.age_width, name)
    if file.open_age is not None:
        if (starts > file.open_age).any():
            raise InputError(
                f"{name} has ages above open_age = {file.open_age}, which must be its last. "
                f"Set open_age = {starts[-1]}, or remove it."
            )
        of_bare = pl.when(col("age") != file.open_age).then(of_bare)
    return ages.with_columns(
        age_width=pl.when(col("age_label").is_null()).then(of_bare).otherwise(width).cast(pl.Int64)
    )


def refuse_uncertain_ends(accepted: pl.Series, read: set[int], name: str) -> None:
    """Under "to_next", an age that only left-out rows have may end the band below it, or be of another grouping."""
    kept = set(accepted.unique()) if read else set()
    for age in sorted(age for age in read - kept if kept and age > min(kept))[:1]:
        raise InputError(
            f'{name}: with age_width = "to_next", the rows for age {age} are rejected or left out by study.where, so '
            f"it is not known where the band from {max(start for start in kept if start < age)} ends. Correct rejected "
            "rows. Choose ages with min_age and max_age, and other rows with the file's own `where`."
        )


def _refuse_steps(ages: list[int], name: str) -> None:
    """A few missing ages are only cells without exposure. Mostly wide steps, or a run of fives, may be bands."""
    steps = np.diff(ages)
    is_round = [step % _USUAL_BAND == 0 == age % _USUAL_BAND for age, step in zip(ages, steps, strict=False)]
    if 2 * (steps > 1).sum() > steps.size or any(one and other for one, other in pairwise(is_round)):
        first, usual = int(np.argmax(steps > 1)), int(steps[steps > 1].min())
        bands = f"age_width = {usual}"
        if (steps != usual).any():
            or_equal = f" (or {bands}, if all are that wide and some are missing)" * bool((steps % usual == 0).all())
            bands = f'age_width = "to_next"{or_equal}'
        raise AgeStepsError(
            f"{name}: the ages rise in steps above 1 ({listing(ages[first : first + 3])}), so each may be a single age "
            f"or the first of a band. Set {bands} for bands, or age_width = 1 for single ages. If the last is an open "
            f"group, also set open_age = {ages[-1]}."
        )


def _refuse_overlaps(ages: list[int], width: int, name: str) -> None:
    for age, later in pairwise(ages):
        if later - age < width:
            raise InputError(
                f"{name} has the ages {age} and {later}, so its bands cannot all be {width} years wide. "
                'Set age_width = "to_next", or write each band in full, as 60-64.'
            )


def refuse_nested_ages(cells: pl.DataFrame, others: list[str], name: str) -> None:
    """Within one file and one value of the `others` keys, a band that covers another's ages is a subtotal."""
    if (cells["age_width"] == 1).fill_null(False).all():
        return
    end = col("age") + col("age_width").fill_null(1000)
    bands = cells.select(*others, "age", "age_width").sort(*others, "age", "age_width")
    is_alike = pl.all_horizontal(col(key).eq_missing(col(key).shift()) for key in others)
    pairs = bands.with_columns(col("age", "age_width").shift().name.prefix("earlier_"))
    for pair in pairs.filter(is_alike, col("age") < end.shift()).head(1).iter_rows(named=True):
        ages = (band_name(pair[f"{which}age"], pair[f"{which}age_width"]) for which in ("earlier_", ""))
        raise DataCheckError(
            f"{name}: the ages {' and '.join(ages)} overlap, so their deaths may count twice. Remove the rows of "
            "subtotals. If the rows are of different lives, make the column that tells them apart a factor."
        )
