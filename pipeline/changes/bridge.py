"""The bridge of deaths and exposure from version A to version B, checked against both `exposure` tables."""

from datetime import date

import duckdb
import polars as pl
from polars import col

from pipeline.changes.causes import changes_by_cause
from pipeline.changes.cell_bridge import CELL_LINES, changes_by_cell
from pipeline.changes.families import find_restated, unchanged_path, view_both
from pipeline.changes.timing import Scope, scope_of
from pipeline.core.errors import InternalCheckError
from pipeline.core.timeline import day_number, shared_days
from pipeline.store.versions import Version
from pipeline.tables.base import has_figure

LINES = {
    "version_a": "The total of A's exposure table",
    "dropped_period": "A's days before B's start or after its end",
    "excluded_period": "A's days that B excludes",
    "dropped_ages": "Shared days, at ages that only A studies",
    "lives_gone": "Lives with no accepted policy in B",
    "merged_lives": "Lives that B joins into one",
    "restatements": "Lives whose exit, amount or factors a later extract restates in one version only",
    "late_reported_deaths": "Deaths that only B has, and the time that they cut short",
    "withdrawn_deaths": "Deaths that only A has, and the time given back",
    "redated_deaths": "Deaths that both have, at different times",
    "corrected_births": "Lives whose date of birth differs",
    "corrected_cover": "Other dates of cover; also a late or withdrawn death dated where no spell can show it",
    "corrected_amounts": "Other amounts for the same time at risk",
    "claim_amounts": "Claims less the amounts in force at death: all of B's, less all of A's",
    "changed_policies": "Lives that gained or lost a policy, in a study by policy",
    "split_lives": "Lives that B parts into several",
    "lives_added": "Lives with no accepted policy in A",
    "untraced_lives": "Lives that cannot be followed: all of B's, less all of A's",
    "not_separable": "Changes that the store cannot tell apart",
    "new_ages": "Shared days, at ages that only B studies",
    "restored_period": "B's days that A excludes",
    "new_period": "B's days before A's start or after its end",
    "version_b": "The total of B's exposure table",
}
_BY_LIVES = ("deaths", "central_exposure")
_BY_AMOUNTS = ("deaths_amount", "central_exposure_amount")
# That of the check between spells and cube in every run: ages are floats.
_TOLERANCE = 1e-9


def build_bridge(
    connection: duckdb.DuckDBPyConnection | None, a: Version, b: Version
) -> tuple[pl.DataFrame, list[str]]:
    """Every line, in order, and notes on what could not be told apart. The connection has the matched lives.

    Without one, as where a version is of cells, the lines are by cell.
    """
    cubes = [pl.read_parquet(unchanged_path(version, "exposure"), glob=False) for version in (a, b)]
    with_amounts = sum("deaths_amount" in cube.columns for cube in cubes)
    figures = [*_BY_LIVES, *(_BY_AMOUNTS if with_amounts == 2 else ())]
    notes = ["Only one version has amounts, so the bridge is by lives alone."] if with_amounts == 1 else []
    lines, no_lives = LINES, None
    if connection is None:
        before, after = (version.manifest.settings["study"]["factors"] for version in (a, b))
        lines, changes = CELL_LINES, changes_by_cell(cubes, [name for name in after if name in before], figures)
    elif (first := scope_of(a, cubes[0])).can_be_cut(second := scope_of(b, cubes[1])) and second.can_be_cut(first):
        view_both(connection, "spells", a, b)
        find_restated(connection, a, b)
        changes = changes_by_cause(connection, first, second, has_amounts=with_amounts == 2)
        claims = [_claims_over_amounts(version) for version in (a, b)] if with_amounts == 2 else [0, 0]
        changes = (
            pl.concat(
                [changes, pl.DataFrame({"line": ["claim_amounts"], "deaths_amount": [claims[1] - claims[0]]})],
                how="diagonal_relaxed",
            )
            if any(claims)
            else changes
        )
        notes += _warnings(a, b, first, second, set(changes["line"]))
        no_lives = 0
    else:
        changes = _by_calendar_year(cubes, first, second, figures)
        notes.append(
            "The periods differ, and a version has no `entry_day` in its spells to cut them by. Only whole calendar "
            "years are shown as dropped or new; every other change is in not_separable."
        )
    if "claim_amounts" not in changes["line"]:
        lines = {line: words for line, words in lines.items() if line != "claim_amounts"}
    ends = [cube.select(col(figures).sum(), line=pl.lit(f"version_{x}")) for x, cube in zip("ab", cubes, strict=True)]
    bridge = pl.DataFrame({"line": list(lines), "description": list(lines.values())}).join(
        pl.concat([changes, *ends], how="diagonal_relaxed"), on="line", how="left", maintain_order="left"
    )
    affected = pl.when(~col("line").str.starts_with("version_")).then(
        col("lives_affected").fill_null(pl.lit(no_lives, pl.Int64))
    )
    bridge = bridge.select("line", col(figures).fill_null(0), affected, "description")
    if bridge["deaths"].dtype.is_float() and (bridge["deaths"] % 1 == 0).all():
        bridge = bridge.cast({"deaths": pl.Int64})
    _check_sum(bridge, figures)
    return bridge, notes


def _claims_over_amounts(version: Version) -> float:
    """The other lines value each death at the amount in force, and this is the rest of the version's claims."""
    spells = pl.scan_parquet(version.table_path("spells"), glob=False)
    if not has_figure(spells.collect_schema(), "claim_amount"):
        return 0
    claim, amount = (
        col(name).clip(0, version.manifest.settings["study"]["amount_cap"]) for name in ("claim_amount", "amount")
    )
    return float(spells.select(claim - amount).collect().to_series().sum())


def _by_calendar_year(cubes: list[pl.DataFrame], a: Scope, b: Scope, figures: list[str]) -> pl.DataFrame:
    """What the two cubes alone can show: the years in which the versions share no day."""
    shared = shared_days(a.periods, b.periods)
    years = [
        year
        for year in {year for cube in cubes for year in cube["year"].drop_nulls().unique()}
        if shared_days(shared, [(day_number(date(year, 1, 1)), day_number(date(year + 1, 1, 1)))])
    ]
    signed = pl.concat(
        cube.select(
            col(figures) * side,
            line=pl.when(~col("year").is_in(years)).then(pl.lit(line)).otherwise(pl.lit("not_separable")),
        )
        for cube, side, line in zip(cubes, (-1, 1), ("dropped_period", "new_period"), strict=True)
    )
    return signed.group_by("line").sum().with_columns(lives_affected=pl.lit(None, pl.Int64))


def _warnings(a: Version, b: Version, first: Scope, second: Scope, lines: set[str]) -> list[str]:
    one, other = first.study.decrement, second.study.decrement
    warnings = {
        f"A studies {one} and B studies {other}, so their shared days and ages are all in not_separable.": one != other,
        "One version counts lives and the other policies, so their shared days and ages are all in not_separable.": one
        == other
        and first.study.by_life != second.study.by_life,
        "study.where or study.reinstatements differs. The store cannot tell that from a change in the data, so it "
        "shows as corrected cover and as deaths late or withdrawn.": any(
            getattr(first.study, key) != getattr(second.study, key) for key in ("where", "reinstatements")
        ),
        "Only one version has dates, so a change of period cannot be told from a change in the data. Their shared "
        "ages are all in not_separable.": first.is_dated != second.is_dated,
        "An extract's as_at, usable_from or usable_to cuts the shared period differently in the two versions. The "
        "store cannot tell that from a change in the data, so it shows as corrected cover and as deaths late or "
        "withdrawn.": _extract_limits(a, first, second) != _extract_limits(b, first, second),
        "A version has no `entry_day` in its spells, so a corrected date of birth shows as corrected cover or a "
        "redated death.": bool(lines & {"corrected_cover", "redated_deaths"})
        and any(scope.is_dated and not scope.has_entry_days for scope in (first, second)),
    }
    return [warning for warning, applies in warnings.items() if applies]


def _extract_limits(version: Version, a: Scope, b: Scope) -> set[tuple[str, str]]:
    """The extracts' dates that leave out days between the start and end of both studies."""
    return {
        (key, limit)
        for extract in (*version.manifest.settings["extracts"], {"as_at": version.manifest.as_at})
        for key, beyond in (("as_at", 1), ("usable_to", 1), ("usable_from", -1))
        if (limit := extract.get(key))
        if all(scope.is_dated and scope.spans(day_number(date.fromisoformat(limit)) + beyond) for scope in (a, b))
    }


def _check_sum(bridge: pl.DataFrame, figures: list[str]) -> None:
    for name in figures:
        column = bridge[name].to_numpy()
        reached, stored = column[:-1].sum(), column[-1]
        if not abs(reached - stored) <= bridge[name].dtype.is_float() * _TOLERANCE * max(column[0], stored, 1):
            raise InternalCheckError(f"The bridge reaches {reached} in {name}, but the exposure table has {stored}.")
