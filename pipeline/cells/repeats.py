"""Figures that adding up would count twice: rows of totals, and rows or files that repeat others."""

import json
from collections.abc import Iterator, Sequence

import polars as pl
from polars import col

from pipeline.cells.agreement import CheckedFile
from pipeline.cells.reading import KEYS
from pipeline.cells.small_files import TOTALS, labels_of, main_figure
from pipeline.core.errors import DataCheckError
from pipeline.core.wording import count, listing

_ROW_KEYS = ("sex", "year", "age", "age_label", "duration", "issue_age")
# Smaller figures are often equal by chance. So are made-up ones that are the same at every age.
_LEAST_TELLING, _LEAST_VALUES = 20, 3
_MOST_CELLS = 0.8
# Published figures are rounded, and a later export revises them a little.
_NEARLY = 1e-3


def total_rows(file: CheckedFile, *, in_study: bool) -> Iterator[str]:
    """A value of some column that stands for all its other values. A study stops if both name and figures say so."""
    rows, figure = file.content.rows, main_figure(file.layout)
    if rows is None:
        return
    rows = rows.filter(col(figure) > 0)
    for name, header in labels_of(file.layout).items():
        sums = rows.group_by(name).agg(col(figure).sum()).sort(name)
        is_named = col(name).str.contains(TOTALS).fill_null(False)
        is_half = (col(figure) * 2 / col(figure).sum() - 1).abs().le(10 * _NEARLY) & (pl.len() > 2)
        totals = sums.filter(is_named if sums.select(is_named.any()).item() else is_half)[name]
        if totals.is_empty():
            continue
        is_total = col(name).is_in(totals.implode(), nulls_equal=True)
        figures = col(*{figure, "deaths"} & set(rows.columns))
        cells = rows.group_by(_ROW_KEYS).agg(
            is_mixed=is_total.any() & ~is_total.all(),
            is_sum=pl.all_horizontal(
                (figures.filter(is_total).sum() * 2 - figures.sum()).abs() <= (figures.sum() * _NEARLY).clip(0.01)
            ),
        )
        cells = cells.filter("is_mixed")
        is_proven = cells.height >= _LEAST_VALUES and cells["is_sum"].sum() >= _MOST_CELLS * cells.height
        has_name = totals.str.contains(TOTALS).any()
        if not (is_proven or (has_name and cells.height)):
            continue
        shown = listing("blank" if total is None else repr(total) for total in totals)
        remedy = _leaving_out(header, totals) if in_study else "Remove them, or choose one value with --where."
        if is_proven and has_name and in_study:
            raise DataCheckError(
                f"{file.name}: the rows whose {header} is {shown} add up the others, which would count twice. {remedy}"
            )
        yield (
            f"{file.name}: the rows whose {header} is {shown} are added to the others of their cells. If they include "
            f"those{', as their figures suggest' * is_proven}, everything there counts twice. {remedy}"
        )


def _leaving_out(header: str, totals: pl.Series) -> str:
    column = '"' + header.replace('"', '""') + '"'
    values = ", ".join("'" + (total or "").replace("'", "''") + "'" for total in totals)
    condition = f"coalesce({column}, '') NOT IN ({values})"
    setting = f"where = {json.dumps(condition, ensure_ascii=False)}"
    return f"To leave them out, set {setting} under [study]; or keep only them."


def repeated_rows(file: CheckedFile, groups: Sequence[str]) -> Iterator[str]:
    """Rows of one cell with the same exposure, as a file by cause of death has, or one that was appended twice."""
    rows, figure = file.content.rows, main_figure(file.layout)
    if rows is None:
        return
    keys = list(dict.fromkeys([*groups, *_ROW_KEYS, figure]))
    rows = rows.filter(col(figure) >= _LEAST_TELLING)
    is_repeat = pl.struct(keys).is_duplicated()
    in_bulk = rows.filter(is_repeat & (is_repeat.mean().over("year") >= _MOST_CELLS))
    if in_bulk[figure].n_unique() >= _LEAST_VALUES:
        later = in_bulk.filter(~pl.struct(keys).is_first_distinct())["row"]
    else:
        later = rows.filter(~pl.struct(pl.exclude("row")).is_first_distinct(), pl.lit(figure != "deaths"))["row"]
    if (later := later.unique().sort()).len():
        yield (
            f"{file.name}: an earlier row of the same cell has the same {figure.replace('_', ' ')} as each of "
            f"{count(later.len(), 'row')} ({listing(later, 3)}), and rows are added up. If they are copies, remove "
            "them. If they are the same lives, as in a file by cause of death, rates are far too low: choose one "
            "cause, or the rows for all causes, with `where`."
        )


def repeated_files(files: Sequence[CheckedFile], groups: Sequence[str]) -> Iterator[str]:
    """Two files with nearly the same figures for a year, as exports of overlapping periods have."""
    keys = [*groups, *KEYS]
    for has_exposure in (True, False):
        alike = [file for file in files if bool(file.layout.exposures) == has_exposure]
        if len(alike) < 2:
            continue
        cells = pl.concat(
            file.content.cells.select(*keys, size=main_figure(file.layout), file=pl.lit(file.name)).filter(
                col("size") >= _LEAST_TELLING
            )
            for file in alike
        )
        is_same = pl.all_horizontal(col(key).eq_missing(col(key).shift()) for key in keys)
        is_same &= col("size").diff() <= col("size") * _NEARLY
        cells = cells.sort(*keys, "size", "file").with_columns(in_year=pl.len().over("file", "year"))
        pairs = cells.with_columns(
            one=pl.min_horizontal("file", col("file").shift()),
            other=pl.max_horizontal("file", col("file").shift()),
            in_year=pl.min_horizontal("in_year", col("in_year").shift()),
        ).filter(is_same)
        is_bulk = (pl.len() >= _MOST_CELLS * col("in_year").min()) & (col("size").n_unique() >= _LEAST_VALUES)
        found = pairs.filter(is_bulk.over("one", "other", "year")).group_by("one", "other")
        for one, other, years in found.agg(col("year").drop_nulls().unique().sort()).sort("one", "other").rows():
            yield (
                f"{one} and {other} have the same {'exposure' if has_exposure else 'deaths'} in nearly every cell"
                f"{f' of {listing(years, 5)}' * bool(years)}, and files are added up. If they are of the same lives, "
                "those count twice: remove one file, or choose its years with its `where`."
            )
