"""The cube cut more finely than the study's own, for the analyses that ask: by amount, by month, and by sample.

It is built again from each partition's spells, by the functions that built the study's. No result table holds it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import Booleans
from pipeline.core.errors import InputError, InternalCheckError
from pipeline.core.statuses import DEATH
from pipeline.core.timeline import as_date, exact_age
from pipeline.exposure.policy_years import cube_for_ratios, whole_year_cube, whole_year_spells
from pipeline.exposure.reporting import Reporting
from pipeline.exposure.schemas import SPELLS
from pipeline.exposure.stage import cube_of, is_cut_by_policy_year
from pipeline.exposure.sums import AMOUNT_BAND, HELD_OUT, MONTH, added_up
from pipeline.extracts.records import ExtractContents
from pipeline.partitions.mapping import each_partition
from pipeline.partitions.partition import Partition, partitions_of
from pipeline.partitions.sizing import memory_limit, refuse_unless_fits
from pipeline.store.work import Work

_CELLS_PER_ROW, _SPELLS_AT_ONCE = 2, 100_000


@dataclass(frozen=True)
class Subdivision:
    """The further cuts that an analysis needs. With none, its cells are the study's own."""

    amount_breaks: tuple[float, ...] | None = None
    """The amounts that start bands. `AMOUNT_BAND` counts those at or below a spell's amount, before any cap."""
    by_month: bool = False
    """Whether cells have a `MONTH`, from 1."""
    held_out_share: float = 0.0
    """The chance that a life's `HELD_OUT` is 1."""
    by_policy_year: bool = False


def subdivided_cube(work: Work, cuts: Subdivision) -> pl.DataFrame:
    """The cells of `cube_for_ratios`, with these further cuts."""
    has_policy_years = bool(work.settings.experience) or is_cut_by_policy_year(work)
    if cuts in (Subdivision(), Subdivision(by_policy_year=has_policy_years)):
        return cube_for_ratios(work)
    by_policy_year = cuts.by_policy_year or has_policy_years
    found = each_partition(_subdivide, partitions_of(work, "lives"), cuts=cuts, by_policy_year=by_policy_year)
    cubes = (cube for cube in found if cube is not None)
    return added_up(cubes, partial(_check_size, work))


def _check_size(work: Work, cells: int) -> None:
    what = f"the exposure has {cells:,} or more cells once it is cut for amount bands or a GLM"
    refuse_unless_fits(work, cells / _CELLS_PER_ROW, what, "Use fewer factors or bands, leave out the season")


def _subdivide(partition: Partition, cuts: Subdivision, by_policy_year: bool) -> pl.DataFrame | None:
    spells, study = partition.read(SPELLS), partition.settings.study
    if spells.is_empty():
        return None
    if cuts.amount_breaks is not None:
        bands = np.searchsorted(cuts.amount_breaks, spells["amount"].to_numpy(), "right")
        spells = spells.with_columns(pl.Series(AMOUNT_BAND, bands))
    if cuts.held_out_share:
        spells = spells.with_columns(pl.Series(HELD_OUT, is_held_out(spells["life_id"], cuts.held_out_share)))
    if study.decrement != DEATH and by_policy_year:
        has_amounts = partition.work.get(ExtractContents).has_amounts
        return whole_year_cube(whole_year_spells(partition, spells), study, has_amounts=has_amounts)
    if cuts.by_month and not spells["dated"].all():
        raise InputError("A GLM's season needs dates, and some rows have only ages. Remove it from the formula.")
    reporting = Reporting.of(partition.work)
    cubes = (
        cube_of(partition, some, by_policy_year, reporting)
        for some in (by_month(spells) if cuts.by_month else [spells])
    )
    cube = added_up(cubes, partial(_check_size, partition.work))
    if cube["deaths"].sum() != spells["died"].sum():
        raise InternalCheckError("The spells and the subdivided cube have different numbers of deaths.")
    return cube


def is_held_out(life_ids: pl.Series, share: float) -> Booleans:
    """By the SplitMix64 hash of the persistent id, so that a life stays in its sample from one version to the next."""
    mixed = life_ids.to_numpy().astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(multiplier)
    return np.asarray((mixed ^ (mixed >> np.uint64(31))) / 2.0**64 < share)


def by_month(spells: pl.DataFrame) -> Iterator[pl.DataFrame]:
    """Dated spells cut at each calendar month, a few months at a time. A death belongs to the month of its day."""
    held: list[pl.DataFrame] = []
    first, last = (
        np.datetime64(as_date(day), "M") for day in spells.select(col("start").min(), col("stop").max()).row(0)
    )
    for opens, closes in pairwise(np.arange(first, last + 2).astype("datetime64[D]").astype(np.int64).tolist()):
        within = spells.filter(col("start") < closes, col("stop") > opens).with_columns(
            pl.lit(as_date(opens).month).alias(MONTH),
            start=col("start").clip(opens),
            stop=col("stop").clip(None, closes),
            died=col("died") & (col("stop") <= closes),
        )
        if sum(month.height for month in held) > _SPELLS_AT_ONCE:
            yield _with_ages(held)
            held = []
        held.append(within)
    if any(month.height for month in held):
        yield _with_ages(held)


def _with_ages(months: list[pl.DataFrame]) -> pl.DataFrame:
    return pl.concat(months, rechunk=True).with_columns(
        entry_age=exact_age(col("birth"), col("start")), exit_age=exact_age(col("birth"), col("stop"))
    )


def amount_breaks(work: Work, bands: int | Sequence[float], asker: str) -> tuple[float, ...]:
    """The amounts that start bands: those given, or those that put equal numbers of lives in so many bands."""
    if not work.get(ExtractContents).has_amounts:
        raise InputError(f"{asker}: amount_band needs an amount on every policy. Map that field.")
    if not isinstance(bands, int):
        return tuple(bands)
    from pipeline.core.quantiles import order_statistics  # DuckDB is slow to import.

    partitions = partitions_of(work, "lives")
    units = sum(each_partition(_count_units, partitions))
    spill = (work.folder / "quantiles", memory_limit(work.settings) // 4)
    ranks = [units * number // bands for number in range(bands)]
    least, *breaks = order_statistics(each_partition(_first_amounts, partitions), ranks, spill)
    return tuple(sorted(set(breaks) - {least}))


def _first_amounts(partition: Partition) -> pl.Series:
    """A life, or a policy where those are studied, counts once, at its first amount."""
    spells = partition.read(SPELLS, ["unit", "amount"])
    return spells["amount"].filter(spells["unit"].is_first_distinct())


def _count_units(partition: Partition) -> int:
    return partition.read(SPELLS, ["unit"])["unit"].n_unique()
