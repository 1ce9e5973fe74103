"""The limits of observation, on each life's own timeline."""

import polars as pl
from polars import col

from pipeline.settings.study import Settings, Study
from pipeline.timeline import FOREVER, TICKS_PER_YEAR, birthday, day_number


def observed_periods(study: Study) -> list[tuple[int, int]]:
    """The study's days less those excluded, as intervals [start, stop)."""
    start = day_number(study.start) if study.start else -FOREVER
    stop = day_number(study.end) + 1 if study.end else FOREVER
    periods = []
    for first, last in sorted(study.exclude):
        periods.append((start, min(day_number(first), stop)))
        start = max(start, day_number(last) + 1)
    return [(low, high) for low, high in (*periods, (start, stop)) if low < high] or [(stop, stop)]


def with_window(cover: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """Add the ages studied [ages_start, ages_stop), and the usable days [period_start, period_stop).

    There is a copy of each row for each stretch of the study between excluded periods.
    """
    study = settings.study

    def at_age(age: int | None, unset: int) -> pl.Expr:
        if age is None:
            return pl.lit(unset, pl.Int64)
        return pl.when("dated").then(birthday(col("birth"), age)).otherwise(age * TICKS_PER_YEAR)

    def by_extract(days: list[int]) -> pl.Expr:
        return pl.lit(days[0], pl.Int64) if len(set(days)) == 1 else pl.lit(pl.Series(days)).gather("extract")

    usable_start = by_extract([day_number(e.usable_from) if e.usable_from else -FOREVER for e in settings.extracts])
    usable_stop = by_extract([day_number(e.usable_to) + 1 if e.usable_to else FOREVER for e in settings.extracts])
    cover = cover.with_columns(
        ages_start=at_age(study.min_age, -FOREVER),
        ages_stop=at_age(study.max_age, FOREVER),
        study_stop=pl.when("dated").then(col("last_day") + 1).otherwise(FOREVER),
    )
    return pl.concat(
        (cover.filter("dated") if part else cover).with_columns(
            period_start=pl.when("dated").then(pl.max_horizontal(usable_start, start)).otherwise(-FOREVER),
            period_stop=pl.when("dated").then(pl.min_horizontal(usable_stop, stop)).otherwise(FOREVER),
        )
        for part, (start, stop) in enumerate(observed_periods(study))
    )
