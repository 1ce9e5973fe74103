"""The fields of typed rows, as users' expressions see them."""

import polars as pl
from polars import col

from pipeline.core.statuses import DEATH, IN_FORCE
from pipeline.core.timeline import exact_age, in_years
from pipeline.extracts.text import MISSING_LEVEL
from pipeline.settings.sources import IDENTITY_FIELDS
from pipeline.settings.study import Settings


def field_values() -> dict[str, pl.Expr]:
    """Dates as dates, ages as exact years, and blanks as null."""

    def age_at(time: pl.Expr) -> pl.Expr:
        day = pl.when("dated").then(time)
        since_issue = exact_age(pl.when("dated").then(pl.coalesce("issue", "entry")), day)
        dated = pl.coalesce(exact_age(col("birth"), day), col("issue_age") + since_issue)
        return pl.when("dated").then(dated).otherwise(in_years(time))

    return {
        **{name: col(name) for name in ("policy_id", "status", "sex", "amount", "issue_age", *IDENTITY_FIELDS)},
        "cause": col("cause").replace(MISSING_LEVEL, None),
        "birth_date": col("birth").cast(pl.Date),
        **{f"{time}_date": pl.when("dated").then(time).cast(pl.Date) for time in ("issue", "entry", "exit", "death")},
        "entry_age": age_at(col("entry")),
        "exit_age": age_at(pl.coalesce("exit", "death")),
    }


def field_levels(settings: Settings) -> dict[str, list[str]]:
    """Every value that these fields can have."""
    statuses = {DEATH, IN_FORCE, *(status for extract in settings.extracts for status in extract.statuses)}
    return {"sex": ["F", "M"], "status": sorted(statuses), "source": settings.sources}
