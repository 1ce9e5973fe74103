"""The account from rows read to deaths studied, and the checks that every run must pass."""

from collections.abc import Mapping, Sequence

import duckdb
import numpy as np
import polars as pl
from polars import col

from pipeline.database import fetch
from pipeline.errors import InternalCheckError
from pipeline.exposure.bases import SHIFTS
from pipeline.settings.study import Study
from pipeline.validation.ledger import ledger

STEPS = {
    "rows_read": "Every row of every extract, apart from blank lines",
    "rows_accepted": "Rejected rows",
    "distinct_rows": "Exact repeats of a row",
    "policies": "Further stretches of the same policy",
    "lives": "Further policies of the same life (none, unless the decrement is death)",
    "with_time_observed": "Survivors with no time under cover",
    "in_study_period": "Lives with no cover on the usable days between the study's start and end",
    "in_age_range": "Lives with no cover in that period between min_age and max_age",
    "deaths_by_study_end": "Deaths after the study's end; the lives stay as survivors",
    "deaths_in_age_range": "Deaths after max_age; the lives stay as survivors",
    "deaths_under_cover": "Deaths after all the life's cover had ended; the lives stay as survivors",
    "deaths_studied": "Deaths in an excluded period, or outside their extract's usable dates",
}

# This works from the rows of cover, not from the spells, so that the two can be compared.
_OUTCOMES = """
WITH rows AS (
    SELECT *, min(event) OVER life AS first_event, min(event_stop) OVER life AS first_stop
    FROM cover WINDOW life AS (PARTITION BY unit)
), units AS (
    SELECT first_event IS NOT NULL AS died,
        bool_or(entry < least(stop, first_stop)) OR died AS has_time,
        bool_or(greatest(entry, period_start) < least(stop, first_stop, period_stop)) AS in_period,
        bool_or(greatest(entry, period_start, ages_start) < least(stop, first_stop, period_stop, ages_stop))
            AS in_ages,
        bool_or(first_stop <= study_stop) AS by_end,
        bool_or(first_stop <= ages_stop OR first_event < ages_stop) AS by_max_age,
        bool_or(entry < first_stop AND first_stop <= stop) AS covered,
        bool_or(greatest(entry, period_start) < first_stop AND first_stop <= least(stop, period_stop)) AS usable
    FROM rows GROUP BY unit, first_event
)
SELECT * EXCLUDE (died), died, count(*) AS units FROM units GROUP BY ALL
"""


def find_outcomes(connection: duckdb.DuckDBPyConnection) -> pl.DataFrame:
    """How many `units` of the view `cover` pass each combination of the steps' tests."""
    return fetch(connection, _OUTCOMES)


def reconcile(outcomes: pl.DataFrame, earlier: Mapping[str, Sequence[int]]) -> pl.DataFrame:
    """The reconciliation, continuing from the records and deaths left at the `earlier` steps."""

    def left(lives: pl.Expr, *deaths: str) -> tuple[int, int]:
        kept = outcomes.filter(lives)
        return int(kept["units"].sum()), int(kept.filter("died", *deaths)["units"].sum())

    studied = col("in_ages")
    counts = {
        **earlier,
        "with_time_observed": left(col("has_time")),
        "in_study_period": left(col("in_period")),
        "in_age_range": left(studied),
        "deaths_by_study_end": left(studied, "by_end"),
        "deaths_in_age_range": left(studied, "by_end", "by_max_age"),
        "deaths_under_cover": left(studied, "by_end", "by_max_age", "covered"),
        "deaths_studied": left(studied, "by_end", "by_max_age", "usable"),
    }
    return ledger([(step, *counts[step], description) for step, description in STEPS.items()])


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
    spells = spells.with_columns(col("amount").clip(0, study.amount_cap), col("cell").cast(pl.Int64))
    if "deaths_amount" in cube.columns:
        measures |= {f"{name}_amount": measure * col("amount") for name, measure in measures.items()}
    from_spells = spells.group_by("cell").agg(**{name: m.sum() for name, m in measures.items()}).sort("cell")
    from_cube = cube.group_by("cell").agg(col(*measures).sum()).sort("cell")
    if not from_spells["cell"].equals(from_cube["cell"]):
        raise InternalCheckError("The spells and the exposure cube have different risk cells.")
    # An age is a float, so a spell's length is known to about 1e-13 of a year.
    slack = 1e-12 * spells.select(col("amount").fill_null(1).clip(1).max()).item()
    for name in measures:
        tolerance = (0, 0) if name == "deaths" else (1e-9, slack if name.endswith("_amount") else 1e-12)
        if not np.allclose(from_spells[name].to_numpy(), from_cube[name].to_numpy(), *tolerance):
            raise InternalCheckError(
                f"The spells and the cube disagree on {name}: {from_spells[name].sum()!r} against "
                f"{from_cube[name].sum()!r} in all."
            )
