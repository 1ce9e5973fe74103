"""Exposure in whole policy years, for a decrement other than death.

Lapses gather on anniversaries, so a part of a policy year does not hold its share of that year's lapses. A policy year
is whole if the study would have observed all of it, whether or not the policy left.
"""

from collections import Counter

import polars as pl
from polars import col

from pipeline.core.timeline import FOREVER, TICKS_PER_DAY, TICKS_PER_YEAR, birthday, shared_days, year_of
from pipeline.core.wording import count
from pipeline.exposure.bases import issue_age, rate_age
from pipeline.exposure.cube import build_cube
from pipeline.exposure.schemas import CUBE, WHOLE_YEAR_CUBE, WHOLE_YEAR_SPELLS
from pipeline.exposure.spells import duration_at
from pipeline.exposure.sums import CELL_KEYS, SUBDIVISION_KEYS, keys_of, summed
from pipeline.extracts.records import ExtractContents
from pipeline.histories.calendar import Calendar, Days
from pipeline.lives.schemas import COVER
from pipeline.partitions.partition import Partition
from pipeline.settings.periods import observed_periods
from pipeline.settings.study import Study
from pipeline.store.records import Record
from pipeline.store.work import Work

_HALF_YEAR_DAYS = 182
_MONTH = 0.086
# Exits spread evenly put a sixth within a month of an anniversary.
_GATHERED_SHARE, _LEAST_EXITS = 0.4, 20
_LITTLE_LEFT = 0.5


class WholeYears(Record):
    """It is there if the exposure step has left whole policy years."""

    are_years_of_age: bool
    """Whether ages rise on anniversaries, so that rates by age are rates by policy year."""


def cube_for_ratios(work: Work) -> pl.DataFrame:
    """The cells that are compared with a basis: whole policy years, if the study has them."""
    return work.read(WHOLE_YEAR_CUBE if work.find(WholeYears) else CUBE)


def rates_use_whole_years(work: Work) -> bool:
    """Whether crude and graduated rates by age are taken from whole policy years."""
    return bool((found := work.find(WholeYears)) and found.are_years_of_age)


def ages_rise_on_anniversaries(work: Work) -> bool:
    """Whether the study's years of age are policy years."""
    basis = work.settings.study.age_basis
    return basis == "insuring" or (basis in ("last", "next") and work.get(ExtractContents).has_issue_ages)


def whole_year_spells(partition: Partition, spells: pl.DataFrame) -> pl.DataFrame:
    """A partition's spells, as `in_whole_years` cuts them."""
    return in_whole_years(*_with_systems(partition, spells), partition.settings.study)


def with_observed_periods(partition: Partition, spells: pl.DataFrame) -> pl.DataFrame:
    """A copy of each spell for each period [opens, closes) in which its policy would have been observed."""
    return _with_periods(*_with_systems(partition, spells), partition.settings.study)


def _with_systems(partition: Partition, spells: pl.DataFrame) -> tuple[pl.DataFrame, dict[int, Days]]:
    calendar = Calendar.of(partition.work)
    systems = {file.extract: file.system for file in calendar.files}
    units = partition.read(COVER, ["unit", "extract"]).unique("unit", keep="first")
    spells = spells.join(
        units.select("unit", system=col("extract").replace_strict(systems, return_dtype=pl.Int64)),
        on="unit",
        maintain_order="left",
    )
    return spells, {system: _observed_days(calendar, system) for system in calendar.systems}


def expose_whole_years(partition: Partition, spells: pl.DataFrame, has_amounts: bool) -> Counter[str]:
    """Write a partition's spells and cube in whole policy years, and count what that leaves out."""
    study, whole = partition.settings.study, whole_year_spells(partition, spells)
    ages = {name: col("first_age") + col(name) for name in ("entry_age", "exit_age")}
    partition.write(WHOLE_YEAR_SPELLS, whole.select("cell", "died", **ages))
    partition.write(WHOLE_YEAR_CUBE, whole_year_cube(whole, study, has_amounts=has_amounts))
    years = spells.select(duration_at(col("stop")) - duration_at(col("start"))).to_numpy().sum()
    kept = (whole["exit_age"] - whole["entry_age"]).to_numpy().sum()
    days = {"days": round(years * 365.25), "days_left_out": round((years - kept) * 365.25)}
    exits = {"exits": int(spells["died"].sum()), "exits_left_out": int(spells["died"].sum()) - int(whole["died"].sum())}
    return Counter(days | exits | {"undated": int((~spells["dated"]).sum())})


def _observed_days(calendar: Calendar, system: int) -> Days:
    """The days on which a system's survivors are observed. A policy that left is in fewer files, but gets the same."""
    study, until = calendar.settings.study, calendar.survivors_until(system)
    latest = calendar.systems[system][-1].as_at
    # The exits that end a policy year are then dated on the anniversary, so the files must know of that day too.
    last = latest if study.anniversary_exits == "previous_year" else latest + 1
    known = shared_days(calendar.system_days(system), [(-FOREVER, min(last, FOREVER if until is None else until))])
    return shared_days(known, observed_periods(study))


def _with_periods(spells: pl.DataFrame, observed: dict[int, Days], study: Study) -> pl.DataFrame:
    periods = [(system, True, *period) for system, days in observed.items() for period in days]
    periods += [(system, False, -FOREVER, FOREVER) for system in observed]
    schema = {"system": pl.Int64, "dated": pl.Boolean, "opens": pl.Int64, "closes": pl.Int64}
    spells = spells.with_columns(first_seen=col("start").min().over("unit")).join(
        pl.DataFrame(periods, schema, orient="row"), on=["system", "dated"], maintain_order="left_right"
    )
    oldest = _anniversary(col("birth") * col("dated"), pl.lit(study.max_age)) if study.max_age else FOREVER
    opens, closes = pl.max_horizontal("opens", "first_seen"), pl.min_horizontal("closes", oldest)
    return spells.with_columns(opens=opens, closes=closes)


def in_whole_years(spells: pl.DataFrame, observed: dict[int, Days], study: Study) -> pl.DataFrame:
    """Spells by policy, cut to the policy years that lie wholly within the days observed for their `system`.

    The result's `entry_age` and `exit_age` are years since the origin. `first_age` is the age on the study's basis in
    the middle of the first policy year, and `first_year` is the calendar year in which that ends.
    """
    spells, opens, closes = _with_periods(spells, observed, study), col("opens"), col("closes")
    first, last = (_anniversary(col("origin"), years) for years in (_years(opens).ceil(), _years(closes).floor()))
    stop = pl.when(closes == FOREVER).then("stop").otherwise(pl.min_horizontal("stop", last))
    spells = spells.filter(opens < closes).with_columns(
        start=pl.max_horizontal("start", first), stop=stop, died=col("died") & (stop == col("stop"))
    )
    spells = spells.filter(col("start") < col("stop"))
    middle = col("origin") + _HALF_YEAR_DAYS * pl.when("dated").then(1).otherwise(TICKS_PER_DAY)
    last_day = spells.select(pl.when("dated").then(_anniversary(col("origin"), pl.lit(1)) - 1).otherwise(0))
    return spells.with_columns(
        issue_age=issue_age(study),
        first_age=rate_age(spells, middle, study).floor().cast(pl.Int64),
        first_year=pl.when("dated").then(pl.lit(year_of(last_day.to_series().to_numpy()))),
        entry_age=duration_at(col("start")),
        exit_age=duration_at(col("stop")),
    )


def _years(time: pl.Expr) -> pl.Expr:
    """Years from the origin to a time, or none if that is earlier or never."""
    return duration_at(pl.when(time > col("origin"), time < FOREVER).then(time).otherwise("origin"))


def _anniversary(origin: pl.Expr, years: pl.Expr) -> pl.Expr:
    years = years.cast(pl.Int64)
    return pl.coalesce(birthday(pl.when("dated").then(origin), years), origin + years * TICKS_PER_YEAR)


def whole_year_cube(whole: pl.DataFrame, study: Study, *, has_amounts: bool) -> pl.DataFrame:
    """The cells of those spells. A policy year counts for exactly 1, in one age and one calendar year."""
    if whole.is_empty():
        weights = ("", "_amount", "_amount_squared")[: 3 if has_amounts else 1]
        figures = (name + weight for weight in weights for name in ("deaths", "central_exposure", "initial_exposure"))
        keys = [*CELL_KEYS, *(key for key in SUBDIVISION_KEYS if key in whole.columns)]
        return pl.DataFrame(schema=dict.fromkeys(keys, pl.Int64) | dict.fromkeys(figures, pl.Float64))
    keys = ["cell", "issue_age", "first_age", "first_year"]
    cohorts = whole.select(keys).unique().sort(keys).with_row_index("cohort")
    # Each policy is exposed as a life born at its origin, whose years of age are then its policy years.
    since = pl.when("dated").then(0).otherwise("origin")
    lives = whole.join(cohorts, on=keys, nulls_equal=True, maintain_order="left").with_columns(
        cell="cohort", birth="origin", start=col("start") - since, stop=col("stop") - since
    )
    by_birthday = study.model_copy(update={"age_basis": "last"})
    cube = build_cube(lives, by_birthday, has_amounts=has_amounts, by_policy_year=False)
    cohorts, completed = cohorts[cube["cell"]].cast(pl.Int64), cube["age"]
    cube = cube.with_columns(
        cohorts["cell", "issue_age"],
        year=cohorts["first_year"] + completed,
        age=cohorts["first_age"] + completed,
        duration=completed + 1,
    )
    return summed(cube, keys_of(cube))


def count_gathered_exits(spells: pl.DataFrame) -> Counter[str]:
    """For a study without policy years: its exits, and those within a month of an anniversary."""
    years = spells.filter("died").select(duration_at(col("stop"))).to_series()
    gathered = ((years - years.round()).abs() < _MONTH) & (years > _MONTH)
    return Counter(exits=years.len(), gathered=int(gathered.sum()))


def part_year_warnings(counts: Counter[str], study: Study) -> list[str]:
    """What whole policy years leave out; or, in a study without them, that they are needed."""
    exits, warnings = f"exits by {study.decrement}", []
    if counts["exits"] >= _LEAST_EXITS and (share := counts["gathered"] / counts["exits"]) > _GATHERED_SHARE:
        warnings.append(
            f"{share:.0%} of the {exits} fall within a month of a policy anniversary, so parts of policy years can "
            'distort their rates and ratios. Set policy_years = true and age_basis = "insuring" under [study].'
        )
    if counts["days_left_out"] or counts["exits_left_out"]:
        share = counts["days_left_out"] / max(counts["days"], 1)
        warning = (
            f"Only policy years that lie wholly in the observed period are used for ratios and rates of {exits}. "
            f"That leaves out {counts['exits_left_out']:,} of {count(counts['exits'], 'exit')} and "
            f"{counts['days_left_out'] / 365.25:,.1f} years ({share:.1%} of exposure), which stay in `exposure`."
        )
        advice = (
            f" {'Little' if share < 1 else 'Nothing'} is left. Lengthen the period, or study policy months with a "
            "[policy_months] section."
        )
        warnings.append(warning + advice * (share > _LITTLE_LEFT))
    if counts["undated"]:
        warnings.append(
            "Rows without dates do not say when their observation would have ended, so their last part of a policy "
            f"year is kept. If the {exits} gather on anniversaries, that distorts the rates. Give dates."
        )
    return warnings
