"""The account from rows read to deaths studied, and the checks that every run must pass."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl
from polars import col

from pipeline.errors import InternalCheckError
from pipeline.exposure.bases import SHIFTS
from pipeline.settings.study import Study
from pipeline.timeline import FOREVER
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

_stop = pl.min_horizontal("stop", "first_stop")
_start = pl.max_horizontal("entry", "period_start")
_death = col("first_stop")
_died = col("first_event") < FOREVER
# A unit passes a test if any of its rows does. These work from cover, not spells, so that the two can be compared.
_TESTS = {
    "died": _died,
    "has_time": (col("entry") < _stop) | _died,
    "in_period": _start < pl.min_horizontal(_stop, "period_stop"),
    "in_ages": pl.max_horizontal(_start, "ages_start") < pl.min_horizontal(_stop, "period_stop", "ages_stop"),
    "by_end": _death <= col("study_stop"),
    "by_max_age": (_death <= col("ages_stop")) | (col("first_event") < col("ages_stop")),
    "covered": (col("entry") < _death) & (_death <= col("stop")),
    "usable": (_start < _death) & (_death <= pl.min_horizontal("stop", "period_stop")),
}


def find_outcomes(cover: pl.DataFrame) -> pl.DataFrame:
    """How many `units` of some windowed cover pass each combination of the steps' tests."""
    unit, passed = cover["unit"].to_numpy(), np.zeros(cover.height, np.uint16)
    for bit, test in enumerate(cover.lazy().select(**_TESTS, exists=True).collect()):
        passed |= test.to_numpy().astype(np.uint16) << bit
    outcome = np.zeros(unit.max(initial=0) + 1, np.uint16)
    np.bitwise_or.at(outcome, unit, passed)
    units = np.bincount(outcome[outcome > 0])
    found = np.flatnonzero(units)
    return pl.DataFrame({**{name: found >> bit & 1 == 1 for bit, name in enumerate(_TESTS)}, "units": units[found]})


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
