"""Age bases: which whole age a life is counted at."""

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import Integers
from pipeline.core.timeline import calendar_place, exact_age, same_day_in
from pipeline.exposure.spells import age_at, duration_at
from pipeline.settings.study import Settings, Study

SHIFTS = {"last": 0.0, "nearest": 0.5, "next": 1.0}
"""On these bases, the age is the whole part of exact age plus this."""
OPENING_AGES = {"exact": 0.0, "nearest": 0.0, "last": 0.5, "next": -0.5}
"""In a table on these bases, the mean exact age at which the year of age x starts, less x."""


def opening_age(study: Study, offset: float = 0.0) -> float:
    """The same for the study's years of age, among lives whose spells fall short of exact age by `offset`."""
    if study.age_basis == "insuring":
        return OPENING_AGES[study.resolved_issue_age_basis]
    return offset - SHIFTS.get(study.age_basis, 0.0)


def issue_age_offset(settings: Settings) -> float:
    """What makes exact ages of those in a spell that is `by_issue_age`, which are whole on each anniversary.

    At issue they are the completed years: x for age x last or nearest birthday, and x - 1 for x next birthday.
    A constant issue age of 0 is no one's age. It is how claims are studied by duration.
    """
    is_duration = any(str(extract.constants.get("issue_age")) in ("0", "0.0") for extract in settings.extracts)
    return 0.0 if is_duration or settings.study.resolved_issue_age_basis == "nearest" else 0.5


def with_exact_ages(spells: pl.DataFrame, offset: float) -> pl.DataFrame:
    """The spells with `entry_age` and `exit_age` as laws and survival curves take them."""
    if not offset or not spells["by_issue_age"].any():
        return spells
    return spells.with_columns(col("entry_age", "exit_age") + col("by_issue_age") * offset)


def with_birth_years(spells: pl.DataFrame, offset: float) -> pl.DataFrame:
    """The spells with their `birth_year`, which is 0 without dates.

    With only an issue age, it is the mean over the year of days on which the life could have been born.
    """
    year, place = calendar_place((spells["birth"].fill_null(0) * spells["dated"]).to_numpy())
    notional = pl.lit(place / 366 - offset - 0.5) * col("by_issue_age")
    return spells.with_columns(birth_year=(pl.lit(year) + notional) * col("dated"))


def unrated_issue_age(study: Study) -> pl.Expr:
    """The whole age at a spell's origin."""
    return (age_at(col("origin")) + SHIFTS[study.resolved_issue_age_basis]).floor().cast(pl.Int64)


def issue_age(study: Study) -> pl.Expr:
    """The rated age at a spell's origin, if it has one; otherwise the whole age then."""
    return pl.coalesce("rated_age", unrated_issue_age(study))


def fiscal_place(study: Study) -> int:
    """The `calendar_place` of the day on which everyone ages."""
    return study.fiscal_day.timetuple().tm_yday - 1


def fiscal_birth_year(study: Study, birth: Integers) -> Integers:
    """The year whose fiscal date is nearest each birth; in a tie, the year of birth."""
    years = calendar_place(birth)[0] + np.array([[0], [-1], [1]])
    return np.asarray(np.choose(np.abs(same_day_in(years, fiscal_place(study)) - birth).argmin(axis=0), years))


def rate_age(spells: pl.DataFrame, time: pl.Expr, study: Study) -> pl.Series:
    """A continuous age whose whole part is the age on the study's basis."""
    if study.age_basis == "insuring":
        age = issue_age(study) + duration_at(time)
    elif study.age_basis == "fiscal":
        birth = same_day_in(fiscal_birth_year(study, spells["birth"].to_numpy()), fiscal_place(study))
        age = exact_age(pl.lit(pl.Series(birth)), time).clip(0)
    else:
        age = age_at(time) + SHIFTS[study.age_basis]
    return spells.select(age).to_series()
