"""A layout's cells as one row for each rate, and the faults that make them no table."""

from dataclasses import replace

import polars as pl
from polars import col

from pipeline.core.errors import DataCheckError, InputError
from pipeline.core.wording import count, listing
from pipeline.expected.published.advice import setting, where_with
from pipeline.expected.published.headings import read_heading
from pipeline.expected.published.layout import KEY_FIELDS, Layout
from pipeline.expected.published.meanings import stated_unit, unit_advice
from pipeline.expected.published.select import select_columns
from pipeline.extracts.fields import Fields
from pipeline.extracts.parsing.age_ranges import parse_age_ranges
from pipeline.extracts.parsing.numbers import parse_numbers
from pipeline.settings.base import fold_header
from pipeline.settings.expected import UNITS, TableFile
from pipeline.tables.rules import WRONG_FIELD_COUNT, Rule, broken_rules

_RANGES = {"age": (0, 200), "duration": (1, 200), "year": (1000, 9999)}
_BOTH_SEXES = r"(?i)^(total|both( sexes)?|all|persons|unisex|t|u)$"
_NO_RATE = r"^([-\u2013\u2014]+|\.{2,}|…)$"


def _with_column(fields: Fields, name: str, text: pl.Series) -> Fields:
    """The fields with other text for one of them."""
    columns, place = list(fields.table.columns), fields.positions.get(name)
    if place is None:
        return fields
    columns[place] = text
    return replace(fields, table=replace(fields.table, columns=columns))


def _at(fields: Fields, name: str, place: int | None) -> Fields:
    return fields if place is None else replace(fields, positions={**fields.positions, name: place})


def _ages(fields: Fields, place: int | None) -> pl.DataFrame:
    """`age`, `last_age` where a range has several, and the label of an open group."""
    fields = _at(fields, "age", place)
    labels = fields.value("age")
    # A scale's first row may stand for all younger ages too, and a select age is written in brackets.
    text = labels.str.replace(r"^(?:(?:≤|<=) ?(\d+)|(\d+) (?:and|or) (?:under|younger)|\[(\d+)\])$", "$1$2$3")
    numbers = parse_numbers(_with_column(fields, "age", text), "age", thousands=False)
    return parse_age_ranges(text).select(
        age=pl.coalesce("first_age", numbers).cast(pl.Float64),
        last_age=pl.when(col("last_age") > col("first_age")).then("last_age"),
        open_group=pl.when("is_open").then(labels),
    )


def _rates(fields: Fields, name: str, place: int | None, thousands: bool) -> pl.DataFrame:
    """`rate`, and `per` where it carries its own sign."""
    fields = _at(fields, name, place)
    text = fields.value(name).str.normalize("NFKC")
    signs = text.str.extract("([%‰])$").replace_strict({"%": 100, "‰": 1000}, default=None, return_dtype=pl.Int64)
    bare = text.str.replace(r"\s*[%‰]$", "").str.replace("^\u2212", "-").str.replace(r"^\((.*?)%?\)$", "-$1")
    signs = signs.set(text.str.ends_with("%)").fill_null(False), 100)
    bare = bare.str.replace(r"^1,000\.", "1000.")
    rates = parse_numbers(_with_column(fields, name, bare), name, thousands=thousands)
    return pl.DataFrame({"rate": rates, "per": signs, "is_blank": text.str.contains(_NO_RATE).fill_null(True)})


def _sexes(text: pl.Series) -> pl.Series:
    return text.replace_strict(
        {cell: read_heading(cell).sex for cell in text.drop_nulls().unique()}, default=None, return_dtype=pl.String
    )


def read_cells(layout: Layout, choice: TableFile) -> tuple[pl.DataFrame, str]:
    """The chosen rows, and the age by which their select rates are listed. A key that does not apply is absent.

    `place` is a rate's row in the table, and `column` its column. An ultimate rate's `age` is the attained age.
    """
    fields, text = layout.fields, layout.fields.table
    name = layout.named or "rate"
    thousands = UNITS[choice.unit or stated_unit(layout) or "fraction"] > 1000
    places: list[int | None] = [*layout.rates]
    values = {place: _rates(fields, name, place, thousands) for place in places or [None]}
    rows = pl.DataFrame({"row": text.rows, "malformed": text.malformed}).with_row_index("place")
    rows = rows.with_columns(
        *(parse_numbers(fields, key, thousands=False).alias(key) for key in ("year", "duration") if key in fields),
        is_ultimate=fields.value("duration").str.to_lowercase().str.starts_with("ult").fill_null(True),
        is_chosen=_chosen_rows(layout, choice) | text.malformed,
    )
    select = None
    index: str | None = choice.select_index
    if layout.across == "duration":
        select = select_columns(layout, choice, {place: values[place]["rate"] for place in layout.rates})
        index = select.select_index
    ages: dict[int | None, pl.DataFrame] = {}
    frames = []
    for place, rates in values.items():
        heading = read_heading("") if place is None or layout.named else layout.headings[place]
        beside = select.ultimate_ages.get(place or 0) if select else None
        age_place = layout.age_column(place or 0) if beside is None else beside
        if age_place not in ages:
            ages[age_place] = _ages(fields, age_place)
        keys = {"column": pl.lit(place, pl.Int64), "sex": pl.lit(heading.sex, pl.String)}
        if heading.year is not None:
            keys["year"] = pl.lit(heading.year, pl.Float64)
        if layout.across == "age":
            keys["age"] = pl.lit(heading.number, pl.Float64)
            keys["open_group"] = pl.lit(layout.label(place or 0) if heading.is_ultimate else None, pl.String)
        if select:
            keys["duration"] = pl.lit(select.durations.get(place or 0), pl.Float64)
            keys["is_ultimate"] = pl.lit(bool(heading.is_ultimate))
            if heading.is_ultimate and beside is None:
                keys |= {key: col(key) + select.ultimate_shift for key in ("age", "last_age")}
        frames.append(pl.concat([rows, ages[age_place], rates], how="horizontal").with_columns(**keys))
    cells = pl.concat(frames, how="diagonal")
    if "issue_age" in fields and index != "attained_age":
        # Beside a column of issue ages, `age` is the attained age.
        issue_ages = _ages(fields, fields.positions["issue_age"])["age"].gather(cells["place"])
        cells = cells.with_columns(age=pl.when("is_ultimate").then("age").otherwise(issue_ages))
    elif not index and "age" in fields.positions and layout.headings[fields.positions["age"]].role == "attained_age":
        index = None if "age" in choice.columns else "attained_age"
    cells = cells.filter("is_chosen", col("malformed") | ~col("is_blank") | (len(values) == 1))
    return _chosen_cells(_with_sexes(cells, layout, choice), layout, choice), index or "issue_age"


def _field_of(key: str, layout: Layout) -> str:
    """The key of the table that a key of `where` stands for, which may be its column's own heading."""
    positions = layout.fields.positions
    same = (name for name in KEY_FIELDS if key in positions and positions.get(name) == positions[key])
    return next(same, fold_header(key) if fold_header(key) in KEY_FIELDS else key)


def _chosen_rows(layout: Layout, choice: TableFile) -> pl.Series:
    fields, where = layout.fields, {}
    for key, values in choice.where.items():
        if (name := key if key in fields else _field_of(key, layout)) not in fields:
            continue
        where[name] = values
        if name == "sex" and all(sexes := [read_heading(value).sex for value in values]):
            where[name] = fields.text(name).filter(_sexes(fields.text(name)).is_in(sexes)).unique().to_list() or values
    return fields.matching(where) if fields.table.rows.len() else fields.table.malformed


def _with_sexes(cells: pl.DataFrame, layout: Layout, choice: TableFile) -> pl.DataFrame:
    """A column of sexes divides the table only if it holds both, and nothing else but their total."""
    is_chosen = any(_field_of(key, layout) == "sex" for key in choice.where)
    if "sex" in layout.fields and not cells["sex"].count() and not is_chosen:
        text = layout.fields.text("sex").gather(cells["place"])
        sexes, is_total = _sexes(text), text.str.contains(_BOTH_SEXES).fill_null(False)
        if set(sexes.filter(~is_total & ~cells["malformed"])) == {"F", "M"}:
            return cells.with_columns(sex=sexes).filter(~is_total)
    return cells


def _chosen_cells(cells: pl.DataFrame, layout: Layout, choice: TableFile) -> pl.DataFrame:
    """`where` chooses among columns as it does among rows."""
    for key, values in choice.where.items():
        name = _field_of(key, layout)
        if key in layout.fields or name in layout.fields or cells.is_empty():
            continue
        if name not in ("sex", "year") or name not in cells.columns or not cells[name].count():
            raise InputError(f"{choice.path}: no column gives {key}. Remove it from `where`.")
        have = cells[name].drop_nulls().unique().sort()
        have = have if name == "sex" else have.cast(pl.Int64)
        wanted = [getattr(read_heading(value), name) for value in values]
        for value in (value for value, found in zip(values, wanted, strict=True) if found not in have.to_list()):
            raise InputError(f"{choice.path}: no column is for {name} '{value}'. Choose from {listing(have, 12)}.")
        cells = cells.filter(col(name).cast(have.dtype).is_in(wanted))
    return cells


def chosen_keys(layout: Layout, choice: TableFile) -> set[str]:
    """The keys of which `where` takes one value, and which therefore no longer divide the table."""
    return {_field_of(key, layout) for key, values in choice.where.items() if len(values) == 1}


def refuse_bad_cells(
    cells: pl.DataFrame, layout: Layout, choice: TableFile, keys: list[str], measure: str | None
) -> None:
    """A table with a hole would give wrong expected deaths, so no row may be rejected."""

    def not_whole(name: str) -> Rule:
        low, high = _RANGES[name]
        advice = f"The {name} is not a whole number from {low} to {high}"
        advice += {"age": ", or a range such as 0-1 or 85+.", "duration": ", or the word ultimate.", "year": "."}[name]
        if name == "year" and "year" in layout.fields:
            labels = layout.fields.text("year").gather(cells["place"]).drop_nulls()
            if labels.len() and labels.str.contains(r"^\d{4}\D+\d+$").all():
                advice += f" Choose one period, as in {where_with(choice, year=labels[-1])}."
        is_whole = (col(name).is_between(low, high) & (col(name) % 1 == 0)).fill_null(False)
        return Rule(f"bad_{name}", ~is_whole & (~col("is_ultimate") | (name != "duration")), advice)

    low, high = (-1, 1) if measure is None else (0, 1 if measure == "probability" else float("inf"))
    largest = cells["rate"].fill_null(0).to_numpy().max(initial=0)
    advice = f"The rate is blank, or not a number from {low}{' to 1' if high == 1 else ' up'}."
    faulty = cells.filter(~col("rate").is_between(low, high).fill_null(False))["column"].unique().sort()
    if 0 < faulty.len() < len(layout.rates):
        advice += f" See the {'column' if faulty.len() == 1 else 'columns'} {listing(map(layout.label, faulty), 4)}."
    if largest > high:
        advice += " Survivors are not read. " + unit_advice(largest * UNITS[choice.unit or "fraction"])
        advice += ' If they are central rates, set measure = "central_rate".' * bool(measure and largest < 10)
    if measure and (cells["rate"] < 0).any():
        advice += " An improvement scale goes under `improvement`, or in Python takes `is_scale=True`."
    repeated = (pl.len().over("sex", *keys) > 1) & col("age").is_not_null()
    has_repeats = cells.select(repeated.any()).item()
    rules = [
        WRONG_FIELD_COUNT,
        *map(not_whole, keys),
        Rule("not_a_rate", ~col("rate").is_between(low, high).fill_null(False), advice),
        Rule("repeated", repeated, f"The age has several rates. {_telling_apart(cells, layout, choice, keys)}")
        if has_repeats
        else None,
    ]
    broken = broken_rules(cells, list(filter(None, rules)))
    # Rows whose years cannot be read repeat only for that reason.
    is_unkeyed = any(rule.name == "bad_year" for rule, _ in broken)
    faults = [
        f"  {rule.advice} {count(rows.len(), 'row')}: {listing(rows, 5)}"
        for rule, found in broken
        if (rows := cells["row"][found].unique().sort()).len() and not (is_unkeyed and rule.name == "repeated")
    ]
    ages = cells.select("age", last=pl.coalesce("last_age", "age")).unique().sort("age")
    if not faults and ages.height > 2 and (ages["age"] - ages["last"].shift() > 1).sum() * 2 > ages.height:
        faults.append(
            "  The ages are not single years. If each stands for a range, write it as one, such as 60-64. Otherwise "
            "interpolate the table first."
        )
    if faults or cells.is_empty():
        raise DataCheckError(
            "\n".join([f"{choice.path} cannot be used as a table of rates.", *(faults or ["  It has no rows."])])
        )


def _telling_apart(cells: pl.DataFrame, layout: Layout, choice: TableFile, keys: list[str]) -> str:
    """The setting that takes one of the tables in a file, if any does."""
    if cells.select(pl.struct("place", "sex", *keys).is_duplicated().any()).item():
        names = list(map(layout.label, layout.rates))
        if layout.across:
            return f"Several columns have the same {layout.across}. Keep one table, or choose it with `range`."
        naming = setting("columns", {**choice.columns, "qx": names[0]})
        return f"Choose one of the columns {listing(names)}, as in {naming}."
    text, found, where = layout.fields.table, cells.select("sex", *keys), {}
    others = {
        n: column.gather(cells["place"])
        for n, column in enumerate(text.columns)
        if n not in layout.rates and text.headers[n].strip()
    }
    for place in sorted(others, key=lambda n: others[n].n_unique()):
        labels = others[place]
        wider = found.with_columns(labels.alias(str(place)))
        if wider.n_unique() > found.n_unique() and labels[0] and not labels.str.contains(r"^\d*[.,]\d*[1-9]").any():
            found, where[layout.label(place)] = wider, labels[0]
    if found.is_duplicated().any():
        return "Remove the repeated rows, or give each table a file or a `range` of its own."
    return f"Choose one table, as in {where_with(choice, **where)}."
