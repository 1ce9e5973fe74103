"""A reserves file to typed rows, whichever of the three kinds it is."""

from dataclasses import dataclass
from enum import StrEnum

import polars as pl
from polars import col

from pipeline.core.errors import Faults, InputError
from pipeline.core.timeline import exact_age
from pipeline.extracts.fields import Fields
from pipeline.extracts.parsing.dates import parse_dates
from pipeline.extracts.parsing.decoding import decode
from pipeline.extracts.parsing.numbers import parse_numbers
from pipeline.settings.reserves import CLAIM_FIELDS, TABLE_FIELDS, Reserves


class Kind(StrEnum):
    """What gives the expectancies."""

    TABLE = "table"
    OPEN_CLAIMS = "open_claims"
    CLOSED_CLAIMS = "closed_claims"


@dataclass(frozen=True)
class Layout:
    """The kind of file, and the scale of its knots."""

    kind: Kind
    scale: str


def find_layout(fields: Fields, reserves: Reserves) -> Layout:
    """What the file's fields and the settings make it. Two readings are an error."""
    name, declared = fields.table.name, reserves.columns.keys() | reserves.constants.keys()
    by_claim = reserves.closed_claims or bool(declared.intersection(CLAIM_FIELDS))
    if by_claim and declared.intersection(TABLE_FIELDS):
        raise InputError(f"{name}: its settings describe both claims and an expectancy table. Keep one kind.")
    has_reserve = "reserve" in fields or "incurred" in fields
    if not by_claim and ("expectancy" in fields or not (has_reserve or "paid" in fields)):
        fields.require("expectancy", ", reserve or incurred")
        fields.require("age")
        if reserves.knots or reserves.min_claims or reserves.field or reserves.statuses:
            raise InputError(f"{name} is a table, and knots, min_claims, statuses and field need claims. Remove them.")
        layout = Layout(Kind.TABLE, reserves.scale or "time")
    else:
        if not reserves.closed_claims and not has_reserve:
            fields.require("reserve", " or incurred (for closed claims alone, set closed_claims = true)")
        if {"reserve", "incurred"} <= declared:
            raise InputError(f"{name}: its settings give both reserve and incurred. Keep one.")
        kind = Kind.CLOSED_CLAIMS if reserves.closed_claims else Kind.OPEN_CLAIMS
        layout = Layout(kind, reserves.scale or _scale_of_claims(fields, kind, declared))
    if reserves.force_of_interest and layout.scale == "money":
        raise InputError(f"{name} is on the money scale, which has no time to discount over. Remove force_of_interest.")
    return layout


def _scale_of_claims(fields: Fields, kind: Kind, declared: set[str]) -> str:
    timing = ["annual_payment"] if kind == Kind.OPEN_CLAIMS else ["duration", "closed_date"]
    if not any(name in fields for name in timing):
        return "money"
    paid_is_for_the_reserve = kind == Kind.OPEN_CLAIMS and _uses_incurred(fields, declared)
    if "paid" not in fields or paid_is_for_the_reserve or (declared.intersection(timing) and "paid" not in declared):
        return "time"
    if "paid" in declared and not declared.intersection(timing):
        return "money"
    raise InputError(f'{fields.table.name} has fields for both scales. Set scale = "time" or scale = "money".')


def _uses_incurred(fields: Fields, declared: set[str]) -> bool:
    return "incurred" in declared or ("incurred" in fields and "reserve" not in fields)


def parse_reserves(fields: Fields, reserves: Reserves, layout: Layout, group: pl.Series) -> pl.DataFrame:
    """One row per row, with `start`, `expectancy` and `used`, and what the rules need."""
    rows = fields.table.rows.to_frame("row").with_columns(
        group=group,
        malformed=fields.table.malformed,
        limit=pl.lit(reserves.limit, pl.Float64),
        closed_basis=layout.kind == Kind.CLOSED_CLAIMS,
    )
    if layout.kind != Kind.TABLE:
        return _parse_claims(rows, fields, reserves, layout)
    start, expectancy = (parse_numbers(fields, name, thousands=reserves.scale != "time") for name in TABLE_FIELDS)
    last_positive = pl.when(col("expectancy") > 0).then("start").max().over("group")
    trailing_zero = (col("expectancy") == 0) & (col("start") > last_positive)
    return rows.with_columns(start=start, expectancy=expectancy).with_columns(used=~trailing_zero.fill_null(False))


def _parse_claims(rows: pl.DataFrame, fields: Fields, reserves: Reserves, layout: Layout) -> pl.DataFrame:
    closed_basis, in_time = layout.kind == Kind.CLOSED_CLAIMS, layout.scale == "time"
    uses_incurred = _uses_incurred(fields, set(reserves.columns) | set(reserves.constants))
    has_status, has_reserve = "status" in fields, uses_incurred or "reserve" in fields
    ending = "closed_date" if closed_basis else "valuation_date"
    by_dates = in_time and (
        "duration" not in fields or ("duration" not in reserves.columns and ending in reserves.columns)
    )
    needed = {
        "paid": uses_incurred or not in_time,
        "annual_payment": in_time and not closed_basis,
        "status": bool(reserves.statuses),
    }
    faults = Faults()
    for name in (name for name, is_needed in needed.items() if is_needed):
        with faults.noted():
            fields.require(name)
    faults.raise_all()
    days = {"incident_date": pl.lit(None, pl.Int64), ending: pl.lit(None, pl.Int64)}
    if by_dates:
        fields.require("incident_date", " or duration")
        fields.require(ending, ". A constant will do")
        days = {
            n: pl.lit(day).cast(pl.Int64) for n, day in parse_dates(fields, list(days), reserves.date_format).items()
        }

    def number(name: str, is_read: bool = True) -> pl.Expr:
        return (
            pl.lit(parse_numbers(fields, name, thousands=name != "duration")) if is_read else pl.lit(None, pl.Float64)
        )

    def total(names: list[str] | None) -> pl.Expr:
        return pl.sum_horizontal(map(number, names), ignore_nulls=False) if names else pl.lit(None, pl.Float64)

    rows = rows.with_columns(
        paid=number("paid", needed["paid"]),
        annual_payment=number("annual_payment", needed["annual_payment"]),
        given=number("incurred" if uses_incurred else "reserve"),
        status=decode(fields.text("status"), reserves.status_codes),
        first_day=days["incident_date"],
        last_day=days[ending],
        x=total(reserves.field.x if reserves.field else None),
        y=total(reserves.field.y if reserves.field else None),
    )
    difference = col("given") - col("paid")
    # Incurred and paid that differ only by floating-point noise are equal.
    reserve = pl.when(difference.abs() <= 1e-12 * col("paid")).then(0.0).otherwise(difference)
    rows = rows.with_columns(
        reserve=reserve if uses_incurred else "given",
        # A claim is open through the day on which it closes.
        duration=exact_age(col("first_day"), col("last_day") + int(closed_basis))
        if by_dates
        else number("duration", in_time),
    )
    is_open = col("status") == "open" if has_status else col("reserve") != 0 if has_reserve else pl.lit(False)
    if closed_basis and ending in fields and not has_status and not has_reserve:
        is_open = pl.lit(fields.value(ending).is_null())
    rows = rows.with_columns(open=is_open.fill_null(not closed_basis)).with_columns(used=col("open") != closed_basis)
    used = col("used")
    return rows.with_columns(
        start="duration" if in_time else "paid",
        expectancy=col("reserve") / col("annual_payment") if in_time else "reserve",
        unknown_status=col("status").is_null() & has_status,
        needs_reserve=used & (not closed_basis) | (has_reserve and not has_status),
        needs_paid=used & needed["paid"],
        needs_annual_payment=used & needed["annual_payment"],
        needs_dates=used & by_dates,
        needs_duration=used & (in_time and not by_dates),
        needs_components=~col("open") & (reserves.field is not None),
    )
