"""Rows of cover to spells: the stretches of a life in which its amount and factors do not change."""

from itertools import pairwise

import numpy as np
import polars as pl
from polars import col

from pipeline.arrays import Floats, Integers
from pipeline.exposure.units import earliest
from pipeline.extracts.text import MISSING_LEVEL
from pipeline.timeline import FOREVER, exact_age, in_years

_SIGNIFICANT_DIGITS = 15
_SEGMENTS_PER_ROW = 2


def build_spells(cover: pl.DataFrame) -> pl.DataFrame:
    """Spells from windowed cover, as times [start, stop) and as ages (entry_age, exit_age], by life, unit and time.

    `origin` is the issue or entry that began the unit's unbroken run of policies, within the study or before it.
    Only a death has a `cause`.
    """
    unit = cover["unit"].to_numpy()
    start, stop = cover.select(
        start=pl.max_horizontal("entry", "period_start", "ages_start"),
        stop=pl.min_horizontal("stop", "first_stop", "period_stop", "ages_stop"),
    )
    observed = np.flatnonzero((start < stop).to_numpy())
    observed = observed[np.argsort(unit[observed], kind="stable")]
    times, first, last = _change_points(unit[observed], start.to_numpy()[observed], stop.to_numpy()[observed])
    # A segment runs from one of a unit's change points to the next. Each row covers a run of them.
    lengths = last - first
    batches = (
        _one_to_a_segment(cover, observed[own], first[own], lengths[own]) for own in _batches(unit[observed], lengths)
    )
    segment, row, amount = (np.concatenate(arrays) for arrays in zip(*batches, strict=True))
    cell = cover["cell"].to_numpy()[row]
    opens = np.ones(segment.size + 1, bool)
    opens[1:-1] = (np.diff(segment) > 1) | (cell[1:] != cell[:-1]) | (amount[1:] != amount[:-1])
    heads, tails = np.flatnonzero(opens[:-1]), np.flatnonzero(opens[1:])

    # A death at its entry age is given a day, which may run past the oldest age studied.
    is_counted = (col("first_stop") <= col("ages_stop")) | (col("first_event") < col("ages_stop"))
    death_stop = pl.when(is_counted, col("first_stop") < FOREVER).then(pl.min_horizontal("first_stop", "ages_stop"))
    spells = cover.select(
        *("unit", "life_id", "dated", "birth", "cell"), death_stop=death_stop, origin=earliest(unit, cover["issue"])
    )[row[heads]].with_columns(
        amount=pl.when(not cover["amount"].has_nulls()).then(pl.Series(amount[heads])),
        start=times[segment[heads]],
        stop=times[segment[tails] + 1],
    )
    spells = spells.with_columns(died=col("stop").eq_missing(col("death_stop"))).drop("death_stop")
    if not spells["life_id"].is_sorted():
        spells = spells[np.argsort(spells["life_id"].to_numpy(), kind="stable")]
    spells = _with_fresh_starts(_with_causes(spells, cover), cover)
    return spells.with_columns(entry_age=age_at(col("start")), exit_age=age_at(col("stop")))


def _change_points(unit: Integers, start: Integers, stop: Integers) -> tuple[Integers, Integers, Integers]:
    """Each unit's distinct times, unit after unit, and the places among them of every start and stop."""
    times = np.column_stack([start, stop]).ravel()
    ranks = times - times.min(initial=FOREVER)
    if int(ranks.max(initial=0)) * int(unit.max(initial=0) + 1) > FOREVER:
        ranks = np.unique(times, return_inverse=True)[1]
    keys = np.repeat(unit, 2) * (ranks.max(initial=0) + 1) + ranks
    order = np.argsort(keys, kind="stable")
    is_new = np.diff(keys[order], prepend=-1) > 0
    places = np.empty(times.size, np.int64)
    places[order] = is_new.cumsum() - 1
    return times[order[is_new]], places[::2], places[1::2]


def _batches(unit: Integers, lengths: Integers) -> list[slice]:
    """Runs of whole units. Rows that overlap, as monthly snapshots do, have segments by the square of their number."""
    size = max(int(_SEGMENTS_PER_ROW * unit.size), 1)
    cuts = np.searchsorted(unit, unit[np.searchsorted(lengths.cumsum(), np.arange(size, lengths.sum(), size))])
    return [slice(low, high) for low, high in pairwise([0, *np.unique(cuts), unit.size])]


def _one_to_a_segment(
    cover: pl.DataFrame, rows: Integers, first: Integers, lengths: Integers
) -> tuple[Integers, Integers, Floats]:
    """Each segment that the rows cover, in order, the row whose factors it takes, and the sum of its amounts."""
    row = np.repeat(rows, lengths)
    segment = np.arange(row.size) - np.repeat(lengths.cumsum() - lengths - first, lengths)
    policy, entry = cover["policy"].to_numpy(), cover["entry"]
    order = np.argsort(segment, kind="stable")
    segment, row = segment[order], row[order]
    if (np.bincount(policy) > 1).any():
        segment, row = _standing(cover, segment, row)
    firsts = np.flatnonzero(np.diff(segment, prepend=-1))
    amount = np.add.reduceat(cover["amount"].fill_null(0).to_numpy()[row], firsts) if row.size else np.empty(0)
    sizes = np.diff(firsts, append=segment.size)
    chosen, several = row[firsts], np.flatnonzero(sizes > 1)
    if several.size:
        amount[several] = _rounded(amount[several])
        # The policy that entered first gives the factors. Cells are numbered in the sort order of theirs.
        rivals, heads = row[np.repeat(sizes > 1, sizes)], sizes[several].cumsum() - sizes[several]
        stands = np.ones(rivals.size, bool)
        for values in (earliest(policy, entry)[rivals], cover["cell"].to_numpy()[rivals].astype(np.int64)):
            values = np.where(stands, values, FOREVER)
            stands = values == np.repeat(np.minimum.reduceat(values, heads), sizes[several])
        chosen[several] = np.maximum.reduceat(np.where(stands, rivals, -1), heads)
    return segment[firsts], chosen, amount


def _standing(cover: pl.DataFrame, segment: Integers, row: Integers) -> tuple[Integers, Integers]:
    """Where rows of one policy overlap, the later `as_at` stands, then the later entry, then the larger amount."""
    pieces = cover.select("policy", "as_at", "entry", "amount", "cell")[row].with_columns(segment=segment, row=row)
    pieces = pieces.sort(
        *("segment", "policy", "as_at", "entry", "amount", "cell"),
        descending=[False, False, True, True, True, False],
        nulls_last=True,
    ).filter(pl.any_horizontal(col("segment", "policy").diff().ne_missing(0)))
    return pieces["segment"].to_numpy(), pieces["row"].to_numpy()


def _rounded(sums: Floats) -> Floats:
    """Sums as decimals would give them, so that 0.1 and 0.2 make the same amount as 0.3."""
    digits = np.floor(np.log10(np.maximum(sums, 1e-8))) + 1
    scale = 10.0 ** np.maximum(_SIGNIFICANT_DIGITS - digits, 0)
    return np.asarray(np.round(sums * scale) / scale)


def _with_causes(spells: pl.DataFrame, cover: pl.DataFrame) -> pl.DataFrame:
    """Of the causes given for a death, a known one is preferred to a blank, and then the first in sort order."""
    deaths = cover.select("unit", "cause").filter(cover["event"] == cover["first_event"])
    if deaths["cause"].n_unique() <= 1:
        return spells.with_columns(cause=pl.when("died").then(pl.lit(deaths["cause"].first(), pl.String)))
    causes = deaths.sort(col("cause") == MISSING_LEVEL, "cause").unique("unit", keep="first")
    spells = spells.join(causes, on="unit", how="left", maintain_order="left")
    return spells.with_columns(cause=pl.when("died").then("cause"))


def _with_fresh_starts(spells: pl.DataFrame, cover: pl.DataFrame) -> pl.DataFrame:
    """A life is selected afresh by a policy issued after all its earlier ones had ended, but not the very next day."""
    unit = cover["unit"].to_numpy()
    suspects = unit[cover["issue"].to_numpy() - 1 > earliest(unit, cover["stop"])]
    if not suspects.size:
        return spells
    fresh = (
        cover.filter(col("unit").is_in(pl.Series(suspects).implode()))
        .group_by("unit", "policy")
        .agg(col("stop").max(), fresh_start=col("issue").min())
        .group_by("unit", "fresh_start")
        .agg(col("stop").max())
        .sort("fresh_start")
        .filter(col("fresh_start") - 1 > col("stop").cum_max().shift().over("unit"))
        .drop("stop")
    )
    spells = spells.join_asof(fresh, left_on="start", right_on="fresh_start", by="unit", check_sortedness=False)
    return spells.with_columns(origin=pl.coalesce("fresh_start", "origin")).drop("fresh_start")


def age_at(time: pl.Expr) -> pl.Expr:
    """Exact age in years, on either timeline."""
    day = pl.when("dated").then(time)
    return pl.coalesce(exact_age(col("birth"), day), in_years(time))


def duration_at(time: pl.Expr) -> pl.Expr:
    """Exact years since the spell's origin, on either timeline."""
    origin, day = (pl.when("dated").then(value) for value in (col("origin"), time))
    return pl.coalesce(exact_age(origin, day), in_years(time - col("origin")))
