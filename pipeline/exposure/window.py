"""The limits of observation, on each life's timeline."""

from collections.abc import Sequence

import polars as pl
from polars import col

from pipeline.core.timeline import FOREVER, TICKS_PER_YEAR, birthday, shared_days
from pipeline.settings.periods import observed_periods
from pipeline.settings.study import Study


def with_window(cover: pl.DataFrame, study: Study, usable: Sequence[Sequence[Sequence[int]]]) -> pl.DataFrame:
    """Add the ages studied [ages_start, ages_stop), and the usable days [period_start, period_stop).

    `usable` has each extract's intervals of days. There is a copy of each row for each stretch that they share with
    the study, or one with no days if there is none.
    """

    def at_age(age: int | None, unset: int) -> pl.Expr:
        if age is None:
            return pl.lit(unset, pl.Int64)
        return pl.when("dated").then(birthday(col("birth"), age)).otherwise(age * TICKS_PER_YEAR)

    periods = [
        (extract, True, start, stop)
        for extract, days in enumerate(usable)
        for start, stop in shared_days(days, observed_periods(study)) or [(FOREVER, FOREVER)]
    ]
    periods += [(extract, False, -FOREVER, FOREVER) for extract in range(len(usable))]
    schema = {"extract": pl.Int64, "dated": pl.Boolean, "period_start": pl.Int64, "period_stop": pl.Int64}
    table = pl.DataFrame(periods, schema, orient="row")
    cover = cover.with_columns(
        ages_start=at_age(study.min_age, -FOREVER),
        ages_stop=at_age(study.max_age, FOREVER),
        study_stop=pl.when("dated").then(col("last_day") + 1).otherwise(FOREVER),
    )
    if table.height > 2 * len(usable):
        return cover.join(table, on=["extract", "dated"], maintain_order="left_right")
    return cover.hstack(
        table.drop("extract", "dated")[cover["extract"] + len(usable) * (~cover["dated"]).cast(pl.Int64)]
    )
