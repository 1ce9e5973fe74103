"""Segments of policies to spells: the stretches of a unit in which its amount and factors do not change."""

from collections.abc import Sequence
from functools import partial

import polars as pl
from polars import col

from pipeline.core.arrays import is_repeated
from pipeline.core.neighbours import at_next_mark, is_first, is_last, sorted_by
from pipeline.core.statuses import DEATH, IN_FORCE
from pipeline.core.timeline import FOREVER, day_number, exact_age, in_years
from pipeline.exposure.segments import policy_segments
from pipeline.exposure.selection import with_rated_ages
from pipeline.settings.sources import RATING_FIELDS
from pipeline.settings.study import Study

_SIGNIFICANT_DIGITS = 15
_VALUES = ("unit", "cell", "amount", "origin")
_SPELL = ("place", "start", "stop", "ending", *_VALUES)


def observed_segments(windowed: pl.DataFrame, changes: pl.DataFrame) -> pl.DataFrame:
    """Each policy's observed days, and the `place` of the row that gives their values.

    An `ending` is the place of a row whose event counts.
    """
    stop = pl.min_horizontal("stop", "first_stop", "period_stop", "ages_stop")
    # A death at its entry age is given a day, which may run past the oldest age studied.
    is_counted = (col("first_stop") <= col("ages_stop")) | (col("first_event") < col("ages_stop"))
    ends_by_event = is_counted & (col("first_stop") < FOREVER) & (stop == pl.min_horizontal("first_stop", "ages_stop"))
    intervals = windowed.lazy().select(
        *("policy", "place"),
        start=pl.max_horizontal("start", "period_start", "ages_start"),
        stop=stop,
        ending=pl.when(ends_by_event).then("place"),
    )
    return policy_segments(intervals.collect(), changes)


def _ratings_in(frame: pl.DataFrame) -> list[str]:
    return [name for name in RATING_FIELDS if name in frame.columns]


def with_values(segments: pl.DataFrame, cover: pl.DataFrame, *names: str) -> pl.DataFrame:
    """The segments with some columns of the rows that describe them."""
    return segments.hstack(cover.select(names)[segments["place"]])


def cut_by_life(segments: pl.DataFrame, cover: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The segments of lives with one policy; and the others, cut so that a life's all start and stop together.

    Those that do share a `stretch`. Within it, the policy that entered first comes first, and in a tie the one whose
    factors sort first.
    """
    values = (*_VALUES, *_ratings_in(cover))
    opens_policy = segments.select(is_first("policy")).to_series()
    is_shared = pl.Series(is_repeated(cover["life"].gather(segments["place"].filter(opens_policy))))
    is_shared = is_shared.gather(opens_policy.cum_sum() - 1)
    shared = with_values(segments.filter(is_shared).rechunk(), cover, "life", "first_entry", *values)
    shared = sorted_by(shared, "life", "first_entry", "cell")
    # Each time at which one of a life's segments starts or stops opens a stretch.
    ends = pl.concat([shared.select("life", time="start"), shared.select("life", time="stop")])
    ends = sorted_by(ends.with_row_index(), "life", "time").with_columns(opens=is_first("life", "time"))
    times, numbers = ends["time"].filter(ends["opens"]), ends["opens"].cum_sum() - 1
    numbers = numbers.clone().scatter(ends["index"], numbers)
    first, after = numbers[: shared.height], numbers[shared.height :]
    pairs = pl.select(stretch=pl.int_ranges(first, after, dtype=pl.UInt32)).with_row_index().explode("stretch")
    row, stretch = sorted_by(pairs, "stretch")
    cut = shared.select("policy", "place", "ending", *values)[row].with_columns(
        stretch.set_sorted(),
        start=times.gather(stretch),
        stop=times.gather(stretch + 1),
        ending=pl.when(stretch + 1 == after.gather(row)).then("ending"),
    )
    return with_values(segments.filter(~is_shared), cover, *values), cut


def life_spells(alone: pl.DataFrame, cut: pl.DataFrame) -> list[pl.DataFrame]:
    """One row for each life and stretch, with the sum of its policies' amounts and the factors of the first.

    Its rating and flat extra are its policies' means by amount, which give the same expected claims as theirs.
    """
    ratings = _ratings_in(cut)
    merged = cut.group_by("stretch", maintain_order=True).agg(
        col("ending").max(), col("origin").min(), "amount", *map(_mean_by_amount, ratings)
    )
    first = cut.select("unit", "place", "start", "stop", "cell").filter(cut.select(is_first("stretch")).to_series())
    merged = merged.with_columns(first, amount=_total(col("amount")))
    return [frame.select(*_SPELL, *ratings) for frame in (alone, merged)]


def _mean_by_amount(name: str) -> pl.Expr:
    """Rounded, so that the order of addition does not show. With no amounts, each policy counts the same."""
    total = col("amount").sum()
    mean = pl.when(total > 0).then((col(name) * col("amount")).sum() / total).otherwise(col(name).mean())
    return pl.when(col(name).n_unique() == 1).then(col(name).first()).otherwise(mean.round(9)).alias(name)


def policy_spells(
    segments: pl.DataFrame, cover: pl.DataFrame, decrements: Sequence[str], study: Study
) -> list[pl.DataFrame]:
    """Spells by policy. For variances of deaths, they have the `life_policies` then in force, and the `life_amount`."""
    if DEATH not in decrements:
        return [with_values(segments, cover, *_VALUES).select(_SPELL)]
    alone, cut = cut_by_life(segments, cover)
    capped = col("amount").clip(0, study.amount_cap)
    totals = cut.group_by("stretch").agg(life_policies=pl.len().cast(pl.Int64), life_amount=capped)
    cut = cut.join(totals.with_columns(life_amount=_total(col("life_amount"))), on="stretch")
    alone = alone.select(*_SPELL, *_ratings_in(alone), life_policies=pl.lit(1, pl.Int64), life_amount=capped)
    return [alone, sorted_by(cut.select(alone.columns), "unit", "start")]


def _total(amounts: pl.Expr) -> pl.Expr:
    """The sum of a list as decimals would give it, so that 0.1 and 0.2 make the same amount as 0.3."""
    total = amounts.list.sum()
    digits = total.clip(1e-8).log10().floor() + 1
    scale = pl.lit(10.0).pow((_SIGNIFICANT_DIGITS - digits).clip(0))
    return pl.when(amounts.list.len() == 1).then(amounts.list.first()).otherwise((total * scale).round() / scale)


def finish_spells(frames: list[pl.DataFrame], cover: pl.DataFrame, study: Study) -> pl.DataFrame:
    """Spells as times [start, stop) and as ages (entry_age, exit_age], by life, unit and time.

    A unit's rows must already be together and in order, in one of the frames. Only a death has a `cause`.
    """
    if cover["amount"].has_nulls():
        frames = [frame.with_columns(col("^(life_)?amount$") * None) for frame in frames]
    spells = with_values(pl.concat(map(_joined_up, frames), rechunk=True), cover, "life_id")
    spells = with_values(sorted_by(spells, "life_id", "unit"), cover, "dated", "birth", "by_issue_age")
    if "reported_to" in cover.columns:
        spells = with_values(spells, cover, "reported_to")
    age = partial(exact_age, col("birth")) if cover["dated"].all() else age_at
    spells = with_rated_ages(spells, cover).with_columns(
        cover["cause"].gather(spells["ending"]),
        died=col("ending").is_not_null(),
        entry_age=age(col("start")),
        exit_age=age(col("stop")),
    )
    return _with_in_force(spells.drop("place", "ending"), cover, study)


def _with_in_force(spells: pl.DataFrame, cover: pl.DataFrame, study: Study) -> pl.DataFrame:
    """Mark the spells that run through the study's last day or, with ages, end with a row that is in force."""
    after_last_day = day_number(study.end) + 1 if study.end else FOREVER
    runs_on = col("dated") & (col("stop") == after_last_day)
    if not cover["dated"].all():
        open_ends = cover.filter(~col("dated"), status=IN_FORCE).select(pl.struct("unit", "stop")).to_series()
        runs_on |= ~col("dated") & pl.struct("unit", "stop").is_in(open_ends.implode())
    return spells.with_columns(in_force=is_last("unit") & ~col("died") & runs_on)


def _joined_up(spells: pl.DataFrame) -> pl.DataFrame:
    """Rows that follow on with nothing changed, as one."""
    values = [name for name in spells.columns if name not in ("place", "start", "stop", "ending")]
    follows_on = ~is_first(*values) & (col("start") == col("stop").shift()) & col("ending").shift().is_null()
    closes = ~col("follows_on").shift(-1, fill_value=False)
    marked = spells.with_columns(follows_on=follows_on)
    if not marked["follows_on"].any():
        return spells
    marked = marked.with_columns(stop=at_next_mark(col("stop"), closes), ending=at_next_mark(col("ending"), closes))
    return marked.filter(~col("follows_on")).drop("follows_on")


def with_entry_day(spells: pl.DataFrame, study: Study) -> pl.DataFrame:
    """Add the days from the study's start to each dated spell's. A study with no start gets no such column."""
    if study.start is None:
        return spells
    return spells.with_columns(entry_day=pl.when("dated").then(col("start") - day_number(study.start)))


def age_at(time: pl.Expr) -> pl.Expr:
    """Exact age in years, on either timeline."""
    day = pl.when("dated").then(time)
    return pl.coalesce(exact_age(col("birth"), day), in_years(time))


def duration_at(time: pl.Expr) -> pl.Expr:
    """Exact years since the spell's origin, on either timeline."""
    origin, day = (pl.when("dated").then(value) for value in (col("origin"), time))
    return pl.coalesce(exact_age(origin, day), in_years(time - col("origin")))
