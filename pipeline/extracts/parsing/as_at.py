"""The `as_at` date of each row: from the settings, from its file's name, or from a column."""

import re
from calendar import monthrange
from dataclasses import replace
from datetime import date
from pathlib import PurePath

import polars as pl

from pipeline.core.errors import InputError
from pipeline.core.timeline import day_number
from pipeline.extracts.fields import Fields
from pipeline.extracts.parsing.dates import parse_dates
from pipeline.settings.sources import AS_AT, DATE_FIELDS, NAME_CODES, Extract
from pipeline.settings.study import Study

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


def as_at_days(fields: Fields, extract: Extract, study: Study) -> pl.Expr:
    """Null where the extract has no date, and where a row's cannot be read."""
    if extract.as_at_in_name:
        days = [date_in_name(file.table.name, extract) for file in fields.by_file()]
        return pl.lit(day_number(days[0]), pl.Int64)
    if not extract.has_as_at_column(study.factors):
        return pl.lit(day_number(extract.as_at) if extract.as_at else None, pl.Int64)
    if AS_AT not in fields:
        position = None if AS_AT in study.factors else fields.table.find(AS_AT)
        if position is None:
            raise InputError(
                f'{extract.path}: kind = "{extract.kind}" needs the date of each file. Give as_at; or as_at_in_name, '
                'such as "%Y%m%d" or "%Y"; or name a column under `columns`, as in as_at = "My Column".'
            )
        fields = replace(fields, positions=fields.positions | {AS_AT: position})
    # The other dates help to infer the order of day and month. Their warnings come when they are parsed to be used.
    dates = parse_dates(replace(fields, warnings=[], marked={}), [AS_AT, *DATE_FIELDS], extract.date_format)
    return pl.lit(dates[AS_AT].cast(pl.Int64))


def date_in_name(name: str, extract: Extract) -> date:
    """The one date that `as_at_in_name` finds in a file's name, or failing that in its folders' names."""
    form = extract.as_at_in_name or ""
    pattern = "".join(NAME_CODES.get(token) or re.escape(token) for token in re.split("(%.)", form))
    for text in (PurePath(name).name, name):
        found = {_as_date(match, extract) for match in re.finditer(rf"(?<!\d){pattern}(?!\d)", text, re.IGNORECASE)}
        if days := sorted(day for day in found if day):
            break
    if len(days) != 1:
        raise InputError(
            f'{name}: as_at_in_name = "{form}" finds {"several dates" if days else "no date"} in this name. Write '
            'the date as the name does, with any text beside it, as in "inforce_%Y%m%d"; or rename the file.'
        )
    return days[0]


def _as_date(match: re.Match[str], extract: Extract) -> date | None:
    """A month or a year stands for its last day."""
    parts = match.groupdict()
    month, day = parts.get("m"), parts.get("d")
    if name := parts.get("b"):
        month = _MONTHS.index(name[:3].lower()) + 1 if name[:3].lower() in _MONTHS else 13
    try:
        year = int(parts["Y"])
        if month is None:
            month, day = extract.year_end.split("-")
            day = None if extract.year_end in ("02-28", "02-29") else day
        return date(year, int(month), int(day or monthrange(year, int(month))[1]))
    except ValueError:
        return None
