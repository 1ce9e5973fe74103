"""Screens for damage done in exporting a file: by a spreadsheet, or by a join that repeats rows."""

from collections.abc import Iterator
from functools import partial

import polars as pl
from polars import col

from pipeline.core.arrays import sharing
from pipeline.core.neighbours import previous
from pipeline.core.timeline import FOREVER
from pipeline.core.wording import count, listing
from pipeline.screens.aggregates import Aggregate
from pipeline.screens.rows import ID_FIELDS, Rows
from pipeline.screens.screen import Finding, Summary, rows_in, screen
from pipeline.store.records import ExtractFiles

_SHEET_ROWS = (65_536, 1_048_576)
_MOST_HEADING_LINES = 5
_LEAST_LONG_IDS = 10
_SCIENTIFIC, _LONG, _CUT = range(3)
_OF_ONE_DATE = ("policy_id", "as_at")


def _odd_ids(rows: Rows, field: str) -> pl.DataFrame:
    ids, text = rows.read.select(field, "died"), col(field)
    ids = ids.filter((text.str.len_bytes() > 15) | text.str.contains("+", literal=True))
    # A spreadsheet keeps fifteen digits of a number, and makes the rest zero.
    forms = {_SCIENTIFIC: r"\d[eE]\+\d{1,3}$", _CUT: r"^[1-9]\d{14}0+$", _LONG: r"^[1-9]\d{15,}$"}
    form = pl.coalesce(pl.when(text.str.contains(pattern)).then(form) for form, pattern in forms.items())
    ids = ids.with_columns(value=form.cast(pl.Int64))
    # Only cut ids need telling apart.
    return ids.select("value", "died", people=text.hash() * (col("value") == _CUT))


@screen(
    "Ids treated as numbers lose digits, so different people can share one and their deaths merge. "
    "Export the ids again as text.",
    **{field: Aggregate(partial(_odd_ids, field=field)) for field in ID_FIELDS},
)
def mangled_ids(summary: Summary) -> Iterator[Finding]:
    for field in (field for field in ID_FIELDS if summary[field].height):
        scientific, long, cut = (summary[field].filter(value=form) for form in (_SCIENTIFIC, _LONG, _CUT))
        is_cut = long.is_empty() and cut["people"].sum() >= _LEAST_LONG_IDS
        forms = {"in scientific notation": scientific, "cut to fifteen digits and zeros": cut if is_cut else cut[:0]}
        words = [f"{form} on {count(rows_in(found), 'row')}" for form, found in forms.items() if found.height]
        if words:
            yield Finding.among(pl.concat(forms.values()), field, f"{field} is {' and '.join(words)}.")


def _sheet_filled(rows: int) -> int | None:
    return next((limit for limit in _SHEET_ROWS if 0 <= limit - rows <= _MOST_HEADING_LINES), None)


def _numbered(rows: Rows, spans: list[tuple[int, int]]) -> pl.DataFrame:
    within = pl.any_horizontal(col("row").is_between(*span, closed="left") for span in spans)
    return rows.read.select(col("died").filter(within))


@screen("The rest may have been cut off. Export the file again without passing it through Excel.")
def row_limit(summary: Summary) -> Iterator[Finding]:
    files = summary.work.files(ExtractFiles)[summary.number].parts
    stops = [*(file.first_row for file in files[1:]), FOREVER]
    if full := [(file, stop) for file, stop in zip(files, stops, strict=False) if _sheet_filled(file.rows)]:
        spans = [(file.first_row, stop) for file, stop in full]
        found = summary.second_pass(Aggregate(partial(_numbered, spans=spans)), "row")
        names = listing(f"{file.path} ({file.rows:,})" for file, _ in full)
        yield Finding.among(found, "rows", f"The rows of {count(len(full), 'file')} fill an Excel sheet: {names}.")
    elif limit := _sheet_filled(rows := rows_in(summary["read"])):
        yield Finding.among(summary["read"], "rows", f"Its {rows:,} rows fill an Excel sheet, which holds {limit:,}.")


def _repeats(rows: Rows) -> pl.DataFrame:
    # Without an id, different people can have equal rows.
    return rows.read.select(col("died").filter(col("repeat"), col("policy_id").is_not_null()))


@screen(
    "Each counts once, but an export that repeats rows may also lose some. Check its joins and its control totals.",
    repeats=Aggregate(_repeats),
)
def repeated_rows(summary: Summary) -> Iterator[Finding]:
    if rows := rows_in(summary["repeats"]):
        yield Finding.among(summary["repeats"], "rows", f"It has {count(rows, 'exact repeat')} of other rows.")


def _shared_ids(rows: Rows) -> pl.DataFrame:
    """The different rows of each policy id that has several of one date. They all lie in one partition."""
    read = rows.read.select("policy_id", "as_at", "entry", "died", "exit", "death", "shares_id", "repeat")
    shared = sharing(read.filter("shares_id", ~col("repeat"), col("policy_id").is_not_null()), _OF_ONE_DATE)
    shared = shared.filter(pl.struct(_OF_ONE_DATE).is_duplicated())
    shared = shared.with_columns(stop=pl.min_horizontal("exit", "death", FOREVER)).sort(*_OF_ONE_DATE, "entry", "stop")
    # In order of entry, if any two stretches of a policy overlap then two neighbours do.
    overlaps = (col("entry") < previous(col("stop"), *_OF_ONE_DATE)).fill_null(False)
    overlapping = overlaps & pl.when(overlaps).then("policy_id").is_first_distinct()
    return shared.select("died", ids=col("policy_id").is_first_distinct(), overlapping=overlapping)


@screen(
    "Rows with one id are taken as one policy. If they are different policies, give each an id of its own.",
    shared_ids=Aggregate(_shared_ids),
)
def repeated_ids(summary: Summary) -> Iterator[Finding]:
    total = summary["shared_ids"]
    if overlapping := total["overlapping"][0]:
        words = (
            f"It has several different rows for {count(total['ids'][0], 'policy id')}, "
            f"and their cover overlaps for {overlapping:,}."
        )
        yield Finding.among(total, "policy_id", words)
