"""Bringing each row's amount to one date, by a yearly rate or an index."""

from datetime import date

import polars as pl
from polars import col

from pipeline.core.conditions import DATE, NUMBER
from pipeline.core.errors import InputError
from pipeline.core.statuses import IN_FORCE
from pipeline.core.timeline import as_date, day_number
from pipeline.core.wording import listing
from pipeline.extracts.fields import match_fields, wanted_headers
from pipeline.extracts.preparation.conversion import read_as
from pipeline.extracts.preparation.findings import Findings
from pipeline.extracts.sources.reader import read_file
from pipeline.settings.revaluation import INDEX_FIELDS, Revalue
from pipeline.settings.sources import Source
from pipeline.store.manifest import InputRecord
from pipeline.store.work import Work

_LARGEST_USUAL_STEP = 1.5
_ADD_A_ROW = "Add the later values to the index, or repeat its last at a later date if there was no increase."


def read_index(work: Work, source: Source, to: date) -> tuple[pl.DataFrame, InputRecord, list[str]]:
    """Each `day` in order with the `value` that holds from it; the file's entry in the manifest; and warnings."""
    file = read_file(source, work.configuration.locate, wanted_headers(source, INDEX_FIELDS))
    fields = match_fields(file.table, source, (), INDEX_FIELDS)
    index = file.table.rows.to_frame("row").with_columns(
        day=read_as(fields, "date", DATE).values.cast(pl.Int64),
        value=read_as(fields, "value", NUMBER).values,
        malformed=file.table.malformed,
    )
    for fault, is_broken in (
        ("the number of fields differs from the header's. Quote any value that holds the delimiter.", col("malformed")),
        ("the date is blank or not a date. Correct it, or set the index's date_format.", col("day").is_null()),
        ("the value is not a number above 0. Give the index's level, such as 104.2.", col("value").fill_null(0) <= 0),
        ("a date appears twice. Keep one value for each.", col("day").is_duplicated()),
    ):
        if (broken := index.filter(is_broken)["row"]).len():
            raise InputError(f"{source.path} row {listing(broken)}: {fault}")
    if index.height < 2:
        raise InputError(f"{source.path}: an index needs two dates or more. Add them.")
    index = index.sort("day")
    if day_number(to) < index["day"][0]:
        raise InputError(f"{source.path} starts after revalue.to, {to}. Add earlier values, or change `to`.")
    if day_number(to) > _last_day_of(index):
        raise InputError(f"{source.path} ends too long before revalue.to, {to}. {_ADD_A_ROW}")
    step = col("value") / col("value").shift(1)
    if (jumps := index.filter(~step.is_between(1 / _LARGEST_USUAL_STEP, _LARGEST_USUAL_STEP))["row"]).len():
        fields.warnings.append(
            f"{source.path}: the index moves by a factor of over {_LARGEST_USUAL_STEP} at row {listing(jumps)}. "
            "Its values must be levels on one base, such as 104.2, and not yearly increases."
        )
    return index.select("day", "value"), file.record(source.path, source), fields.warnings


def _last_day_of(index: pl.DataFrame) -> int:
    """The last value holds for as long as any other did."""
    return int(index.select(col("day").last() + col("day").diff().max()).item())


def revalued(rows: pl.DataFrame, revalue: Revalue, index: pl.DataFrame | None, findings: Findings) -> pl.Series:
    """Each amount, taken from the earlier of its row's exit and `as_at` to the date `to`.

    A row with a missing or impossible exit or `as_at` keeps its amount, since validation rejects it.
    """
    findings.refuse(~rows["dated"], "with ages and no dates, so revalue cannot tell when amounts applied. Remove it.")
    is_open = (~col("exit_given") & ~col("death_given")) | (col("exit") > day_number(date.today()))
    marks = rows.select(
        day=pl.when("dated").then(pl.min_horizontal("exit", "death", "as_at")),
        is_undated=col("dated") & (col("status") == IN_FORCE) & is_open & col("as_at").is_null() & ~col("has_as_at"),
    )
    findings.refuse(
        marks["is_undated"],
        "still in force, with no as_at, so revalue cannot tell when their amounts applied. Set the extract's as_at to "
        "the date of its amounts.",
    )
    if index is None:
        growth = marks.select(_growth_at_rate(col("day").cast(pl.Date), revalue)).to_series()
    else:
        growth = _growth_by_index(marks["day"], revalue, index, findings)
    return rows["amount"] * growth.fill_null(1)


def _growth_at_rate(day: pl.Expr, revalue: Revalue) -> pl.Expr:
    def increases_by(day: pl.Expr) -> pl.Expr:
        is_before = day.dt.month().cast(pl.Int32) * 100 + day.dt.day() < int(f"{revalue.increase:%m%d}")
        return day.dt.year() - is_before.cast(pl.Int32)

    return pl.lit(1 + (revalue.rate or 0), pl.Float64).pow(increases_by(pl.lit(revalue.to)) - increases_by(day))


def _growth_by_index(days: pl.Series, revalue: Revalue, index: pl.DataFrame, findings: Findings) -> pl.Series:
    def value_on(days: pl.Series) -> pl.Series:
        places = index["day"].search_sorted(days.fill_null(0), "right").cast(pl.Int64) - 1
        return index["value"].gather(places.clip(0)).set(days.is_null(), None)

    first, last = (as_date(index["day"][place]) for place in (0, -1))
    # The amount of a row that ended before the study is in no rate.
    is_studied = days >= day_number(findings.study.start or date.min)
    findings.refuse(
        is_studied & (days < index["day"][0]),
        f"with an exit or as_at before the index of revalue starts, on {first}. Add earlier values to the index.",
    )
    findings.refuse(
        days > _last_day_of(index),
        f"with an exit or as_at too long after the index of revalue ends, on {last}. {_ADD_A_ROW}",
    )
    growth: pl.Series = value_on(pl.Series([day_number(revalue.to)]))[0] / value_on(days)
    return growth
