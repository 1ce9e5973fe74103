"""Screens for damage done in exporting a file: by a spreadsheet, or by a join that repeats rows."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import polars as pl
from polars import col

from pipeline.core.neighbours import previous
from pipeline.core.timeline import FOREVER
from pipeline.core.wording import count, listing
from pipeline.screens.counts import Tally
from pipeline.screens.rows import ID_FIELDS, Rows
from pipeline.screens.screen import Evidence, Finding, Screen, rows_in
from pipeline.store.records import ExtractFiles

_SHEET_ROWS = (65_536, 1_048_576)
_MOST_HEADING_LINES = 5
_LEAST_LONG_IDS = 10
_SCIENTIFIC, _LONG, _CUT = range(3)


def _odd_ids(rows: Rows, field: str) -> pl.DataFrame:
    ids, text = rows.read.select(field, "died"), col(field)
    ids = ids.filter(text.str.contains("+", literal=True) | (text.str.len_bytes() > 15))
    # A spreadsheet keeps fifteen digits of a number, and makes the rest zero.
    forms = {_SCIENTIFIC: r"\d[eE]\+\d{1,3}$", _CUT: r"^[1-9]\d{14}0+$", _LONG: r"^[1-9]\d{15,}$"}
    form = pl.coalesce(
        pl.when(text.str.contains(pattern)).then(pl.lit(form, pl.Int64)) for form, pattern in forms.items()
    )
    ids = ids.with_columns(value=form)
    # Only cut ids need telling apart.
    return ids.select("value", "died", person=text.hash() * (col("value") == _CUT))


def _mangled(evidence: Evidence) -> Iterator[Finding]:
    for field in ID_FIELDS:
        scientific, long, cut = (evidence[field].filter(value=form) for form in (_SCIENTIFIC, _LONG, _CUT))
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


def _row_limit(evidence: Evidence) -> Iterator[Finding]:
    files = evidence.work.files(ExtractFiles)[evidence.number].parts
    stops = [*(file.first_row for file in files[1:]), FOREVER]
    if full := [(file, stop) for file, stop in zip(files, stops, strict=False) if _sheet_filled(file.rows)]:
        found = evidence.look_again(Tally(partial(_numbered, spans=[(f.first_row, stop) for f, stop in full])), "row")
        names = listing(f"{file.path} ({file.rows:,})" for file, _ in full)
        yield Finding.among(found, "rows", f"The rows of {count(len(full), 'file')} fill an Excel sheet: {names}.")
    elif limit := _sheet_filled(rows := rows_in(evidence["read"])):
        yield Finding.among(evidence["read"], "rows", f"Its {rows:,} rows fill an Excel sheet, which holds {limit:,}.")


def _repeats(rows: Rows) -> pl.DataFrame:
    # Without an id, different people can have equal rows.
    return rows.read.select(col("died").filter(col("repeat"), col("policy_id").is_not_null()))


def _repeated_rows(evidence: Evidence) -> Iterator[Finding]:
    if rows := rows_in(evidence["repeats"]):
        yield Finding.among(evidence["repeats"], "rows", f"It has {count(rows, 'exact repeat')} of other rows.")


def _shared_ids(own: Rows) -> pl.DataFrame:
    """The different rows of each policy id that has several of one date. They all lie in one part."""
    rows = own.read.select("policy_id", "as_at", "repeat", "entry", "exit", "death", "died")
    # Sorted hashes find the few candidates much faster than grouping the text does.
    hashes = rows.select("policy_id", "as_at").hash_rows()
    ordered = np.sort(hashes.to_numpy())
    shared = pl.Series(ordered[1:][ordered[1:] == ordered[:-1]])
    rows = rows.filter(hashes.is_in(shared.implode())) if shared.len() else rows.clear()
    rows = rows.filter(~col("repeat"), col("policy_id").is_not_null())
    rows = rows.filter(pl.struct("policy_id", "as_at").is_duplicated())
    rows = rows.with_columns(stop=pl.min_horizontal("exit", "death", FOREVER)).sort(
        "policy_id", "as_at", "entry", "stop"
    )
    # In order of entry, if any two stretches of a policy overlap then two neighbours do.
    overlaps = (col("entry") < previous(col("stop"), "policy_id", "as_at")).fill_null(False)
    overlapping = overlaps & pl.when(overlaps).then("policy_id").is_first_distinct()
    return rows.select("died", ids=col("policy_id").is_first_distinct(), overlapping=overlapping)


def _repeated_ids(evidence: Evidence) -> Iterator[Finding]:
    total = evidence["shared_ids"]
    if overlapping := total["overlapping"][0]:
        words = (
            f"It has several different rows for {count(total['ids'][0], 'policy id')}, "
            f"and their cover overlaps for {overlapping:,}."
        )
        yield Finding.among(total, "policy_id", words)


MANGLED_IDS = Screen(
    "mangled_ids",
    _mangled,
    "Ids treated as numbers lose digits, so different people can share one and their deaths merge. "
    "Export the ids again as text.",
    {field: Tally(partial(_odd_ids, field=field)) for field in ID_FIELDS},
)
ROW_LIMIT = Screen(
    "row_limit", _row_limit, "The rest may have been cut off. Export the file again without passing it through Excel."
)
REPEATED_ROWS = Screen(
    "repeated_rows",
    _repeated_rows,
    "Each counts once, but an export that repeats rows may also lose some. Check its joins and its control totals.",
    {"repeats": Tally(_repeats)},
)
REPEATED_IDS = Screen(
    "repeated_ids",
    _repeated_ids,
    "Rows with one id are taken as one policy. If they are different policies, give each an id of its own.",
    {"shared_ids": Tally(_shared_ids)},
)
