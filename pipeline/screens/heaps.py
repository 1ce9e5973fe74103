"""Screens for dates that pile up on a few days."""

import calendar
from collections.abc import Iterator

import polars as pl
from polars import col

from pipeline.core.statuses import DEATH
from pipeline.core.timeline import as_date, day_number
from pipeline.core.wording import count, listing
from pipeline.screens.aggregates import Aggregate
from pipeline.screens.markers import DAYS
from pipeline.screens.rows import DEAD_PERSON, PERSON, Rows
from pipeline.screens.screen import BEYOND_CHANCE, Finding, Summary, chance_of_at_least, rows_in, screen
from pipeline.settings.sources import EVERY_FIELD, formats_by_field, lacks_day

_LEAST_ROWS = 10
_LEAST_SHARE = 0.01
_LEAST_RATIO = 3
_MASS_EXIT_SHARE = 0.05

_date = col("day").cast(pl.Date)


def _deaths(rows: Rows) -> pl.DataFrame:
    dead = rows.accepted.select(*PERSON, "death", "died").drop_nulls("death")
    return dead.select("died", people=DEAD_PERSON, value="death")


def _other_exits(rows: Rows) -> pl.DataFrame:
    exits = rows.accepted.select("exit", "died", "status").drop_nulls("exit")
    return exits.filter(col("status") != DEATH).select("died", value="exit")


def _heaps(days: pl.DataFrame, keys: list[str], share: pl.Expr, least_dates: int) -> pl.DataFrame:
    """The values of `keys` with far more than their `share` of the rows."""
    total, squares = int(days["rows"].sum()), int((days["rows"] ** 2).sum())
    groups = days.group_by(keys).agg(col("rows").sum(), squares=(col("rows") ** 2).sum(), dates=pl.len())
    groups = groups.with_columns(expected=share * total).filter(
        col("rows") >= pl.max_horizontal(_LEAST_ROWS, _LEAST_SHARE * total, _LEAST_RATIO * col("expected")),
        col("dates") >= least_dates,
    )
    # One person's rows share a date, so counts vary as if rows came in clumps. The ordinary days give their size.
    others = total - int(groups["rows"].sum())
    clump = (squares - int(groups["squares"].sum())) / others if others else 1
    if others < total / 2:
        clump = min(clump, total / max(days.height, 1))
    chances = [chance_of_at_least(n / clump, mean / clump) for n, mean in groups.select("rows", "expected").rows()]
    return groups.filter(pl.Series(chances, dtype=pl.Float64) < BEYOND_CHANCE).sort(-col("rows"), *keys)


def _heaped(total: pl.DataFrame, time: str, sample: str, least_dates: int) -> Iterator[Finding]:
    """The rows on days of the year, or of the month, that are too common by the total's column `sample`."""
    if rows_in(total) < _LEAST_ROWS:
        return
    days = total.select(day="value", rows=sample).with_columns(month=_date.dt.month(), day_of_month=_date.dt.day())
    # Dates that span less than a year have fewer days to fall on.
    span = min(days.select(col("day").max() - col("day").min() + 1).item(), 365.25)
    keys = ["month", "day_of_month"]
    yearly = _heaps(days, keys, pl.lit(1 / span), least_dates).filter(pl.len().over("day_of_month") < 6)
    monthly = _heaps(days.join(yearly, on=keys, how="anti"), keys[1:], pl.lit(1 / min(span, 30.4)), 3)
    labels = [f"{day} {calendar.month_name[month]}" for month, day in yearly.select(keys).rows()]
    labels += [f"day {day} of a month" for day in monthly["day_of_month"]]
    if labels:
        heaped = pl.concat([days.join(yearly, on=keys, how="semi"), days.join(monthly, on=keys[1:], how="semi")])
        found = total.filter(col("value").is_in(heaped["day"].implode()))
        rows = rows_in(found)
        words = f"{count(rows, f'{time} date')} ({rows / rows_in(total):.1%}) fall on {listing(labels)}."
        yield Finding.among(found, f"{time}_date", words)


def _is_to_the_month(summary: Summary, *fields: str) -> bool:
    """Such dates are all on the 15th, and have a warning of their own."""
    formats = formats_by_field(summary.work.settings.extracts[summary.number].date_format)
    return any(lacks_day(formats.get(field, formats.get(EVERY_FIELD))) for field in fields)


@screen(
    "Such dates usually stand in for unknown ones, which misstates ages and can merge different people. "
    "Ask for the true dates.",
    birth=DAYS["birth"],
)
def heaped_birth_dates(summary: Summary) -> Iterator[Finding]:
    # A heap must cover several years, so that naming its day gives away nobody's birth date.
    if not _is_to_the_month(summary, "birth_date"):
        yield from _heaped(summary["birth"], "birth", "rows", least_dates=3)


@screen(
    "These may be dates of processing or of a transfer, which misplace exposure and can hide deaths. "
    "Ask what happened on them.",
    deaths=Aggregate(_deaths, needs_dates=True),
    other_exits=Aggregate(_other_exits, needs_dates=True),
)
def heaped_exit_dates(summary: Summary) -> Iterator[Finding]:
    study = summary.study
    if not (summary.dated and study.start and study.end) or _is_to_the_month(summary, "exit_date", "death_date"):
        return
    yield from _heaped(summary["deaths"], "death", "people", least_dates=1)

    # Cover is routinely cut at the turn of a year and on the extract's last day.
    if (exits := summary["other_exits"].rename({"value": "day"})).is_empty():
        return
    days = exits.filter(
        col("day") < col("day").max(),
        col("day").is_between(day_number(study.start), day_number(study.end), closed="left"),
        ~_date.dt.strftime("%m-%d").is_in(["12-31", "01-01"]),
    )
    # Exits favour month ends and quarter days, so the yardstick is a busy day.
    busiest = days["rows"].top_k(4)
    usual = _LEAST_RATIO * (min(busiest) if busiest.len() == 4 else 1)
    busy = days.filter(col("rows") >= _MASS_EXIT_SHARE * col("rows").sum()).sort("day").select("day", "rows")
    heaped = [day for day, rows in busy.rows() if chance_of_at_least(rows, usual) < BEYOND_CHANCE]
    if heaped:
        found = exits.filter(col("day").is_in(heaped))
        words = f"{count(rows_in(found), 'exit')} other than by death fall on {listing(map(as_date, heaped))}."
        yield Finding.among(found, "exit_date", words)
