"""Years of age, the days on which they are cut, and the cohorts of spells that pass through the same cells.

A year of age runs from the birthday in its `year` to the next. A day that recurs, such as a birthday, is held as its
`calendar_place`. Spells without dates are treated alike, in ticks, as those of lives born on 1 January of the year 0.
"""

from collections.abc import Mapping

import numpy as np
import polars as pl
from polars import col

from pipeline.core.neighbours import in_runs
from pipeline.core.timeline import LEAP_DAY, TICKS_PER_YEAR, calendar_place, same_day_in
from pipeline.exposure.bases import SHIFTS, fiscal_birth_year, fiscal_place, issue_age
from pipeline.exposure.sums import RATING_KEYS, SUBDIVISION_KEYS
from pipeline.settings.study import Study

Cuts = dict[str, str]
"""For each key of a cell that rises within a year of age, the name of the day on which it does."""

_AGE_CUTS = {"nearest": "half_year", "insuring": "anniversary", "fiscal": "fiscal_date"}


def cuts_of(study: Study, by_policy_year: bool) -> Cuts:
    """Age last or next birthday needs no cut, because it rises as the year of age closes."""
    cuts = {"year": "new_year", "age": _AGE_CUTS.get(study.age_basis), "duration": by_policy_year and "anniversary"}
    return {key: day for key, day in cuts.items() if day}


def in_cohorts(
    spells: pl.DataFrame, study: Study, cuts: Cuts, weights: Mapping[str, pl.Expr]
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Spells that all have dates, or all have ages, in order of `cohort`; and a row for each cohort.

    A spell has its weights, its recurring days, and the `first` and `last` years of age in which it is observed. A
    cohort has the keys that its cell would have had on its birthday in the year 0.
    """
    dated = spells["dated"][0]
    time = pl.Int32 if dated else pl.Int64
    birth_year, birthday = _year_and_place(spells["birth"] if dated else spells["start"] * 0, dated)
    days = {"birthday": birthday}
    keys = {"cell": col("cell"), "age": int(SHIFTS.get(study.age_basis, 0)) - birth_year}
    if "anniversary" in cuts.values():
        origin_year, days["anniversary"] = _year_and_place(spells["origin"], dated)
        policy_years = -origin_year - (days["anniversary"] > birthday)
        if "duration" in cuts:
            keys |= {"duration": policy_years + 1, "issue_age": issue_age(study)}
        if study.age_basis == "insuring":
            keys["age"] = issue_age(study) + policy_years
    if study.age_basis == "fiscal":
        days["fiscal_date"] = pl.lit(fiscal_place(study))
        keys["age"] = -pl.lit(fiscal_birth_year(study, spells["birth"].to_numpy())) - (days["fiscal_date"] > birthday)
    keys |= {key: (col(key[1:]) * parts).round() for key, parts in RATING_KEYS.items() if key[1:] in spells.columns}
    keys |= {key: col(key) for key in SUBDIVISION_KEYS if key in spells.columns}
    cohorts = spells.select(**keys).cast(pl.Int64)
    order, opens = in_runs(cohorts)
    rows = spells.select(
        col("start", "stop").cast(time),
        "died",
        **{name: day.cast(time) for name, day in days.items()},
        first=(birth_year + col("entry_age").floor()).cast(pl.Int16),
        last=(birth_year + col("exit_age").ceil() - 1).cast(pl.Int16),
        **weights,
    )
    rows = rows[order].with_columns(cohort=opens.cum_sum().cast(pl.Int32) - 1)
    return rows, cohorts[order.filter(opens)].with_columns(year=pl.lit(0 if dated else None, pl.Int64))


def _year_and_place(times: pl.Series, dated: bool) -> tuple[pl.Expr, pl.Expr]:
    if not dated:
        return pl.lit(times // TICKS_PER_YEAR), pl.lit(times % TICKS_PER_YEAR)
    year, place = calendar_place(times.to_numpy())
    return pl.lit(year), pl.lit(place)


def calendar_of(rows: pl.DataFrame, dated: bool) -> pl.DataFrame:
    """For each `year` of these spells and one more: when it and the next open, and whether they lack a leap day."""
    first, last = rows.select(col("first").min(), col("last").max()).row(0)
    years = np.arange(first, last + 4)
    opening = same_day_in(years, 0) if dated else years * TICKS_PER_YEAR
    calendar = pl.DataFrame({"year": years.astype(np.int16), "this_opens": opening}).with_columns(
        col("this_opens").cast(rows["start"].dtype), this_is_common=col("this_opens").diff(-1) == -365
    )
    return calendar.with_columns(col("^this_.*$").shift(-1).name.replace("this", "next")).head(-2)


def with_cuts(years_of_age: pl.LazyFrame, cuts: Cuts) -> pl.LazyFrame:
    """For spells beside a row of the calendar: when the year of age `opens` and `closes`, and the days of its cuts."""

    def day_in(year: str, day: str) -> pl.Expr:
        return col(f"{year}_opens") + col(day) - (col(f"{year}_is_common") & (col(day) >= LEAP_DAY))

    def after_birthday(day: str) -> pl.Expr:
        return pl.when(col(day) > col("birthday")).then(day_in("this", day)).otherwise(day_in("next", day))

    days = {"new_year": col("next_opens"), "half_year": (col("opens") + col("closes")) / 2}
    return years_of_age.with_columns(opens=day_in("this", "birthday"), closes=day_in("next", "birthday")).with_columns(
        length=col("closes") - col("opens"), **{day: days.get(day, after_birthday(day)) for day in cuts.values()}
    )
