"""The step that sets reserves beside the experience of the study, and gives a verdict on them."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import split
from pipeline.core.statuses import DEATH, IN_FORCE
from pipeline.core.wording import count, describe_group, listing
from pipeline.estimates.counts import Counts
from pipeline.estimates.groups import cells_by, count_ages, life_policies_of
from pipeline.estimates.kaplan_meier import RiskSet
from pipeline.exposure.bases import issue_age_offset, with_exact_ages
from pipeline.exposure.observation import competing_spells
from pipeline.exposure.schemas import SPELLS
from pipeline.exposure.spells import duration_at
from pipeline.exposure.stage import with_factors
from pipeline.exposure.sums import ratio_of
from pipeline.extracts.parsing.decoding import decode
from pipeline.extracts.records import ExtractContents
from pipeline.lives.schemas import CELLS, COVER
from pipeline.partitions.mapping import map_partitions
from pipeline.partitions.partition import Partition, partitions_of
from pipeline.reserves.adequacy import compare_group, judge_book, judge_steps
from pipeline.reserves.held import Held, HeldOnClaims, HeldOnClosedClaims
from pipeline.reserves.observed import LAST_DAY
from pipeline.reserves.reading import layout_of, reserves_of
from pipeline.reserves.rows import Kind
from pipeline.reserves.schemas import KNOTS, RESERVE_ROWS
from pipeline.reserves.verdict_words import BOOK, verdict_warnings
from pipeline.settings.sources import USUAL_SEX_CODES
from pipeline.statistics.confidence_intervals import poisson_interval
from pipeline.store.work import Work
from pipeline.tables.reserves import Gauntlet, ReserveExperience, ReserveVerdicts

_NOBODY = dict.fromkeys(("entries", "exits", "deaths"), Counts())
_ON_STEPS = {"ratio": "expectancy_ratio", "lower": "expectancy_ratio_lower", "upper": "expectancy_ratio_upper"}


def compare_with_experience(work: Work) -> None:
    """Write `reserve_experience` and `reserve_verdicts`, or say why the two cannot be compared."""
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
    limit, by_group = reserves.limit or np.inf, split(gauntlet, reserves.by)
    labels = [dict(zip(reserves.by, levels, strict=True)) for levels in by_group]
    studied = [tuple(_as_studied(name, [level_of[name]])[0] for name in shared) for level_of in labels]
    experience = [_risk_set(observed.get(key, _NOBODY)) for key in studied]
    frames = [closures_by_step(steps, *seen, limit) for steps, seen in zip(by_group.values(), experience, strict=True)]
    pairs = list(zip(_held(work, axis, shared, studied), experience, strict=True))
    compared = [compare_group(held, *seen, reserves.force_of_interest, limit) for held, seen in pairs]
    # With no amounts in force on the steps compared, a table can still be judged, though not in money.
    if layout.kind == Kind.TABLE and any(group.steps.held.any() and not group.whole.held[0] for group in compared):
        compared = [
            compare_group(replace(held, money=None), *seen, reserves.force_of_interest, limit) for held, seen in pairs
        ]
    # A `by` column keeps its name, though a figure has the same.
    judged = judge_steps(compared).drop("tail_share").rename(_ON_STEPS).drop(reserves.by, strict=False)
    steps = pl.concat(frames).with_columns(judged).with_columns(axis=pl.lit(axis))
    work.write_result(ReserveExperience, steps.filter(col("central_exposure") > 0), reserves.by)
    names = [describe_group(level_of).removeprefix(" for ") for level_of in labels]
    verdicts = judge_book(compared).with_columns(reserve_group=pl.Series([BOOK, *names * (len(names) > 1)]))
    work.write_result(ReserveVerdicts, verdicts)

    unobserved = sum(not frame["central_exposure"].gt(0).any() for frame in frames)
    warning = f"The study has no exposure by {axis} on the steps of {count(unobserved, 'reserve group')}."
    warnings = [f"{warning} Check `axis`, and that the levels are spelt alike."] * bool(unobserved)
    subject = "The closed claims' expectancies" if layout.kind == Kind.CLOSED_CLAIMS else "The reserves"
    work.warn("comparison", verdict_warnings(verdicts, subject) + warnings + _warnings(work, gauntlet))


def _risk_set(counts: dict[str, Counts]) -> tuple[RiskSet, Counts]:
    """With the closures that end no other claim."""
    return RiskSet(**{name: ages for name, ages in counts.items() if name != "alone"}), counts.get("alone", Counts())


def _held(work: Work, axis: str, shared: list[str], studied: list[tuple[str, ...]]) -> Iterator[Held]:
    """What each group holds as the file gives it, before any repair. `studied` are its levels of `shared`."""
    kind, in_force = layout_of(work).kind, {}
    if kind == Kind.TABLE and work.get(ExtractContents).has_amounts:
        amounts = pl.concat(map_partitions(_amounts_in_force, partitions_of(work, "lives"), axis=axis))
        for levels, cells in cells_by(work, shared):
            rows = amounts.filter(col("cell").is_in(cells.implode())).group_by("age").agg(col("amount").sum())
            ages, millionths = rows.sort("age").cast(pl.Float64)
            in_force[tuple(levels.values())] = ages.to_numpy(), millionths.to_numpy() / 1e6
    claims = split(work.read(RESERVE_ROWS).filter("used").sort("group", "start", "expectancy"), ["group"])
    for (group, steps), key in zip(split(work.read(KNOTS), ["group"]).items(), studied, strict=True):
        knots, expectancy = steps["start"].to_numpy(), steps["original_expectancy"].to_numpy()
        start = claims[group]["start"].to_numpy()
        if kind == Kind.TABLE:
            yield Held.of_table(knots, expectancy, in_force.get(key, (np.empty(0), np.empty(0))) if in_force else None)
        elif kind == Kind.CLOSED_CLAIMS:
            yield HeldOnClosedClaims(knots, expectancy, np.arange(knots.size), lengths=start)
        else:
            band = np.repeat(np.arange(knots.size), steps["claims"].to_numpy())
            yield HeldOnClaims(start, claims[group]["expectancy"].to_numpy(), band, claims[group]["reserve"].to_numpy())


def _spells(partition: Partition, axis: str) -> pl.DataFrame:
    """The partition's spells of the kind that the reserves are for, with their `entries` and `exits` on the axis."""
    work, reserves = partition.work, reserves_of(partition.work)
    spells = competing_spells(partition, reserves.closures) if reserves.closures else partition.read(SPELLS)
    ends = ("entry_age", "exit_age") if axis == "age" else (duration_at(col("start")), duration_at(col("stop")))
    cells = with_factors(work.read(CELLS).select(col("cell").alias("^cell")), work, "^cell")
    for name, values in reserves.where.items():
        if name in partition.settings.risk_factors:
            cells = cells.filter(col(name).is_in(pl.Series(_as_studied(name, values), dtype=pl.String).implode()))
    spells = with_exact_ages(spells, issue_age_offset(partition.settings))
    return spells.filter(col("cell").is_in(cells["^cell"].implode())).with_columns(entries=ends[0], exits=ends[1])


def _times(partition: Partition, axis: str) -> pl.DataFrame:
    spells = _spells(partition, axis)
    weights = life_policies_of(spells)
    # Of several kinds of closure, only a death ends a life's other claims.
    is_competing = weights and reserves_of(partition.work).closures
    alone = {"alone": pl.when(col("cause") != DEATH).then("exits")} if is_competing else {}
    return spells.select("cell", *weights, "entries", "exits", **alone, deaths=pl.when("died").then("exits"))


def _amounts_in_force(partition: Partition, axis: str) -> pl.DataFrame:
    """By cell and tenth of a year, in whole millionths, which add up the same in any order."""
    spells = _spells(partition, axis).filter("in_force")
    millionths = (col("amount").fill_null(0) * 1e6).round().cast(pl.Int128)
    return spells.group_by("cell", age=col("exits").round(1)).agg(millionths.sum())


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


def closures_by_step(steps: pl.DataFrame, risk_set: RiskSet, alone: Counts, limit: float) -> pl.DataFrame:
    """Each step's closures beside those that its hazard implies. `alone` are closures that end no other claim."""
    # Closures on reaching the limit belong to its mass, not to the hazard, so its last day is left out.
    edges = np.maximum.accumulate(np.append(steps["start"].to_numpy(), limit - LAST_DAY))
    exposure = risk_set.exposure_between(edges)
    # An exit at a knot belongs to the step before, where its last moment lies.
    closures = np.diff(risk_set.deaths.up_to(edges))
    ratios = np.ones(closures.size)
    if risk_set.weighted is not None:
        share_of_deaths = 1 - np.diff(alone.up_to(edges)) / np.maximum(closures, 1)
        ratios += share_of_deaths * (ratio_of(risk_set.weighted.exposure_between(edges), exposure) - 1)
    low, high = poisson_interval(closures.astype(np.float64), ratios=ratios)
    implied = col("hazard") * col("central_exposure")
    divisor = pl.when(implied > 0).then(implied)
    return steps.with_columns(central_exposure=exposure, closures=closures, lower=low, upper=high).with_columns(
        col("lower", "upper") / divisor,
        observed_hazard=col("closures") / col("central_exposure"),
        implied_hazard="hazard",
        implied_closures=implied,
        actual_over_implied=col("closures") / divisor,
    )
