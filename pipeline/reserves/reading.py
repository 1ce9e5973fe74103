"""The step that reads and validates reserves, and accounts for every row."""

from dataclasses import replace

import numpy as np
import polars as pl
from polars import col

from pipeline.core.errors import DataCheckError, InputError
from pipeline.core.wording import count, describe_group
from pipeline.extracts.fields import Fields, match_fields, wanted_headers
from pipeline.extracts.sources.reader import read_file
from pipeline.extracts.text import MISSING_LEVEL
from pipeline.reserves.rows import Kind, Layout, find_layout, parse_reserves
from pipeline.reserves.schemas import RESERVE_GROUPS, RESERVE_ROWS
from pipeline.settings.reserves import RESERVE_FIELDS, Reserves
from pipeline.store.records import Record, ReserveFiles
from pipeline.store.work import Work
from pipeline.tables.rules import without_breaches
from pipeline.validation.rejects import stop_if_too_many
from pipeline.validation.reserve_rules import ClaimInput, ExpectancyInput
from pipeline.validation.schemas import RESERVE_REJECTS


class ReserveContents(Record):
    """The layout of the file, and the rows that were read, selected by `where`, and accepted."""

    layout: Layout
    read: int
    selected: int
    accepted: int


def reserves_of(work: Work) -> Reserves:
    """The run's reserve settings."""
    if work.settings.reserves is None:
        raise InputError(f"{work.configuration.file} has no [reserves]. Add that section.")
    return work.settings.reserves


def layout_of(work: Work) -> Layout:
    """What `read_reserves` found the file to be."""
    return work.get(ReserveContents).layout


def read_reserves(work: Work) -> None:
    """Write `reserve_rows` (the accepted ones), `reserve_groups` and `reserve_rejects`."""
    reserves = reserves_of(work)
    name = reserves.path if reserves.path not in work.settings.sources else f"{reserves.path} (reserves)"
    components = [*reserves.field.x, *reserves.field.y] if reserves.field else []
    kept = [*reserves.by, *reserves.where, *components]
    wanted = wanted_headers(reserves, (*RESERVE_FIELDS, *kept))
    file = read_file(reserves, work.configuration.locate, wanted)
    fields = match_fields(file.table, reserves, RESERVE_FIELDS, kept)
    layout = find_layout(fields, reserves)
    if file.table.rows.is_empty():
        raise DataCheckError(f"{name} has a header but no rows. Export it again.")
    # A malformed row stays in to be rejected, since its values may be in the wrong columns.
    fields = replace(fields, table=file.table.where(fields.matching(reserves.where) | file.table.malformed))

    group = pl.repeat(0, fields.table.rows.len(), dtype=pl.Int64, eager=True)
    if reserves.by:
        labels = pl.DataFrame([fields.levels(column) for column in reserves.by])
        group = labels.to_struct().rank("dense").cast(pl.Int64) - 1
        work.write(RESERVE_GROUPS, labels.unique().sort(pl.all()))
        fields.warnings.extend(_odd_groups(labels, name))
    rows = parse_reserves(fields, reserves, layout, group)
    contract = ExpectancyInput if layout.kind == Kind.TABLE else ClaimInput
    breaches = contract.breaches(rows)
    rejects = breaches.select(
        source=pl.lit(name), row=rows["row"][breaches["position"]], rule="rule", died=pl.lit(None, pl.Boolean)
    )
    stop_if_too_many(work, rejects, rows.height, contract._rules, by_death=False)
    accepted = without_breaches(rows, breaches)
    work.write(RESERVE_REJECTS, rejects)
    work.write(RESERVE_ROWS, accepted.select(*RESERVE_ROWS.columns, *(n for n in RESERVE_ROWS.optional if n in rows)))
    work.put(ReserveFiles(files=[file.record(name, reserves)]))
    work.put(ReserveContents(layout=layout, read=file.table.rows.len(), selected=rows.height, accepted=accepted.height))
    if rejected := rows.height - accepted.height:
        fields.warnings.append(f"{name}: rejected {count(rejected, 'row')}. See the rejects table.")
    if layout.kind != Kind.TABLE:
        fields.warnings.extend(_claim_warnings(fields, rows, accepted, layout, name))
    work.warn("reserve_rows", fields.warnings)


def labelled(work: Work, frame: pl.DataFrame) -> pl.DataFrame:
    """The frame with the `by` columns of its groups."""
    return frame.with_columns(work.read(RESERVE_GROUPS)[frame["group"]]) if reserves_of(work).by else frame


def group_words(work: Work, group: int) -> str:
    """` for line = motor`, or nothing without groups."""
    return describe_group(work.read(RESERVE_GROUPS).row(group, named=True)) if reserves_of(work).by else ""


def _odd_groups(labels: pl.DataFrame, source: str) -> list[str]:
    warnings = []
    if blank := labels.filter(pl.any_horizontal(pl.all() == MISSING_LEVEL)).height:
        warnings.append(
            f"{source}: {count(blank, 'row')} with a blank group, kept apart under {MISSING_LEVEL}. If they come "
            "of merged cells, fill them in."
        )
    alone = labels.filter(labels.is_unique())
    if 0 < alone.height < labels.height:
        warnings.append(
            f"{source}: {count(alone.height, 'group')} with a single row, the first"
            f"{describe_group(alone.row(0, named=True))}. Check for a total line or a mistyped label."
        )
    return warnings


def _claim_warnings(
    fields: Fields, rows: pl.DataFrame, accepted: pl.DataFrame, layout: Layout, source: str
) -> list[str]:
    warnings = []
    for name in ("paid", "reserve"):
        values = accepted[name].fill_null(0).to_numpy()
        if np.count_nonzero(values) > 3 and np.isclose(2 * values.max(), values.sum(), rtol=1e-6):
            row = accepted["row"][int(values.argmax())]
            warnings.append(f"{source}: row {row} has a {name} equal to all the others together. Remove a total line.")
    dates = rows.select("group", date=fields.value("valuation_date")).drop_nulls()
    if dates.n_unique() > dates["group"].n_unique():
        warnings.append(
            f"{source} has {dates['date'].n_unique()} valuation dates, so a claim may count at each. Choose one "
            "under `where`, or add the column to `by`."
        )
    if layout.kind == Kind.CLOSED_CLAIMS:
        if still_open := accepted.filter("open").height:
            warnings.append(
                f"{source}: left out {count(still_open, 'open claim')}. Long claims are the ones still open, so "
                "hazards from the closed ones alone are too high."
            )
    elif odd := accepted.filter(col("open") != (col("reserve") > 0)).height:
        warnings.append(
            f"{source}: {count(odd, 'claim')} closed with a reserve, or open without one. The status decides: "
            "the first kind is left out, and the second counts as a reserve of zero."
        )
    return warnings
