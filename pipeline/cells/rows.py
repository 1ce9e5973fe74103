"""The text of a file of cells to typed rows."""

from collections.abc import Callable
from dataclasses import replace

import polars as pl
from polars import col

from pipeline.cells.layout import Layout
from pipeline.core.errors import InputError
from pipeline.extracts.fields import Fields
from pipeline.extracts.parsing.age_ranges import age_range
from pipeline.extracts.parsing.decoding import decode, without_zero_decimals
from pipeline.extracts.parsing.numbers import parse_numbers
from pipeline.settings.base import fold_code
from pipeline.settings.experience import CellFile

OLDEST, _LONGEST = 150, 100_000
_SAMPLE = 5000
_WHOLE_NUMBERS = {"year": (1000, 9999), "duration": (0, OLDEST), "issue_age": (0, OLDEST), "age_width": (1, OLDEST)}
_KINDS = {"deaths": ("deaths",), "exposure": ("central", "initial"), "expected": ("expected",)}


def chosen_rows(fields: Fields, file: CellFile, *, is_whole: bool = False) -> pl.Series:
    """Whether each row is one that the file's `where` asks for. A malformed row is kept, to be rejected.

    If the fields have the counts of the whole file, a value that no row has is an error.
    """
    chosen = pl.repeat(True, fields.table.rows.len(), eager=True)
    for name, values in file.where.items():
        found = decode(fields.text(f"where {name}"), {fold_code(value): fold_code(value) for value in values})
        seen = fields.total(f"values of {name}", dict.fromkeys(found.drop_nulls().unique(), 1))
        for value in values if is_whole else ():
            if not seen[fold_code(value)]:
                raise InputError(f"{fields.table.name}: no row has {name} = '{value}'. Write it as the file does.")
        chosen &= found.is_not_null()
    return chosen | fields.table.malformed


def parse_keys(fields: Fields, layout: Layout, file: CellFile, *, in_study: bool) -> pl.DataFrame:
    """Each row's `row`, `malformed` and keys, as `CellInput` has them, and two more columns.

    `age_label` is the text of an age that is not a bare number. `is_pooled` marks a duration such as 26+.
    """
    table = fields.table

    blank = pl.repeat(None, table.rows.len(), dtype=pl.Int64, eager=True)

    def given(key: str) -> pl.Series:
        """Whole numbers if every value is plainly one, and otherwise text."""
        if not layout.has(key):
            return blank
        numbers = (text := fields.text(key)).cast(pl.Int64, strict=False)
        return numbers if numbers.count() == text.count() and not fields.markers(key) else fields.value(key)

    texts = {key: given(key) for key in ("age", *_WHOLE_NUMBERS)}
    is_pooled = (texts["duration"].str.ends_with("+") if texts["duration"].dtype == pl.String else blank > 0).fill_null(
        False
    )
    if is_pooled.any():
        texts["duration"] = texts["duration"].str.strip_chars_end("+ ")
    numbers = {key: _whole(texts[key], *limits) for key, limits in _WHOLE_NUMBERS.items()}
    if fields.total("durations", {"zero": int((numbers["duration"] == 0).sum())})["zero"] and file.first_duration:
        raise InputError(f"{table.name} has durations of 0, and policy years count from 1. Set first_duration = 0.")
    # Outside a study, the ages may be the months or days of a claim.
    age = _whole(texts["age"], 0, OLDEST if in_study else _LONGEST)
    label = texts["age"].cast(pl.String).set(age.is_not_null(), None) if age.has_nulls() else blank.cast(pl.String)
    if label.count():
        age = age.fill_null(_by_value(label, _first_age))
    sex = fields.text("sex") if layout.has("sex") else blank.cast(pl.String)
    # Our own table leaves a year or a sex blank where its study had none.
    may_be_blank = len(layout.exposures) == 2
    rows = pl.DataFrame({"row": table.rows, "malformed": table.malformed, "age": age, "age_label": label, **numbers})
    rows = rows.rechunk().with_columns(
        col("duration") + (1 - file.first_duration),
        sex=decode(sex, file.sex_codes) if layout.has("sex") else sex,
        is_pooled=is_pooled,
        year_given=texts["year"].is_not_null() if may_be_blank else pl.lit(layout.has("year")),
        sex_given=sex.is_not_null() if may_be_blank else pl.lit(layout.has("sex")),
        duration_given=pl.lit(layout.has("duration")),
        issue_age_given=texts["issue_age"].is_not_null(),
    )
    if not layout.has("age"):
        attained = col("issue_age") + col("duration") - 1
        rows = rows.with_columns(age=pl.when(~col("is_pooled"), attained <= OLDEST).then(attained))
    if layout.has("age_width"):
        rows = rows.with_columns(pl.when(col("age_width").is_not_null() | texts["age_width"].is_null()).then("age"))
    return rows


def parse_figures(fields: Fields, layout: Layout, file: CellFile) -> pl.DataFrame:
    """Each figure under its name in the cube, and null if it is unread.

    With them come the three columns that `CellInput` checks, as `least_deaths` and so on.
    """
    figures = pl.DataFrame({name: _numbers(fields, field) for name, field in layout.figures.items()})
    if any(column.has_nulls() for column in figures):
        blanks = {name: fields.value(field).is_null() for name, field in layout.figures.items()}
        # A row with no figure at all is no cell, unless its exposure is in another file.
        is_empty = pl.all_horizontal(*blanks.values()) & bool(layout.exposures)
        figures = figures.select(
            pl.when(is_empty | (pl.lit(blank) & file.blanks_are_zero)).then(0.0).otherwise(name).alias(name)
            for name, blank in blanks.items()
        )

    def least(names: list[str]) -> pl.Expr:
        unread = [col(name).is_null() for name in names if figures[name].has_nulls()]
        smallest = pl.min_horizontal(names) if names else pl.lit(0.0)
        return pl.when(~pl.any_horizontal(unread)).then(smallest) if unread else smallest

    return figures.rechunk().with_columns(
        least([name for name in layout.figures if name.startswith(start)]).alias(f"least_{kind}")
        for kind, start in _KINDS.items()
    )


def _numbers(fields: Fields, field: str) -> pl.Series:
    """As `parse_numbers`. In a long column of plain numbers, the first rows alone speak for its decimal mark."""
    table, text = fields.table, fields.text(field)
    if text.len() > _SAMPLE and not fields.markers(field):
        # Only a point before three digits could separate thousands.
        has_point = text[:_SAMPLE].str.contains(r"\.(\d\d?|\d{4,})$|^0\.").any()
        numbers = text.cast(pl.Float64 if has_point else pl.Int64, strict=False).cast(pl.Float64)
        if numbers.count() == text.count() and numbers.is_finite().all():
            columns = [column[:_SAMPLE] for column in table.columns]
            first = replace(table, columns=columns, rows=table.rows[:_SAMPLE], malformed=table.malformed[:_SAMPLE])
            if parse_numbers(replace(fields, table=first), field, thousands=True).equals(numbers[:_SAMPLE]):
                return numbers
    return parse_numbers(fields, field, thousands=True)


def _whole(text: pl.Series, least: int, most: int) -> pl.Series:
    numbers = text.cast(pl.Int64, strict=False)
    if numbers.null_count() > text.null_count():
        distinct = text.drop_nulls().unique()
        read = without_zero_decimals(distinct).str.replace(r"\.0+$", "").cast(pl.Int64, strict=False)
        numbers = text.replace_strict(distinct, read, default=None, return_dtype=pl.Int64)
    is_outside = ~numbers.is_between(least, most).fill_null(True)
    return numbers.set(is_outside, None) if is_outside.any() else numbers


def _first_age(label: str) -> int | None:
    ages = age_range(label)
    return ages[0] if ages and max(ages[0], ages[1] or 0) <= OLDEST else None


def _by_value(text: pl.Series, read: Callable[[str], int | None]) -> pl.Series:
    values = {value: read(value) for value in text.drop_nulls().unique()}
    return text.replace_strict(values, default=None, return_dtype=pl.Int64)
