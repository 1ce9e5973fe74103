"""The step that turns accepted reserves into knots and hazards."""

import hashlib

import numpy as np
import polars as pl
from polars import col

from pipeline.core.errors import DataCheckError, InputError
from pipeline.core.wording import count, listing
from pipeline.reserves.bands import Banded, ClosedClaims, OpenClaims
from pipeline.reserves.hazards import Expectancies, describe_breaches, integrated_at
from pipeline.reserves.reading import ReserveContents, group_words, labelled, layout_of, reserves_of
from pipeline.reserves.rows import Kind
from pipeline.reserves.schemas import KNOTS, RESERVE_ROWS
from pipeline.reserves.tabulation import (
    bootstrap_intervals,
    closing_probabilities,
    default_period,
    period_starts,
    step_table,
)
from pipeline.settings.reserves import Reserves
from pipeline.store.work import Work
from pipeline.tables.base import stack
from pipeline.tables.records import Reconciliation
from pipeline.tables.reserves import Gauntlet, GauntletRates, ReserveReconciliation
from pipeline.validation.reconciliation import reconciliation_table

_THIN_BAND = 10
_USED = {
    Kind.TABLE: ("positive_expectancies", "Expectancies of zero after a group's last positive one"),
    Kind.OPEN_CLAIMS: ("open_claims", "Closed claims"),
    Kind.CLOSED_CLAIMS: ("closed_claims", "Open claims, and closed ones of size zero or not above the first knot"),
}


def invert_reserves(work: Work) -> None:
    """Write `gauntlet`, `gauntlet_rates` and the reserves' reconciliation, and `knots` for later steps."""
    reserves, layout = reserves_of(work), layout_of(work)
    accepted = work.read(RESERVE_ROWS, ["group", "start", "expectancy", "used"])
    rows = accepted.filter("used").sort("group", "start", "expectancy")
    if layout.kind == Kind.CLOSED_CLAIMS:
        rows = rows.filter(col("start") > (reserves.knots or [0])[0])
    if rows.is_empty():
        raise DataCheckError(f"{reserves.path} has no {_USED[layout.kind][0].replace('_', ' ')}. Check its fields.")
    knots, banded = _knots(rows, layout.kind, reserves)
    given = _checked(work, knots)
    solved = given.repaired() if reserves.repair else given
    if solved.breaches.any():
        raise DataCheckError(describe_breaches(solved, reserves.path, lambda group: group_words(work, group)))

    steps, rates = _tabulate(work, solved, banded)
    steps = steps.with_columns(
        knots["claims"],
        original_expectancy=given.expectancy,
        scale=pl.lit(layout.scale),
        basis=pl.lit("closed_claims" if layout.kind == Kind.CLOSED_CLAIMS else "reserves"),
    )
    work.write(KNOTS, steps)
    work.write_result(Gauntlet, labelled(work, stack(Gauntlet, [steps])), reserves.by)
    work.write_result(GauntletRates, labelled(work, stack(GauntletRates, [rates])), reserves.by)
    contents = work.get(ReserveContents)
    read, selected, passed = contents.read, contents.selected, contents.accepted
    account = [
        ("rows_read", read, None, "Every row of the file, apart from blank lines"),
        ("rows_selected", selected, None, "Rows that do not match `where`"),
        ("rows_accepted", passed, None, "Rejected rows"),
        (_USED[layout.kind][0], rows.height, None, _USED[layout.kind][1]),
        ("knots", knots.height, None, "Repeats of a knot, or further claims behind one"),
    ]
    work.write_result(
        ReserveReconciliation if work.settings.extracts else Reconciliation, reconciliation_table(account)
    )
    work.warn("gauntlet", _warnings(work, accepted, steps))


def _knots(rows: pl.DataFrame, kind: Kind, reserves: Reserves) -> tuple[pl.DataFrame, dict[int, Banded]]:
    if kind == Kind.TABLE:
        return rows.drop("used").unique(maintain_order=True).with_columns(claims=pl.lit(None, pl.Int64)), {}
    banded: dict[int, Banded] = {}
    frames, choice = [], (reserves.knots, reserves.min_claims)
    for (group,), members in rows.group_by("group", maintain_order=True):
        start, reserve = members["start"].to_numpy(), members["expectancy"].to_numpy()
        bands = OpenClaims.of(start, reserve, *choice) if kind == Kind.OPEN_CLAIMS else ClosedClaims.of(start, *choice)
        banded[group], (knots, expectancy) = bands, bands.knots()
        frames.append(pl.DataFrame({"start": knots, "expectancy": expectancy, "claims": bands.claims, "group": group}))
    return pl.concat(frames).cast({"group": pl.Int64}), banded


def _checked(work: Work, knots: pl.DataFrame) -> Expectancies:
    reserves = reserves_of(work)
    for group, start in knots.filter(col("expectancy") <= 0).select("group", "start").head(1).rows():
        raise DataCheckError(
            f"{reserves.path}: no claim in the band at {start:.6g}{group_words(work, group)} has a reserve. Widen "
            "the bands, or mark those claims closed."
        )
    if reserves.force_of_interest * knots["start"].to_numpy().max() > 200:
        raise InputError(f"{reserves.path}: force_of_interest is yearly, but these knots cannot be years. Remove it.")
    weight = knots["claims"].fill_null(1).cast(pl.Float64)
    groups, start, expectancy = (knots[name].to_numpy() for name in ("group", "start", "expectancy"))
    return Expectancies(
        groups, start, expectancy, weight.to_numpy(), reserves.force_of_interest, reserves.limit or np.inf
    )


def _tabulate(work: Work, solved: Expectancies, banded: dict[int, Banded]) -> tuple[pl.DataFrame, pl.DataFrame]:
    reserves = reserves_of(work)
    period = reserves.period or default_period(reserves.limit or solved.start.max())
    survival, mass = np.empty(solved.start.size), np.full(solved.start.size, np.nan)
    rates, step_intervals, period_intervals = [], [], []
    for members in solved.groups():
        group, start, hazard = int(solved.group[members.start]), solved.start[members], solved.hazard[members]
        survival[members] = np.exp(-integrated_at(start, hazard, start))
        if reserves.limit:
            mass[members.stop - 1] = np.exp(-integrated_at(start, hazard, np.array(reserves.limit)))
        periods = period_starts(start, period, solved.limit)
        reaching = np.minimum(np.exp(-integrated_at(start, hazard, periods)), 1)
        q = closing_probabilities(start, hazard, periods, period, solved.limit)
        rates.append([np.full(periods.size, group), periods, periods + period, reaching, q])
        if banded and reserves.bootstrap:
            # Each group has a separate stream, so that adding one leaves the others' confidence intervals as they were.
            stream = int.from_bytes(hashlib.sha256(group_words(work, group).encode()).digest()[:8])
            random = np.random.default_rng([reserves.seed, stream])
            by_step, by_period = bootstrap_intervals(banded[group], solved, periods, period, reserves.bootstrap, random)
            step_intervals.append(by_step)
            period_intervals.append(by_period)
    steps = step_table(solved).with_columns(survival=survival, mass_at_limit=pl.Series(mass).fill_nan(None))
    by_period = pl.DataFrame(np.concatenate(rates, axis=1).T, ["group", "start", "end", "survival", "qx"], orient="row")
    by_period = by_period.cast({"group": pl.Int64})
    if step_intervals:
        return steps.with_columns(pl.concat(step_intervals)), by_period.with_columns(pl.concat(period_intervals))
    return steps, by_period


def _warnings(work: Work, accepted: pl.DataFrame, steps: pl.DataFrame) -> list[str]:
    layout, warnings = layout_of(work), []
    if layout.kind == Kind.TABLE and (zeros := accepted.filter(~col("used"))).height:
        warnings.append(
            f"Left out {count(zeros.height, 'trailing zero')} in {count(zeros['group'].n_unique(), 'group')}. Each "
            "such group's last step starts at its last positive expectancy."
        )
    if absent := sorted(set(accepted["group"].unique()) - set(steps["group"].unique())):
        named = listing((group_words(work, group).removeprefix(" for ") for group in absent[:9]), 8)
        warnings.append(f"No {_USED[layout.kind][0].replace('_', ' ')}, so no hazards, for {named}.")
    if thin := steps.filter(col("claims") < _THIN_BAND).height:
        warnings.append(
            f"Fewer than {_THIN_BAND} claims stand behind {count(thin, 'knot')}, whose intervals are too narrow."
        )
    change = (steps["expectancy"] - steps["original_expectancy"]).abs().to_numpy()
    if repaired := int((change > 0).sum()):
        warnings.append(
            f"Repaired {count(repaired, 'expectancy', 'expectancies')}, by up to {change.max():.6g}. The "
            "gauntlet table has the original beside each."
        )
    if level := int(steps["zero_hazard"].sum()):
        warnings.append(
            f"The gauntlet has {count(level, 'step')} of zero hazard. Rounded or repaired expectancies do this; "
            "the column zero_hazard marks them."
        )
    if layout.kind == Kind.OPEN_CLAIMS and layout.scale == "money":
        warnings.append(
            "Money-scale hazards assume that the mean reserve at an amount paid is the mean excess of all claims "
            "that pass it. Open claims need not be such a sample, so these are no test of reserve adequacy."
        )
    return warnings
