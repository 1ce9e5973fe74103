"""The step that sets the hazards implied by reserves beside those observed in the study."""

import re
from functools import partial

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import split
from pipeline.core.statuses import DEATH, IN_FORCE
from pipeline.core.wording import count, listing
from pipeline.estimates.counts import Counts
from pipeline.estimates.groups import count_ages, life_policies_of
from pipeline.estimates.kaplan_meier import RiskSet
from pipeline.exposure.bases import issue_age_offset, with_exact_ages
from pipeline.exposure.observation import competing_spells
from pipeline.exposure.schemas import SPELLS
from pipeline.exposure.spells import duration_at
from pipeline.exposure.stage import with_factors
from pipeline.exposure.sums import ratio_of
from pipeline.extracts.parsing.decoding import decode
from pipeline.lives.schemas import CELLS, COVER
from pipeline.partitions.mapping import map_partitions
from pipeline.partitions.partition import Partition, partitions_of
from pipeline.reserves.reading import layout_of, reserves_of
from pipeline.reserves.rows import Kind
from pipeline.settings.sources import USUAL_SEX_CODES
from pipeline.statistics.confidence_intervals import poisson_interval
from pipeline.store.work import Work
from pipeline.tables.reserves import Gauntlet, ReserveExperience

_NOBODY = dict.fromkeys(("entries", "exits", "deaths"), Counts())


def compare_with_experience(work: Work) -> None:
    """Write `reserve_experience`, or say why the two cannot be compared."""
    reserves, layout, settings = reserves_of(work), layout_of(work), work.settings
    gauntlet = work.read_result(Gauntlet)
    shared = [name for name in reserves.by if name in settings.risk_factors]
    unknown = [name for name in reserves.by if name not in shared and gauntlet[name].n_unique() > 1]
    if layout.scale == "money" or unknown:
        reason = f"the study has no factor {listing(unknown)}" if layout.scale == "time" else "they are in money"
        work.warn("comparison", [f"The reserves are not compared with experience, as {reason}."])
        return
    axis = reserves.axis or ("age" if layout.kind == Kind.TABLE else "duration")
    groups = count_ages(work, shared, partial(_times, axis=axis))
    observed = {tuple(labels.values()): counts for labels, counts in groups}
    frames, unobserved = [], 0
    for levels, steps in split(gauntlet, reserves.by).items():
        level_of = dict(zip(reserves.by, levels, strict=True))
        counts = observed.get(tuple(_as_studied(name, [level_of[name]])[0] for name in shared), _NOBODY)
        frames.append(_compare(steps, counts, reserves.limit or np.inf).with_columns(axis=pl.lit(axis)))
        unobserved += frames[-1].is_empty()
    work.write_result(ReserveExperience, pl.concat(frames), reserves.by)
    warning = f"The study has no exposure by {axis} on the steps of {count(unobserved, 'reserve group')}."
    warnings = [f"{warning} Check `axis`, and that the levels are spelt alike."] * bool(unobserved)
    work.warn("comparison", warnings + _warnings(work, gauntlet))


def _times(partition: Partition, axis: str) -> pl.DataFrame:
    """The partition's spells of the kind that the reserves are for."""
    work, reserves = partition.work, reserves_of(partition.work)
    spells = competing_spells(partition, reserves.closures) if reserves.closures else partition.read(SPELLS)
    ends = ("entry_age", "exit_age") if axis == "age" else (duration_at(col("start")), duration_at(col("stop")))
    spells, weights = with_exact_ages(spells, issue_age_offset(partition.settings)), life_policies_of(spells)
    # Of several kinds of closure, only a death ends a life's other claims.
    alone = {"alone": pl.when(col("cause") != DEATH).then(ends[1])} if weights and reserves.closures else {}
    spells = spells.select("cell", "died", *weights, entries=ends[0], exits=ends[1], **alone)
    cells = with_factors(work.read(CELLS).select(col("cell").alias("^cell")), work, "^cell")
    for name, values in reserves.where.items():
        if name in partition.settings.risk_factors:
            cells = cells.filter(col(name).is_in(pl.Series(_as_studied(name, values), dtype=pl.String).implode()))
    spells = spells.filter(col("cell").is_in(cells["^cell"].implode()))
    return spells.with_columns(deaths=pl.when("died").then("exits")).drop("died")


def _as_studied(name: str, levels: list[str]) -> list[str]:
    """The levels in the study's spelling. An unknown code for a sex is kept, and so matches nobody."""
    values = pl.Series(levels, dtype=pl.String)
    return (decode(values, USUAL_SEX_CODES).fill_null(values) if name == "sex" else values).to_list()


def _statuses(partition: Partition) -> set[str]:
    return set(partition.read(COVER, ["status"])["status"].unique())


def _warnings(work: Work, gauntlet: pl.DataFrame) -> list[str]:
    settings, reserves, warnings = work.settings, reserves_of(work), []
    narrowed = {name: gauntlet[name][0] for name in reserves.by}
    narrowed |= {name: levels[0] for name, levels in reserves.where.items()}
    # A date or a year picks a valuation, not a kind of claim.
    if unmatched := [n for n, v in narrowed.items() if n not in settings.risk_factors and not re.search(r"\d{4}", v)]:
        warnings.append(
            f"The reserves are for one {listing(unmatched)}, but are compared with the whole study, which has no such "
            "factor. Add it to study.factors, unless the extracts hold nothing else."
        )
    statuses = [] if reserves.closures else map_partitions(_statuses, partitions_of(work, "lives"))
    if others := set().union(*statuses) - {IN_FORCE, settings.study.decrement}:
        warnings.append(
            f"Only {settings.study.decrement} is counted as closing a claim, and not {listing(sorted(others))}, so "
            "reserves may wrongly look too short. List every such status in `closures`."
        )
    return warnings


def _compare(steps: pl.DataFrame, counts: dict[str, Counts], limit: float) -> pl.DataFrame:
    risk_set = RiskSet(**{name: ages for name, ages in counts.items() if name != "alone"})
    # Closures on reaching the limit belong to its mass, not to the hazard, so its last day is left out.
    edges = np.maximum.accumulate(np.append(steps["start"].to_numpy(), limit - 1 / 364))
    exposure = risk_set.exposure_between(edges)
    # An exit at a knot belongs to the step before, where its last moment lies.
    closures = np.diff(risk_set.deaths.up_to(edges))
    ratios = np.ones(closures.size)
    if risk_set.weighted is not None:
        share_of_deaths = 1 - np.diff(counts.get("alone", Counts()).up_to(edges)) / np.maximum(closures, 1)
        ratios += share_of_deaths * (ratio_of(risk_set.weighted.exposure_between(edges), exposure) - 1)
    low, high = poisson_interval(closures.astype(np.float64), ratios=ratios)
    implied = col("hazard") * col("central_exposure")
    divisor = pl.when(implied > 0).then(implied)
    return (
        steps.with_columns(central_exposure=exposure, closures=closures, lower=low, upper=high)
        .filter(exposure > 0)
        .with_columns(
            col("lower", "upper") / divisor,
            observed_hazard=col("closures") / col("central_exposure"),
            implied_hazard="hazard",
            implied_closures=implied,
            actual_over_implied=col("closures") / divisor,
            finding=pl.when(col("upper") < implied)
            .then(pl.lit("too_short"))
            .when(col("lower") > implied)
            .then(pl.lit("too_long")),
        )
    )
