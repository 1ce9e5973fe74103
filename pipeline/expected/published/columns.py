"""The tables in a file of columns: one, or one for each sex."""

from collections.abc import Callable
from pathlib import Path

import polars as pl
from polars import col

from pipeline.core.errors import DataCheckError, InputError, TransientError
from pipeline.expected.published.advice import where_with
from pipeline.expected.published.cells import chosen_keys, read_cells, refuse_bad_cells
from pipeline.expected.published.conversion import by_calendar_year, probabilities, single_ages
from pipeline.expected.published.headings import WANTED, YEARS
from pipeline.expected.published.layout import RATE_FIELDS, Layout, find_layout
from pipeline.expected.published.meanings import measure_of, unit_of, year_basis_of
from pipeline.expected.standard import OpenGroup, StandardTable, rate_rows
from pipeline.extracts.fields import wanted_headers
from pipeline.extracts.sources.reader import InputFile, read_file
from pipeline.settings.expected import EVERYONE, UNITS, TableFile

_PLAIN_FIELDS = ("age", "qx", "rate", "duration", "year")


def read_columns(
    choice: TableFile, locate: Callable[[str], Path], is_scale: bool | None
) -> tuple[dict[str, StandardTable], InputFile, str]:
    """The tables by sex, or one for everyone; the file; and words for how it sets the sexes apart."""
    if choice.table:
        raise InputError(f"{choice.path} is not XTbML, so `table` does not apply. Remove it, and choose with `where`.")
    try:
        choice.refuse_unknown_fields((*_PLAIN_FIELDS, *RATE_FIELDS, "sex", *choice.where), choice.path, "where")
    except ValueError as error:
        raise InputError(str(error)) from None
    layout, file = _read(choice, locate, is_scale)
    if not layout.named and any(layout.headings[n].measure == "improvement" for n in layout.rates):
        is_scale = True
    cells, select_index = read_cells(layout, choice)
    chosen = chosen_keys(layout, choice)
    keys = ["age", *(key for key in ("duration", "year") if key in cells.columns and key not in chosen)]
    _refuse_shape(keys, cells, choice, bool(is_scale))
    if "duration" in keys and cells["duration"].min() == 0:
        cells = cells.with_columns(col("duration") + 1)
    measure = None if is_scale else measure_of(layout, choice)
    unit = unit_of(layout, choice, cells.filter(col("per").is_null()), measure)
    per = col("per").fill_null(UNITS[unit])
    # Dividing leaves 1.1 percent a hair away from 0.011.
    cells = cells.with_columns(rate=pl.when(per == 1).then("rate").otherwise((col("rate") / per).round_sig_figs(15)))
    refuse_bad_cells(cells, layout, choice.model_copy(update={"unit": unit}), keys, measure)
    if cells["last_age"].count():
        cells = _without_ranges(cells, layout, choice, keys, measure)
    is_by_birth = "year" in keys and year_basis_of(layout, choice) == "birth"
    year = cells["year"][0] if "year" in chosen and "year" in cells.columns else None
    if "duration" in keys:
        issue_age = col("age") - (select_index == "attained_age") * (col("duration") - 1)
        cells, keys = (
            cells.with_columns(issue_age=issue_age, age=pl.when("is_ultimate").then("age")),
            [*keys, "issue_age"],
        )
    tables = {}
    for (sex,), rows in cells.group_by("sex", maintain_order=True):
        rates = probabilities(
            rate_rows(rows["rate"], **{key: rows[key] for key in keys}), measure or "probability", choice.path
        )
        last = rows.drop_nulls(["open_group", "age"]).head(0 if is_scale else 1)
        tables[sex or EVERYONE] = StandardTable(
            choice.path,
            by_calendar_year(rates) if is_by_birth else rates,
            bool(is_scale),
            choice.age_basis,
            OpenGroup(last["open_group"][0], int(last["age"][0]), measure != "probability") if last.height else None,
            None if year is None else int(year),
            is_by_birth,
            tuple(dict.fromkeys(layout.fields.warnings)),
        )
    return tables, file, _sexes_in_words(layout)


def _read(choice: TableFile, locate: Callable[[str], Path], is_scale: bool | None) -> tuple[Layout, InputFile]:
    """A header or sheet that names the fields takes precedence over one with the words of some other layout."""
    wanted = wanted_headers(choice, (*_PLAIN_FIELDS, *choice.columns, *choice.where)) | {"x", "q", "q(x)"}
    faults = []
    for names in (wanted, wanted | WANTED, wanted | WANTED | YEARS):
        try:
            file = read_file(choice, locate, names)
            return find_layout(file.table, choice, is_scale), file
        except TransientError:
            raise
        except InputError as error:
            faults.append(error)
    raise faults[1]


def _refuse_shape(keys: list[str], cells: pl.DataFrame, choice: TableFile, is_scale: bool) -> None:
    if is_scale and "duration" in keys:
        raise InputError(f"{choice.path}: a scale cannot be by duration. Give its rates by age and calendar year.")
    if len(keys) > 2:
        year = cells["year"].fill_null(0).to_numpy().max(initial=0)
        raise InputError(
            f"{choice.path}: rates can be by age with duration or with year, but not both. Choose one year, as in "
            f"{where_with(choice, year=int(year))}."
        )


def _without_ranges(
    cells: pl.DataFrame, layout: Layout, choice: TableFile, keys: list[str], measure: str | None
) -> pl.DataFrame:
    first = cells.drop_nulls("last_age").row(0, named=True)
    ages = f"{first['age']:.0f} to {first['last_age']}"
    if measure == "force_at_age":
        raise InputError(f'{choice.path}: a force for ages {ages} is at no exact age. Set measure = "force".')
    if measure == "probability" and not choice.age_ranges:
        raise InputError(
            f'{choice.path}: one rate covers ages {ages}. Set age_ranges = "abridged" if it is the probability over '
            'the whole range, or age_ranges = "yearly" if it is the rate for each year of it.'
        )
    is_abridged = measure == "probability" and choice.age_ranges == "abridged"
    cells = single_ages(cells, is_abridged=is_abridged)
    if (twice := cells.filter(pl.len().over("sex", *keys) > 1)).height:
        raise DataCheckError(f"{choice.path}: age {twice['age'][0]} is in two rows' ranges. Remove one of those rows.")
    if measure and (is_abridged or measure != "probability"):
        layout.fields.warnings.append(
            f"{choice.path}: the rate is level through each range, such as {ages}. Where mortality rises it is too "
            "high at a range's first ages and too low at its last, so compare whole ranges."
        )
    return cells


def _sexes_in_words(layout: Layout) -> str:
    headers = {layout.fields.table.headers[n].strip() for n in layout.rates}
    if len(layout.rates) == 2 and len(headers) == 1:
        first, second = map(layout.label, layout.rates)
        return f"2 columns are named '{headers.pop()}', as '{first}' and '{second}' are for the two sexes"
    return "it has rates by sex"
