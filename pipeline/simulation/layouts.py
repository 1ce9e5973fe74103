"""One scheme's history, in each of the layouts in which offices keep theirs."""

from pathlib import Path
from typing import Literal

import polars as pl
from polars import col

from pipeline.simulation.calendar_years import in_force_at, left_between, new_year, year_end
from pipeline.simulation.folders import Files, write_folder
from pipeline.simulation.scheme import Scheme, marital_on, simulate_scheme

Layout = Literal["lists", "period", "stretches"]

_MEMBER = ("policy_id", "sex", col("birth").cast(pl.Date).alias("birth_date"))
_ENTRY = col("entry").cast(pl.Date).alias("entry_date")
_EXIT = col("exit").cast(pl.Date).alias("exit_date")

_STUDY = """\
# A simulated pension scheme. Neither the pension nor marital status affects mortality.
name = "scheme"

[study]
start = {first}-01-01
end = {last}-12-31
factors = ["marital"]
"""
_EXTRACTS = {
    "lists": """
[[extracts]]
path = "inforce_*.csv"
kind = "in_force"
system = "pensions"
as_at_in_name = "%Y"

[[extracts]]
path = "exits.csv"
kind = "exits"
system = "pensions"
as_at = {last}-12-31
statuses = {{ lapse = ["lapse"] }}
""",
    "period": """
[[extracts]]
path = "members_*.csv"
kind = "period"
system = "pensions"
as_at_in_name = "%Y"
statuses = {{ lapse = ["lapse"] }}
""",
    "stretches": """
[[extracts]]
path = "stretches.csv"
as_at = {last}-12-31
statuses = {{ lapse = ["lapse"] }}
""",
}


def write_scheme(scheme: Scheme, layout: Layout, folder: Path, *, every: int = 1) -> Path:
    """Simulate a scheme into a new folder, with `every` years between its files, and return its settings file."""
    settings = (_STUDY + _EXTRACTS[layout]).format(first=scheme.first_year, last=scheme.last_year)
    return write_folder(folder, _files(scheme, layout, every), settings)


def _files(scheme: Scheme, layout: Layout, every: int) -> Files:
    members = simulate_scheme(scheme)
    years = [*range(scheme.first_year - 1, scheme.last_year, every), scheme.last_year]
    if layout == "stretches":
        yield "stretches.csv", dated_stretches(members, scheme)
    elif layout == "period":
        for before, year in zip([years[0], *years], years, strict=False):
            yield f"members_{year}.csv", period_file(members, scheme, year_end(before), year_end(year))
    else:
        for year in years:
            yield f"inforce_{year}.csv", in_force_list(members, scheme, year_end(year))
        yield "exits.csv", exits_file(members, year_end(scheme.last_year))


def in_force_list(members: pl.DataFrame, scheme: Scheme, as_at: int) -> pl.DataFrame:
    """Those in force at the end of a day, as they are then."""
    return members.filter(in_force_at(as_at)).select(*_MEMBER, _ENTRY, *_values_on(pl.lit(as_at), scheme))


def exits_file(members: pl.DataFrame, as_at: int) -> pl.DataFrame:
    """Every exit up to a day, also of those who came and went between two lists."""
    return members.filter(col("exit") <= as_at).sort("exit", "policy_id").select("policy_id", _EXIT, "status")


def period_file(members: pl.DataFrame, scheme: Scheme, previous: int, as_at: int) -> pl.DataFrame:
    """Those in force at `as_at` as they are then, and those who left since `previous` as they were on leaving."""
    has_left = left_between(previous, as_at)
    return members.filter(in_force_at(as_at) | has_left).select(
        *_MEMBER,
        _ENTRY,
        pl.when(has_left).then(_EXIT).alias("exit_date"),
        pl.when(has_left).then("status").otherwise(pl.lit("in_force")).alias("status"),
        *_values_on(pl.when(has_left).then("exit").otherwise(as_at), scheme),
    )


def dated_stretches(members: pl.DataFrame, scheme: Scheme) -> pl.DataFrame:
    """A row for each stretch of unchanged pension and marital status. All but a member's last are in force."""
    last_covered = (col("exit") - (col("status") == "lapse")).fill_null(year_end(scheme.last_year))
    first_watched = col("known").clip(lower_bound=new_year(scheme.first_year))
    rises = (pl.lit(new_year(year), pl.Int64) for year in range(scheme.first_year + 1, scheme.last_year + 1))
    changes = (
        members.with_columns(start=day).filter(col("start") > first_watched, col("start") <= last_covered)
        for day in (col("widowed"), *rises)
    )
    rows = pl.concat([members.with_columns(start="known"), *changes]).unique(["policy_id", "start"])
    following = pl.when(col("policy_id").shift(-1) == col("policy_id")).then(col("start").shift(-1))
    return rows.sort("policy_id", "start").select(
        *_MEMBER,
        col("start").cast(pl.Date).alias("entry_date"),
        pl.coalesce(following, "exit").cast(pl.Date).alias("exit_date"),
        pl.when(following.is_null()).then("status").otherwise(pl.lit("in_force")).alias("status"),
        *_values_on(pl.max_horizontal("start", first_watched), scheme),
    )


def _values_on(day: pl.Expr, scheme: Scheme) -> tuple[pl.Expr, pl.Expr]:
    return marital_on(day).alias("marital"), scheme.pension_on(day).alias("amount")
