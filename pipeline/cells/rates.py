"""The rows that `fit-rates` fits: deaths and exposure, read as a study reads cells; or a table of q."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import polars as pl
from polars import col

from pipeline.cells.ages import AgeStepsError, refuse_nested_ages, widths_of_labels
from pipeline.cells.halves import unshared_levels
from pipeline.cells.pooling import Cells, read_cells
from pipeline.core.arrays import frame_of
from pipeline.core.errors import DataCheckError, InputError
from pipeline.core.wording import band_name, count, listing, suggestion
from pipeline.extracts.fields import Fields, match_fields, wanted_headers
from pipeline.extracts.parsing.age_ranges import parse_age_ranges
from pipeline.extracts.parsing.decoding import decode
from pipeline.extracts.parsing.numbers import parse_numbers
from pipeline.extracts.sources.reader import read_file
from pipeline.settings.base import fold_code, fold_header
from pipeline.settings.experience import ACROSS, CellFile
from pipeline.tables.rules import WRONG_FIELD_COUNT

Ages = tuple[float, float] | None
_Read = TypeVar("_Read")
_BLANKS = "must be a number of at least 0; if a blank means 0, set blanks_are_zero = true"
_ADVICE = {
    WRONG_FIELD_COUNT.name: "it has more or fewer fields than the header; quote any value that holds the delimiter",
    "bad_age": "age must be whole, a band such as 60-64 or an open group such as 85+; remove any rows of totals, "
    "and retype any band that a spreadsheet has made a date",
    "bad_year": "the year must be one calendar year, unless it is in the formula",
    "unknown_sex": "the sex must be male or female, unless it is in the formula",
    "bad_deaths": f"deaths {_BLANKS}",
    "bad_exposure": f"exposure {_BLANKS}",
}


@dataclass(frozen=True)
class Rates:
    """What `GroupedResults` takes, and warnings."""

    rows: pl.DataFrame
    labels: pl.DataFrame
    warnings: list[str]


def read_rates(file: CellFile, factors: Sequence[str], ages: Ages = None, exposures: CellFile | None = None) -> Rates:
    """The figures that `columns` names as in `fit-rates`. `exposures` is a second file, with the exposure alone.

    No other column is read for its name's sake, so rows add up over all that are not among the `factors`.
    """
    if "q" not in file.columns and file.columns.keys() >= {"deaths", "exposure"}:
        return _of_cells(file, factors, ages, exposures)
    if exposures:
        raise InputError(f"{exposures.path}: name its column with --exposure, and that of the deaths with --deaths.")
    fields = _fields(file, factors)
    if (malformed := fields.table.rows.filter(fields.table.malformed)).len():
        raise DataCheckError(f"{file.path} row {malformed[0]}: {WRONG_FIELD_COUNT.advice}")
    chosen = fields.matching(file.where) if file.where else ~fields.table.malformed
    numbers = [parse_numbers(fields, name, thousands=name not in ("age", "q")).alias(name) for name in file.columns]
    labels = frame_of([fields.levels(name) for name in factors], chosen.len()).filter(chosen)
    rows = fields.table.rows.to_frame("row").with_columns(numbers).filter(chosen)
    rates = with_bands(rows, fields.value("age").filter(chosen), labels, file)
    return Rates(rates.rows, labels, fields.warnings + rates.warnings)


def with_bands(rows: pl.DataFrame, ages: pl.Series, labels: pl.DataFrame, file: CellFile) -> Rates:
    """Rows that are in memory, with `age` and `age_width` from their `ages` as written. Bad ages stay as they are."""
    text = ages.cast(pl.String).str.strip_chars()
    is_bare = text.cast(pl.Float64, strict=False).is_not_null()
    first = parse_age_ranges(text.set(is_bare, None))["first_age"]
    rows = rows.with_columns(age=pl.coalesce(pl.lit(first), "age").cast(pl.Float64))
    keys = rows.select(
        age=pl.when(col("age") % 1 == 0, col("age") >= 0).then("age").cast(pl.Int64, strict=False),
        age_label=pl.when(first.is_not_null()).then(text),
    )
    distinct = keys.drop_nulls("age").unique()
    widths, warnings = _single_unless_set(
        lambda files: widths_of_labels(distinct, file.path, files[0], are_single="q" in rows.columns), [file]
    )
    keys = keys.join(widths, ["age", "age_label"], "left", nulls_equal=True, maintain_order="left")
    keys = keys.with_columns(age_width=pl.when(col("age").is_null()).then(1).otherwise("age_width"))
    groups = keys.with_columns(column.alias(f"factor_{number}") for number, column in enumerate(labels))
    groups = groups.drop("age_label").drop_nulls("age").with_columns(source=0).unique()
    refuse_nested_ages(groups, [name for name in groups.columns if not name.startswith("age")], file.path)
    rows = rows.with_columns(keys["age_width"])
    if file.exposure == "initial" and {"deaths", "exposure"} <= set(rows.columns):
        rows = _as_central(rows, labels)
    return Rates(rows, labels, warnings)


def _as_central(rows: pl.DataFrame, labels: pl.DataFrame) -> pl.DataFrame:
    """A cell's initial exposure less half its deaths; or, as in a study, half of it if that would leave none."""
    deaths, initial = (pl.sum(name).over("age", *map(pl.lit, labels)) for name in ("deaths", "exposure"))
    return rows.with_columns(
        col("exposure") * pl.when(deaths < 2 * initial).then(1 - deaths / initial / 2).otherwise(0.5)
    )


def _single_unless_set(read: Callable[[list[CellFile]], _Read], files: list[CellFile]) -> tuple[_Read, list[str]]:
    """A study stops at bare ages that rise in steps. Here a row is a year of age unless it is said to be more."""
    try:
        return read(files), []
    except AgeStepsError as doubt:
        single = [file.model_copy(update={"age_width": 1}) for file in files]
        return read(single), [f"{doubt} They are fitted as single ages, so if they are bands the rates are too high."]


def _fields(file: CellFile, factors: Sequence[str]) -> Fields:
    required = [*factors, *file.where]
    table = read_file(file, Path, wanted_headers(file, [*file.columns, *required])).table
    return match_fields(table, file, (), required)


def _of_cells(file: CellFile, factors: Sequence[str], ages: Ages, exposures: CellFile | None) -> Rates:
    across = {key for header in file.columns.values() for key in ACROSS.findall(str(header))}
    of_rows = [name for name in factors if name not in across]
    files = _cell_files(file, exposures, across)
    # Two files must be of the same years and sexes, so there those are read too.
    by_name = ("age_width", *("year", "sex") * bool(exposures))
    cells, warnings = _single_unless_set(lambda files: read_cells(files, of_rows, by_name=by_name), files)
    _refuse_rejects(cells, files, ages)
    frame = cells.frame.hstack(cells.labels.select(pl.all().name.prefix("label ")).get_columns())
    frame = frame.with_columns(col(key).cast(pl.String).alias(f"label {key}") for key in across)
    for name, values in file.where.items():
        if (key := fold_header(name)) in across:
            frame = _where_across(frame, key, values[0], file)
    if exposures:
        _refuse_unpaired(cells, frame, of_rows)
        warnings += unshared_levels(cells.files, _is_fitted(ages))
    figures = {"deaths": "deaths", "exposure": f"{file.exposure}_exposure"}
    figures |= {"amounts": "deaths_amount"} if "amounts" in file.columns else {}
    frame = frame.group_by(*(f"label {name}" for name in factors), "age", "age_width", maintain_order=True).agg(
        col(figure).sum().alias(name) for name, figure in figures.items()
    )
    bad = frame.filter(_is_fitted(ages), col("age_width").is_not_null(), col("deaths") > 0, col("exposure") <= 0)
    if bad.height:
        words = listing(dict.fromkeys(band_name(*row) for row in bad.select("age", "age_width").sort("age").rows()))
        raise DataCheckError(
            f"{file.path}: there are deaths but no exposure at age {words}. Correct it, or leave it out with --ages."
        )
    rows = frame.select(col("age").cast(pl.Float64), "age_width", *figures).with_row_index("row", 1)
    labels = frame_of([frame[f"label {name}"].alias(name) for name in factors], frame.height)
    return Rates(_as_central(rows, labels) if file.exposure == "initial" else rows, labels, cells.warnings + warnings)


def _cell_files(file: CellFile, exposures: CellFile | None, across: set[str]) -> list[CellFile]:
    """The settings of `[[experience]]` that the command's columns amount to."""
    named = file.columns
    deaths, exposure = {"deaths": named["deaths"]}, {"exposure": named["exposure"]}
    if "amounts" in named:
        # Cells keep amounts only beside an exposure by amounts, which no loss uses.
        deaths["deaths_amount"], exposure["exposure_amount"] = named["amounts"], named["exposure"]
    age = {} if "age" in across else {"age": named["age"]}
    where = {name: values for name, values in file.where.items() if fold_header(name) not in across}
    halves = [(file, deaths), (exposures, exposure)] if exposures else [(file, deaths | exposure)]
    return [each.model_copy(update={"columns": age | figures, "where": where}) for each, figures in halves]


def _where_across(frame: pl.DataFrame, key: str, value: str, file: CellFile) -> pl.DataFrame:
    labels = frame[f"label {key}"]
    wanted = file.sex_codes.get(fold_code(value), value) if key == "sex" else value
    chosen = decode(labels, {fold_code(wanted): wanted}).is_not_null()
    if not chosen.any():
        raise InputError(f"{file.path}: no column is for {key} '{value}'. {suggestion(value, labels.unique().sort())}")
    return frame.filter(chosen)


def _is_fitted(ages: Ages) -> pl.Expr:
    return col("age").is_between(*ages).fill_null(True) if ages else pl.lit(True)


def _refuse_rejects(cells: Cells, files: Sequence[CellFile], ages: Ages) -> None:
    """No row is dropped from a fit, but one outside its ages may hold anything."""
    for file, checked in zip(files, cells.files, strict=True):
        rule = pl.lit("bad_deaths" if "deaths" in file.columns else "bad_exposure")
        unread = checked.content.unread.select("row", rule=rule)
        bad = pl.concat([checked.content.rejects.select("row", col("rule").cast(pl.String)), unread])
        if bad.height and ages and "age" in file.columns:
            fields = _fields(file.model_copy(update={"columns": {"age": file.columns["age"]}}), ())
            age = parse_age_ranges(fields.value("age"))["first_age"].set(fields.table.malformed, None)
            bad = bad.join(pl.DataFrame({"row": fields.table.rows, "age": age}), "row").filter(_is_fitted(ages))
        faults = [
            f"  {_ADVICE.get(name, name)}: {count(len(rows), 'row')} ({listing(rows, 5)})"
            for name, rows in bad.group_by("rule").agg(col("row").unique().sort()).sort("rule").rows()
        ]
        if faults:
            raise DataCheckError("\n".join([f"{file.path}: cannot fit these rates.", *faults]))


def _refuse_unpaired(cells: Cells, chosen: pl.DataFrame, factors: Sequence[str]) -> None:
    """A year that only one file has would add its deaths, or its exposure, to those of the others."""
    keys = {key: key for key in ("year", "sex")} | {f"factor_{n}": name for n, name in enumerate(factors)}
    for column, name in keys.items():
        values = [set(file.content.cells[column]) & set(chosen[column]) for file in cells.files]
        for file, other, only in zip(
            cells.files, cells.files[::-1], (values[0] - values[1], values[1] - values[0]), strict=True
        ):
            if only:
                raise DataCheckError(
                    f"{file.name} has {name} {listing(sorted(only))}, which {other.name} lacks. Remove those figures, "
                    f"or choose one that both have with --where {name}=VALUE."
                )
