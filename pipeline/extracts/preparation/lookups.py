"""Look-up files: read and checked once, and joined to each chunk from the work folder."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import polars as pl

from pipeline.core.conditions import DATE, NUMBER
from pipeline.core.errors import InputError
from pipeline.core.wording import count, listing
from pipeline.extracts.fields import Fields, match_fields, wanted_headers
from pipeline.extracts.preparation.conversion import as_tidy_text, read_as
from pipeline.extracts.sources.batches import Spool
from pipeline.extracts.sources.reader import read_file
from pipeline.extracts.text import TextTable, stacked
from pipeline.partitions.sizing import BYTES_PER_ROW, refuse_unless_fits
from pipeline.settings.base import fold_header
from pipeline.settings.preparation import Lookup, added_columns
from pipeline.settings.sources import DATE_FIELDS, USUAL_SEX_CODES
from pipeline.settings.study import Settings
from pipeline.store.manifest import InputRecord
from pipeline.store.work import Work

_POSTCODE = re.compile(r"post(al)?_?code|(^|_)(zip(_?code|\d)?|pcd[s\d]?)($|_)")
_SEPARATOR = "\x1f"
# What a look-up's columns take while they are checked, against what they take at rest.
_WORKING_COPIES = 6


def read_lookup(work: Work, lookup: Lookup, spool: Spool) -> tuple[pl.DataFrame, InputRecord, list[str]]:
    """Its `LOOKUP` frame; the file's entry in the manifest; and warnings."""
    by_key = lookup.model_copy(update={"columns": lookup.on})
    wanted = wanted_headers(by_key, lookup.on) | wanted_headers(lookup, lookup.columns)
    whole = read_file(lookup, work.configuration.locate, wanted, spool)
    if not whole.heading.sure_of_header:
        # The first line may be a person's, so it is not offered as the columns to choose from.
        raise InputError(
            f"{lookup.path}: no line names any of {listing([*lookup.on.values(), *lookup.columns.values()])}. "
            "Give the file a header line, or write `on` and `columns` with the names that it has."
        )
    keys, values = (match_fields(whole.heading, source, (), source.columns) for source in (by_key, lookup))
    used = {*keys.positions.values(), *values.positions.values()}
    tables: list[TextTable] = []
    counts, size = [], 0.0
    for file in whole.files:
        counts.append(0)
        for batch in file.tables():
            # A directory of postcodes has millions of rows and dozens of columns, so only those in use are held.
            columns = [column if place in used else column.clear() for place, column in enumerate(batch.columns)]
            tables.append(replace(batch, columns=columns, rows=batch.rows + file.rows_before))
            counts[-1] += batch.rows.len()
            size += _WORKING_COPIES * sum(column.estimated_size() for column in columns)
            refuse_unless_fits(work, size / BYTES_PER_ROW, f"{lookup.path} is held whole", "Leave out unused rows")
    table = stacked(whole.heading, tables)
    table = replace(table, columns=[c if n in used else table.columns[min(used)] for n, c in enumerate(table.columns)])
    keys, values = replace(keys, table=table), replace(values, table=table)
    frame = pl.DataFrame([_checked_keys(keys, lookup, work.settings), *_columns(values, lookup, work.settings)])
    return frame.drop_nulls("key"), whole.record(lookup.path, lookup, counts), keys.warnings + values.warnings


def _checked_keys(fields: Fields, lookup: Lookup, settings: Settings) -> pl.Series:
    table = fields.table
    if table.rows.is_empty():
        raise InputError(f"{lookup.path} has a header but no rows. Export it again, or remove the look-up.")
    if table.malformed.any():
        raise InputError(
            f"{lookup.path} row {listing(table.rows.filter(table.malformed))}: the number of fields differs from the "
            "header's. Quote any value that holds the delimiter."
        )
    keys = join_keys([_key_column(fields, name) for name in lookup.on], lookup, settings)
    is_repeated = keys.is_duplicated() & keys.is_not_null()
    if is_repeated.any():
        repeated = pl.DataFrame({"key": keys, "row": table.rows}).filter(is_repeated)
        rows = repeated.filter(key=repeated["key"][0])["row"]
        is_folded = any(_is_postcode(name, lookup, settings) for name in lookup.on)
        raise InputError(
            f"{lookup.path}: rows {listing(rows)} have the same {' and '.join(lookup.on.values())}"
            f"{', case and spacing aside' * is_folded}, so a policy would match twice "
            f"({count(repeated['key'].n_unique(), 'repeated key')} in all). Keep one row for each key, or add a "
            "column to `on`."
        )
    return keys


def _key_column(fields: Fields, name: str) -> pl.Series:
    if fold_header(name) in DATE_FIELDS:
        return read_as(fields, name, DATE).values
    text = fields.text(name)
    if fold_header(name) == "sex":
        return text.str.to_lowercase().replace_strict(USUAL_SEX_CODES, default=text)
    return text


def _columns(fields: Fields, lookup: Lookup, settings: Settings) -> Iterator[pl.Series]:
    read = set(map(fold_header, settings.names_read))
    for number, name in enumerate(lookup.columns):
        text = fields.text(name)
        yield text.set(text.is_in(fields.markers(name)).fill_null(False), None).alias(str(number))
        if fold_header(name) in read:
            for kind in (NUMBER, DATE):
                try:
                    converted = read_as(replace(fields, warnings=[]), name, kind)
                    yield converted.values.alias(f"{number} {kind}")
                    yield converted.unread.alias(f"{number} no {kind}")
                except InputError as error:
                    fault = pl.Enum([str(error)])
                    yield pl.repeat(None, text.len(), dtype=fault, eager=True).alias(f"{number} {kind} fault")


def join_keys(columns: Sequence[pl.Series], lookup: Lookup, settings: Settings) -> pl.Series:
    """The text by which rows match, from the values of `on`. It is null if any is blank."""
    texts: dict[str, pl.Series] = {}
    for name, values in zip(lookup.on, columns, strict=True):
        text = as_tidy_text(values).str.normalize("NFC").str.replace(r"^(\d+)\.0+$", "$1")
        if _is_postcode(name, lookup, settings):
            text = text.str.to_uppercase().str.replace_all(r"[\s-]", "")
        texts[str(len(texts))] = text
    return pl.DataFrame(texts).select(key=pl.concat_str(pl.all(), separator=_SEPARATOR)).to_series()


def _is_postcode(key: str, lookup: Lookup, settings: Settings) -> bool:
    """Whether a key is the postcode, is named like one, or is derived from one."""
    derived = {fold_header(name): read for name, read in added_columns(settings.study.derived, []).items()}
    names = {fold_header(key), fold_header(lookup.on[key])}
    for _ in derived:
        names |= {fold_header(read) for name in names for read in derived.get(name, [])}
    mapped = {fold_header(str(extract.columns.get("postcode", "postcode"))) for extract in settings.extracts}
    return any(name in mapped or _POSTCODE.search(name) for name in names)


def matching_rows(path: Path, keys: pl.Series) -> pl.DataFrame:
    """For each key, the row of a look-up that `read_lookup` gave. Where there is none, `matched` is null."""
    lookup = pl.scan_parquet(path, glob=False, hive_partitioning=False)
    matches = keys.to_frame().lazy().join(lookup.with_columns(matched=True), "key", "left", maintain_order="left")
    return matches.collect()
