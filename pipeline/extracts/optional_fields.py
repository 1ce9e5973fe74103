"""Ratings, flat extras, claim amounts and the dates on which deaths were reported, for the studies that read them.

A blank rating is 1, and a blank flat extra 0. A number that cannot be read is NaN, for validation to reject.
"""

from dataclasses import replace

import numpy as np
import polars as pl
from polars import col

from pipeline.core.errors import InputError
from pipeline.core.statuses import DEATH
from pipeline.core.wording import count
from pipeline.extracts.fields import Fields
from pipeline.extracts.parsing.dates import parse_dates
from pipeline.extracts.parsing.decoding import decode
from pipeline.extracts.parsing.numbers import parse_numbers
from pipeline.settings.base import fold_code
from pipeline.settings.optional_fields import asked_of, fields_read
from pipeline.settings.sources import DATE_FIELDS, FLAT_EXTRA_UNITS, RATING_FIELDS, RATING_UNITS, Extract
from pipeline.settings.study import Settings

# Beyond these, a file that states no unit is more likely to be in another than in the default.
_LARGEST_PLAIN_RATING, _LARGEST_PLAIN_EXTRA = 20, 0.1
_LEAST_PLAIN_RATING = 0.2
_reports_death = col("status").eq_missing(DEATH) | col("death").is_not_null()


def with_optional_fields(rows: pl.DataFrame, fields: Fields, extract: Extract, settings: Settings) -> pl.DataFrame:
    """Add a column for each such field that any extract gives. Only a death has a claim or a date of report."""
    read, asked = fields_read(settings), asked_of(extract, settings.study)
    if not read:
        if unused := [field for field in asked if field in RATING_FIELDS]:
            fields.warnings.append(
                f"{fields.table.name}: {' and '.join(unused)} would load the rate of death, so a study of "
                f"{settings.study.decrement} takes no account of them."
            )
        return rows
    columns: dict[str, pl.Series | pl.Expr] = {}
    is_exits = extract.kind == "exits"
    if "rating" in read:
        columns["rating"] = pl.lit(1.0) if is_exits else _ratings(fields, extract)
    if "flat_extra" in read:
        columns["flat_extra"] = pl.lit(0.0) if is_exits else _flat_extras(fields, extract)
    if "claim_amount" in read:
        if not is_exits:
            fields.require("amount", ", which claim_amount needs")
        claims = _numbers(fields, "claim_amount") if "claim_amount" in asked else pl.lit(None, pl.Float64)
        columns["claim_amount"] = pl.when(_reports_death).then(claims)
    if "reported_date" in read:
        if not rows["dated"].all():
            raise InputError(f"{extract.path} has ages, and late_reporting needs dates. Remove that setting.")
        columns["reported_date"] = pl.when(_reports_death).then(_reported_days(fields, extract))
    return rows.with_columns(**columns)


def _numbers(fields: Fields, name: str) -> pl.Series:
    fields.require(name)
    numbers = parse_numbers(fields, name, thousands=name == "claim_amount")
    return numbers.set(numbers.is_null() & fields.value(name).is_not_null(), np.nan)


def _ratings(fields: Fields, extract: Extract) -> pl.Series:
    """As multiples of q."""
    if extract.ratings:
        fields.require("rating")
        codes = {"": "1"} | {fold_code(code): repr(multiple) for code, multiple in extract.ratings.items()}
        return decode(fields.value("rating"), codes).cast(pl.Float64).fill_null(np.nan)
    numbers = _numbers(fields, "rating")
    if extract.rating_unit is None:
        known = numbers.drop_nans()
        odd = fields.total("odd ratings", {"rows": int(((known == 0) | (known > _LARGEST_PLAIN_RATING)).sum())})["rows"]
        if odd:
            raise InputError(
                f"{fields.table.name}: rating is 0 or over {_LARGEST_PLAIN_RATING} on {count(odd, 'row')}, so it may "
                'not be a multiple of q. Set rating_unit to "percent" if 150 means 1.5 times, "extra_percent" if 50 '
                'does, "table" if 2 does, or "multiple".'
            )
    standard, per_multiple = RATING_UNITS[extract.rating_unit or "multiple"]
    multiples = (1 + (numbers - standard) / per_multiple).fill_null(1)
    known = multiples.drop_nans()
    kinds = {"small": (known > 0) & (known < _LEAST_PLAIN_RATING), "loaded": known > 1, "part": known % 1 > 0}
    seen = fields.total("kinds of rating", {kind: int(is_so.sum()) for kind, is_so in kinds.items()})
    if seen["small"]:
        fields.warnings.append(
            f"{fields.table.name}: rating leaves under a fifth of q on {count(seen['small'], 'row')}. Check "
            'rating_unit: it is "multiple" if 1.5 means 1.5 times q, and "table" if 2 does.'
        )
    if extract.rating_unit is None and seen["loaded"] and not seen["part"]:
        fields.warnings.append(
            f"{fields.table.name}: every rating is a whole number, and is taken as a multiple of q, but may be a "
            'table\'s number. Set rating_unit to "table" if 2 means 1.5 times q, or to "multiple".'
        )
    return multiples


def _flat_extras(fields: Fields, extract: Extract) -> pl.Series:
    """As yearly probabilities."""
    numbers = _numbers(fields, "flat_extra")
    if extract.flat_extra_unit is None:
        known = numbers.drop_nans()
        seen = {"impossible": int((known >= 1).sum()), "large": int((known > _LARGEST_PLAIN_EXTRA).sum())}
        seen = fields.total("odd flat extras", seen)
        advice = 'Set flat_extra_unit to "per_thousand" if 5 adds 0.005 to q, "percent" if 0.5 does, or "fraction".'
        if seen["impossible"]:
            raise InputError(
                f"{fields.table.name}: flat_extra is 1 or more on {count(seen['impossible'], 'row')}, so it cannot be "
                f"a probability. {advice}"
            )
        if seen["large"]:
            fields.warnings.append(
                f"{fields.table.name}: flat_extra adds over {_LARGEST_PLAIN_EXTRA} to q on "
                f"{count(seen['large'], 'row')}. {advice}"
            )
    return (numbers / FLAT_EXTRA_UNITS[extract.flat_extra_unit or "fraction"]).fill_null(0)


def _reported_days(fields: Fields, extract: Extract) -> pl.Series | pl.Expr:
    """Null where there is no date to be read. The death still counts."""
    if "reported_date" not in fields:
        return pl.lit(None, pl.Int64)
    # The other dates help to infer the order of day and month, and have already given their warnings.
    alone = replace(fields, warnings=[], marked={})
    dates = parse_dates(alone, ["reported_date", *DATE_FIELDS], extract.date_format)
    fields.warnings.extend(warning for warning in alone.warnings if "reported_date" in warning)
    return dates["reported_date"].cast(pl.Int64)
