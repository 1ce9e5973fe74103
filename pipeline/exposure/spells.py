"""Segments of policies to spells: the stretches of a unit in which its amount and factors do not change."""

import polars as pl
from polars import col

from pipeline.core.arrays import sharing
from pipeline.core.neighbours import at_next_mark, is_first, previous, sorted_by
from pipeline.core.timeline import FOREVER, day_number, exact_age, in_years
from pipeline.exposure.segments import policy_segments
from pipeline.exposure.selection import with_origins, with_rated_ages
from pipeline.settings.study import Study

_SIGNIFICANT_DIGITS = 15
SPELL = ("unit", "place", "start", "stop", "ending", "cell", "amount", "origin")


def observed_segments(cover: pl.DataFrame, windowed: pl.DataFrame, changes: pl.DataFrame) -> pl.DataFrame:
    """Each policy's observed days, with their values. An `ending` is the place of a row whose event counts."""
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
    segments = policy_segments(intervals.collect(), changes)
    values = with_origins(cover).select("unit", "life", "cell", "amount", "included", "origin", "first_entry")
    return segments.hstack(values[segments["place"]])


def cut_by_life(segments: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The segments of lives with one policy; and the others, cut so that a life's all start and stop together.

    Those that do share a `piece`. Within it, the policy that entered first comes first, and in a tie the one whose
    factors sort first.
    """
    holders = segments.select("life", "policy").filter(is_first("policy"))
    has_several = segments["life"].is_in(sharing(holders, ["life"])["life"].implode())
    several = segments.filter(has_several)
    # Each time at which one of a life's segments starts or stops opens a piece.
    ends = pl.concat([several.select("life", time="start"), several.select("life", time="stop")])
    ends = sorted_by(ends.with_row_index(), "life", "time").with_columns(opens=is_first("life", "time"))
    times, numbers = ends.filter("opens"), ends["opens"].cum_sum() - 1
    numbers = numbers.clone().scatter(ends["index"], numbers)
    several = several.with_columns(piece_at_start=numbers[: several.height], piece_at_stop=numbers[several.height :])
    pieces = several.with_columns(piece=pl.int_ranges("piece_at_start", "piece_at_stop")).explode("piece")
    pieces = pieces.with_columns(
        start=times["time"].gather(pieces["piece"]),
        stop=times["time"].gather(pieces["piece"] + 1),
        ending=pl.when(col("piece") + 1 == col("piece_at_stop")).then("ending"),
    )
    return segments.filter(~has_several), pieces.sort("piece", "first_entry", "cell", "policy")


def life_spells(alone: pl.DataFrame, pieces: pl.DataFrame) -> pl.DataFrame:
    """One row for each life and piece, with the sum of its policies' amounts and the factors of the first."""
    merged = pieces.group_by("piece", maintain_order=True).agg(
        col("unit", "place", "start", "stop", "cell").first(), col("ending").max(), col("origin").min(), "amount"
    )
    return pl.concat([alone.select(SPELL), merged.with_columns(amount=_total(col("amount"))).select(SPELL)])


def policy_spells(alone: pl.DataFrame, pieces: pl.DataFrame, amount_cap: float | None) -> pl.DataFrame:
    """One row for each policy and piece, with the `life_policies` then in force and their `life_amount`."""
    capped = col("amount").clip(0, amount_cap)
    totals = pieces.group_by("piece").agg(life_policies=pl.len().cast(pl.Int64), life_amount=capped)
    pieces = pieces.join(totals.with_columns(life_amount=_total(col("life_amount"))), on="piece")
    alone = alone.select(*SPELL, life_policies=pl.lit(1, pl.Int64), life_amount=capped)
    return pl.concat([alone, pieces.select(alone.columns).sort("unit", "start")])


def _total(amounts: pl.Expr) -> pl.Expr:
    """The sum of a list as decimals would give it, so that 0.1 and 0.2 make the same amount as 0.3."""
    total = amounts.list.sum()
    digits = total.clip(1e-8).log10().floor() + 1
    scale = pl.lit(10.0).pow((_SIGNIFICANT_DIGITS - digits).clip(0))
    return pl.when(amounts.list.len() == 1).then(amounts.list.first()).otherwise((total * scale).round() / scale)


def finish_spells(spells: pl.DataFrame, cover: pl.DataFrame) -> pl.DataFrame:
    """Spells as times [start, stop) and as ages (entry_age, exit_age], by life, unit and time.

    A unit's rows must already be together and in order. Only a death has a `cause`.
    """
    if cover["amount"].has_nulls():
        spells = spells.with_columns(col("^(life_)?amount$") * None)
    spells = _joined_up(spells).drop("unit")
    order = (cover["life_id"] * 2**32 + cover["unit"]).gather(spells["place"]).to_frame("key")
    spells = spells[order.select(pl.arg_sort_by("key", maintain_order=True)).to_series()]
    particulars = cover.select("unit", "life_id", "dated", "birth", "by_issue_age")[spells["place"]]
    spells = particulars.hstack(spells.drop("place", "ending")).with_columns(
        died=spells["ending"].is_not_null(), cause=cover["cause"].gather(spells["ending"])
    )
    return with_rated_ages(spells, cover).with_columns(entry_age=age_at(col("start")), exit_age=age_at(col("stop")))


def _joined_up(spells: pl.DataFrame) -> pl.DataFrame:
    """Rows that follow on with nothing changed, as one."""
    values = [name for name in spells.columns if name not in ("place", "start", "stop", "ending")]
    follows_on = col("start").eq_missing(previous(col("stop"), *values)) & col("ending").shift().is_null()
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
