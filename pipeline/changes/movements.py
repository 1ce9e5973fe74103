"""Results of two versions side by side. A figure `x` becomes `x_a`, `x_b` and `x_change`, which is B less A."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl
from polars import col

from pipeline.exposure.sums import summed
from pipeline.reserves.movement import gauntlet_movement
from pipeline.store.versions import Version
from pipeline.tables import (
    expected,
    glms,
    graduation,
    late_reporting,
    life_tables,
    models,
    pensions,
    records,
    reserves,
    us_practice,
)
from pipeline.tables.base import Table, declared_columns


@dataclass(frozen=True)
class Movement:
    """How the rows of one table are compared."""

    table: type[Table]
    within: tuple[str, ...]
    """The columns that name one model, basis or the like."""
    figures: tuple[str, ...]
    labels: tuple[str, ...] = ()
    """Columns shown from both versions, but neither matched nor subtracted."""
    is_rate: bool = False
    """Whether the first figure is a rate by age, which also gets `x_relative`: B / A - 1."""


MOVEMENTS = {
    "reconciliation": Movement(records.Reconciliation, (), ("records", "deaths")),
    "fits": Movement(models.ModelFits, (), ("aic",), ("status", "selected")),
    "parameters": Movement(models.ModelParameters, (), ("estimate",), ("std_error",)),
    "actual_expected": Movement(
        expected.ActualExpectedSummary, ("basis", "grouping"), ("ratio", "ratio_amount", "deaths", "expected_deaths")
    ),
    "glm_fits": Movement(glms.GlmFits, (), ("deaths", "aic", "dispersion"), ("status",)),
    "glm_parameters": Movement(glms.GlmParameters, (), ("estimate",), ("std_error",)),
    "glm_relativities": Movement(glms.GlmRelativities, (), ("relativity",)),
    "glm_deviance": Movement(glms.GlmDeviance, (), ("statistic",), ("p_value",)),
    "glm_seasons": Movement(glms.GlmSeasons, (), ("height",), ("peak_day",)),
    "glm_actual_expected": Movement(glms.GlmActualExpected, (), ("ratio", "deaths")),
    "unreported_deaths": Movement(late_reporting.UnreportedDeaths, (), ("unreported", "deaths")),
    "reporting_delays": Movement(late_reporting.ReportingDelays, (), ("reported_share",), is_rate=True),
    "vm20_credibility": Movement(
        us_practice.Vm20Credibility,
        ("basis", "grouping"),
        ("ratio_amount", "buhlmann_credibility", "limited_fluctuation_credibility"),
    ),
    "policy_month_rates": Movement(us_practice.PolicyMonthRates, (), ("qx", "exits"), is_rate=True),
    "fitted_rates": Movement(models.FittedRates, ("model", "axis"), ("qx",), ("law",), is_rate=True),
    "graduated_rates": Movement(graduation.GraduatedRates, ("graduation",), ("qx",), is_rate=True),
    "graduated_surfaces": Movement(graduation.GraduatedSurfaces, ("graduation",), ("qx", "ratio"), is_rate=True),
    "life_tables": Movement(
        life_tables.LifeTables, ("life_table",), ("qx", "complete_expectancy"), ("year",), is_rate=True
    ),
    "select_rates": Movement(life_tables.SelectRates, ("life_table",), ("qx",), ("year",), is_rate=True),
    "life_values": Movement(
        life_tables.LifeValues, ("life_table",), ("annuity_value", "assurance_value"), is_rate=True
    ),
    "age_ratings": Movement(pensions.AgeRatings, (), ("age_rating", "age_rating_amount")),
    "benefit_values": Movement(pensions.BenefitValues, ("benefit",), ("value",), is_rate=True),
    "liabilities": Movement(pensions.Liabilities, (), ("liability", "change", "lives"), ("valuation_date",)),
    "reserve_verdicts": Movement(reserves.ReserveVerdicts, (), ("ratio", "shortfall"), ("verdict",)),
}


def compare_table(movement: Movement, a: Version, b: Version) -> pl.DataFrame | None:
    """One row for each row of either version; None if neither has the table. Of fitted rates, the selected ones."""
    table = movement.table
    frames = [version.table(table._name) if table._name in version.manifest.tables else None for version in (a, b)]
    if not (present := [frame for frame in frames if frame is not None]):
        return None
    empty = pl.concat([frame.clear() for frame in present], how="diagonal_relaxed")
    before, after = (empty if rows is None else pl.concat([empty, rows], how="diagonal_relaxed") for rows in frames)
    if table is models.FittedRates:
        before, after = before.filter("selected"), after.filter("selected")
    declared, labels = declared_columns(table, empty.schema), list(movement.labels)
    cell = [name for name in empty.columns if name in table._key or name not in declared]
    keys = [*movement.within, *(name for name in cell if name not in (*movement.within, *labels))]
    figures = [name for name in movement.figures if name in empty.columns]
    if "year" in keys and movement.is_rate:
        labels.append("year")
    shown = [*labels, *figures]
    before, after = (
        rows.select(*keys, *(col(name).alias(f"{name}_{x}") for name in shown))
        for rows, x in ((before, "a"), (after, "b"))
    )
    joined = _join_within(before, after, movement, keys)
    columns = [col(f"{name}_{x}") for name in labels for x in "ab"]
    for name in figures:
        columns += _beside(name, relative=movement.is_rate and name == figures[0])
    if table in (models.ModelParameters, glms.GlmParameters):
        columns.append((_change("estimate") / col("std_error_a")).alias("change_in_std_errors"))
    return joined.select(*(name for name in keys if name not in labels), *columns)


def _join_within(before: pl.DataFrame, after: pl.DataFrame, movement: Movement, keys: list[str]) -> pl.DataFrame:
    """A rate that does not vary by a factor applies at each of its levels, so only factors used by both are matched.

    Likewise a year: where each version gives its rates for one year, those are compared, whichever they are.
    """
    within = list(movement.within)
    frames = [before.clear().join(after.clear(), on=keys)]
    names = pl.concat([before[within], after[within]]).unique(maintain_order=True).rows(named=True) if within else [{}]
    for name in names:
        one, other = (rows.filter(**name) if name else rows for rows in (before, after))
        loose = [
            key
            for key in keys
            if movement.is_rate and key not in within and one.height and other.height
            if any(rows[key].is_null().all() for rows in (one, other))
            or (key == "year" and one[key].n_unique() == other[key].n_unique() == 1)
        ]
        unused = [key for key in loose if one[key].is_null().all()]
        one, other = one.drop(unused), other.drop(key for key in loose if key not in unused)
        on = [key for key in keys if key not in loose]
        joined = other.join(one, on=on, how="full", coalesce=True, nulls_equal=True, maintain_order="left_right")
        frames.append(joined.sort(sorted(keys, key=lambda key: key == "age")) if within else joined)
    return pl.concat(frames, how="diagonal")


def compare_gauntlets(a: Version, b: Version) -> pl.DataFrame:
    """B's steps, with A's gauntlet read at the same knots."""
    moved = gauntlet_movement(b, a)
    names = ("hazard", "expectancy")
    moved = moved.rename({old: new for n in names for old, new in ((f"previous_{n}", f"{n}_a"), (n, f"{n}_b"))})
    columns = (column for name in names for column in _beside(name, relative=True))
    return moved.select(*b.manifest.settings["reserves"]["by"], "start", "end", *columns)


def compare_experience(a: Version, b: Version) -> pl.DataFrame:
    """Deaths and exposure by year, sex and each factor that both versions keep, one dimension at a time."""
    before, after = (version.manifest.settings["study"]["factors"] for version in (a, b))
    dimensions = ["year", "sex", *(name for name in after if name in before)]
    figures = ("deaths", "central_exposure")
    sums = [
        pl.concat(
            summed(cube.select(*figures, level=col(name).cast(pl.String)), ["level"]).select(
                "level", col(figures).name.suffix(f"_{x}"), dimension=pl.lit(name, pl.Enum(dimensions))
            )
            for name in dimensions
        )
        for cube, x in ((a.table("exposure"), "a"), (b.table("exposure"), "b"))
    ]
    return _counts(sums, ["dimension", "level"], figures).cast({"dimension": pl.String})


def compare_rejects(a: Version, b: Version) -> pl.DataFrame:
    """The rows that failed each rule."""
    sums = [
        pl.scan_parquet(version.table_path("rejects"), glob=False)
        .group_by("rule")
        .agg(pl.len().cast(pl.Int64).alias(f"rows_{x}"), col("died").sum().cast(pl.Int64).alias(f"deaths_{x}"))
        .collect()
        for version, x in ((a, "a"), (b, "b"))
    ]
    return _counts(sums, ["rule"], ("rows", "deaths"))


def summarise_rates(moved: pl.DataFrame, within: Sequence[str], figure: str) -> pl.DataFrame:
    """For each model or table, how many rates could be compared, and the range of their relative changes."""
    relative, before, after = (col(f"{figure}_{ending}") for ending in ("relative", "a", "b"))
    return moved.group_by(within or pl.lit("all").alias("group"), maintain_order=True).agg(
        compared=(before.is_not_null() & after.is_not_null()).sum(),
        only_a=after.is_null().sum(),
        only_b=before.is_null().sum(),
        lowest_relative=relative.min(),
        median_relative=relative.median(),
        highest_relative=relative.max(),
    )


def _counts(sums: list[pl.DataFrame], keys: list[str], figures: Sequence[str]) -> pl.DataFrame:
    joined = sums[0].join(sums[1], on=keys, how="full", coalesce=True, nulls_equal=True)
    joined = joined.with_columns(pl.exclude(keys).fill_null(0)).sort(keys)
    return joined.select(*keys, *(column for name in figures for column in _beside(name)))


def _change(name: str) -> pl.Expr:
    """A parameter at the same infinite boundary in both has not moved."""
    before, after = col(f"{name}_a"), col(f"{name}_b")
    return pl.when(before == after).then(0).otherwise(after - before)


def _beside(name: str, *, relative: bool = False) -> list[pl.Expr]:
    before = col(f"{name}_a")
    columns = [before, col(f"{name}_b"), _change(name).alias(f"{name}_change")]
    return columns + [pl.when(before > 0).then(_change(name) / before).alias(f"{name}_relative")] * relative
