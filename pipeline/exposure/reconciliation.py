"""The account from rows read to deaths studied, and the checks that every run must pass."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import Booleans, Integers
from pipeline.core.errors import InternalCheckError
from pipeline.core.statuses import DEATH
from pipeline.core.timeline import FOREVER
from pipeline.exposure.bases import SHIFTS
from pipeline.histories.findings import Findings
from pipeline.settings.study import Study
from pipeline.validation.reconciliation import reconciliation_table

STEPS = {
    "rows_read": "Every row of every extract, apart from blank lines",
    "rows_accepted": "Rejected rows",
    "distinct_rows": "Exact repeats of a row",
    "unlisted_exits": "Exits of policies that no other file holds. Noted: exits in the period with no earlier list",
    "policies": "Further stretches of the same policy",
    "restated_exits": "Deaths that a later extract withdraws. Noted: those, and the ones that it redates",
    "unexplained_exits": "Noted: policies that vanish from the files with no exit; they are no longer observed",
    "deaths_after_leaving": "Noted: deaths after a list had dropped the member; they go at deaths_under_cover",
    "lives": "Further policies of the same life (none, unless the decrement is death)",
    "net_of_reinstatements": "Deaths that a reinstatement reversed",
    "other_policies": "Adds each death to the life's other policies in force",
    "with_time_observed": "Survivors with no time under cover",
    "in_study_period": "Lives with no cover on the usable days between the study's start and end",
    "in_age_range": "Lives with no cover in that period between min_age and max_age",
    "where": "Lives with no such cover that meets study.where, and deaths on days that do not",
    "deaths_by_study_end": "Deaths after the study's end; the lives stay as survivors",
    "deaths_in_age_range": "Deaths after max_age; the lives stay as survivors",
    "deaths_under_cover": "Deaths after all the life's cover had ended; the lives stay as survivors",
    "deaths_studied": "Deaths in an excluded period, or outside their extract's usable dates",
}
"""A step that only some studies need is in only theirs."""

_stop = pl.min_horizontal("stop", "first_stop")
_start = pl.max_horizontal("start", "period_start")
_death = col("first_stop")
_died = col("first_event") < FOREVER
# These work from cover, not spells, so that the two can be compared. Any row can pass a test for its unit or death.
_UNIT_TESTS = {
    "has_time": (col("start") < _stop) | _died,
    "in_period": _start < pl.min_horizontal(_stop, "period_stop"),
    "in_ages": pl.max_horizontal(_start, "ages_start") < pl.min_horizontal(_stop, "period_stop", "ages_stop"),
}
_DEATH_TESTS = {
    "by_end": _death <= col("study_stop"),
    "at_ages": ((_death <= col("ages_stop")) | (col("first_event") < col("ages_stop"))) & (_death > col("ages_start")),
    "covered": (col("start") < _death) & (_death <= col("stop")),
    "usable": (_start < _death) & (_death <= pl.min_horizontal("stop", "period_stop")),
}
Counts = dict[str, tuple[int, int]]
"""The records and deaths left after each step."""


def count_outcomes(cover: pl.DataFrame, segments: pl.DataFrame, study: Study) -> Counts:
    """For a partition's windowed cover, and its segments as they are before `where`."""
    deaths = cover.lazy().filter(_died).select("unit", "first_stop", **_DEATH_TESTS)
    tests, deaths_left = pl.collect_all(
        [cover.lazy().select(**_UNIT_TESTS), deaths.group_by("unit", "first_stop").agg(pl.all().any())]
    )
    unit = cover["unit"].to_numpy()

    def among(units: Integers) -> Booleans:
        flags = np.zeros(unit.max(initial=0) + 1, bool)
        flags[units] = True
        return flags

    def left(units: Booleans, *death_tests: str) -> tuple[int, int]:
        return int(units.sum()), deaths_left.filter(units[deaths_left["unit"].to_numpy()], *death_tests).height

    has_time, in_period, studied = (among(cover["unit"].filter(passed).to_numpy()) for passed in tests)
    counts = {"other_policies": left(among(unit))} if study.decrement == DEATH and not study.by_life else {}
    counts |= {"with_time_observed": left(has_time), "in_study_period": left(in_period), "in_age_range": left(studied)}
    if study.where:
        rows = cover.select("place", "unit", "included", "first_stop").unique("place")
        segments = segments.join(rows.drop("first_stop"), on="place")
        ends = segments.join(rows.filter(_death < FOREVER).select("first_stop", ending="place"), on="ending")
        removed = ends.group_by("unit", "first_stop").agg(col("included").any()).filter(~col("included"))
        deaths_left = deaths_left.join(removed, on=["unit", "first_stop"], how="anti")
        studied &= among(segments.filter("included")["unit"].to_numpy())
        counts["where"] = left(studied)
    return counts | {
        "deaths_by_study_end": left(studied, "by_end"),
        "deaths_in_age_range": left(studied, "by_end", "at_ages"),
        "deaths_under_cover": left(studied, "by_end", "at_ages", "covered"),
        "deaths_studied": left(studied, "by_end", "at_ages", "usable"),
    }


def reconcile(counts: Mapping[str, Sequence[int]], found: Findings | None, study: Study) -> pl.DataFrame:
    """The reconciliation. Where there are histories, it has the policies that a step has `noted` without removing."""
    table = reconciliation_table(
        [(step, *counts[step], description) for step, description in STEPS.items() if step in counts]
    )
    if found is None:
        return table
    noted = {
        "unlisted_exits": found.unlisted_exits,
        "restated_exits": found.withdrawn_deaths + found.redated_deaths
        if study.decrement == DEATH
        else found.restated_exits,
        "unexplained_exits": found.unexplained,
        "deaths_after_leaving": found.late_deaths,
    }
    return table.with_columns(noted=col("step").replace_strict(noted, default=None, return_dtype=pl.Int64))


def check_reconciliation(
    reconciliation: pl.DataFrame, rejected_rows: int, rejected_deaths: int, lives: int, deaths: int
) -> None:
    """Stop unless it tells of the same rows, lives and deaths as the rejects, spells and cube."""
    accepted, last = reconciliation.row(1, named=True), reconciliation.row(-1, named=True)
    for what, accounted, found in (
        ("rejected rows", accepted["records_removed"], rejected_rows),
        ("rejected deaths", accepted["deaths_removed"], rejected_deaths),
        ("lives studied", last["records"], lives),
        ("deaths studied", last["deaths"], deaths),
    ):
        if accounted != found:
            raise InternalCheckError(f"The reconciliation has {accounted:,} {what}, the tables {found:,}.")


def check_conservation(spells: pl.DataFrame, cube: pl.DataFrame, study: Study) -> None:
    """Stop unless the spells and the cube tell of the same time and deaths."""
    time, died = col("exit_age") - col("entry_age"), col("died").cast(pl.Float64)
    measures = {"deaths": died, "central_exposure": time}
    if study.age_basis in SHIFTS:
        shifted = col("exit_age") + SHIFTS[study.age_basis]
        measures["initial_exposure"] = time + died * (shifted.ceil() - shifted)
    capped = spells.lazy().with_columns(col("amount").clip(0, study.amount_cap))
    if "deaths_amount" in cube.columns:
        measures |= {f"{name}_amount": measure * col("amount") for name, measure in measures.items()}
        if "claim_amount" in spells.columns:
            measures["deaths_amount"] = col("claim_amount").clip(0, study.amount_cap).fill_null(0)
    from_spells = capped.select("cell", **measures).group_by("cell").sum().sort("cell").collect(engine="streaming")
    from_cube = cube.group_by("cell").agg(col(*measures).sum()).sort("cell")
    if from_spells["cell"].to_list() != from_cube["cell"].to_list():
        raise InternalCheckError("The spells and the exposure cube have different risk cells.")
    # An age is a float, so a spell's length is known to about 1e-13 of a year.
    slack = 1e-12 * spells.select(col("amount").max().clip(0, study.amount_cap).fill_null(1).clip(1)).item()
    for name in measures:
        tolerance = (0, 0) if name == "deaths" else (1e-9, slack if name.endswith("_amount") else 1e-12)
        if not np.allclose(from_spells[name].to_numpy(), from_cube[name].to_numpy(), *tolerance):
            raise InternalCheckError(
                f"The spells and the cube disagree on {name}: {from_spells[name].sum()!r} against "
                f"{from_cube[name].sum()!r} in all."
            )
