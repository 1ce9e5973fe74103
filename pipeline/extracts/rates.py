"""A file of grouped rates to typed rows."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import polars as pl

from pipeline.core.arrays import frame_of
from pipeline.core.errors import DataCheckError
from pipeline.extracts.fields import match_fields, wanted_headers
from pipeline.extracts.parsing.numbers import parse_numbers
from pipeline.extracts.sources.reader import read_file
from pipeline.settings.sources import Source
from pipeline.tables.rules import WRONG_FIELD_COUNT


def read_rates(source: Source, factors: Sequence[str], where: Mapping[str, str]) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The numbers that `source.columns` names, with each `row`; and the factors. `where` picks rows by value."""
    required = [*factors, *where]
    table = read_file(source, Path, wanted_headers(source, [*source.columns, *required])).table
    fields = match_fields(table, source, (), required)
    if table.malformed.any():
        raise DataCheckError(f"{source.path} row {table.rows.filter(table.malformed)[0]}: {WRONG_FIELD_COUNT.advice}")
    chosen = fields.matching({name: [value] for name, value in where.items()}) if where else ~table.malformed
    numbers = [parse_numbers(fields, name, thousands=name not in ("age", "q")).alias(name) for name in source.columns]
    labels = frame_of([fields.levels(name) for name in factors], chosen.len())
    return table.rows.to_frame("row").with_columns(numbers).filter(chosen), labels.filter(chosen)
