"""The reserve methods on plain sequences of numbers, for use outside a study."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from pipeline.core.arrays import Floats
from pipeline.core.errors import DataCheckError, InputError
from pipeline.estimates.counts import Counts
from pipeline.estimates.kaplan_meier import RiskSet
from pipeline.reserves import function_fits
from pipeline.reserves.adequacy import compare_group, judge_book
from pipeline.reserves.bands import OpenClaims
from pipeline.reserves.field import FieldFit, fit_field
from pipeline.reserves.hazards import Expectancies, describe_breaches, integrated_at
from pipeline.reserves.held import Held, HeldOnClaims
from pipeline.reserves.tabulation import step_table
from pipeline.reserves.verdict_words import BOOK
from pipeline.settings.loading import make_section
from pipeline.settings.reserves import ExpectancyField, Reserves
from pipeline.tables.base import conform
from pipeline.tables.reserves import ReserveVerdicts


def _numbers(values: ArrayLike, name: str, size: int | None = None, *, positive: bool = False) -> Floats:
    array = np.asarray(values, dtype=np.float64)
    if array.ndim != 1 or not array.size or size not in (None, array.size):
        raise InputError(f"The {name} must be a list of {size or 'some'} numbers.")
    if (wrong := np.flatnonzero(~np.isfinite(array) | (array < 0) | (positive & (array == 0)))).size:
        raise DataCheckError(f"The {name} must be {'above' if positive else 'at least'} 0; see position {wrong[0]}.")
    return array


def _expectancies(
    knots: ArrayLike, expectancies: ArrayLike, weights: ArrayLike | None, force: float, limit: float | None
) -> Expectancies:
    make_section(Reserves, path="-", force_of_interest=force, limit=limit)
    start = _numbers(knots, "knots")
    if (wrong := np.flatnonzero(np.diff(start, append=limit or np.inf) <= 0)).size:
        raise DataCheckError(f"The knots must increase, and stay below any limit; see position {wrong[0]}.")
    values = _numbers(expectancies, "expectancies", start.size, positive=True)
    weight = np.ones(start.size) if weights is None else _numbers(weights, "weights", start.size, positive=True)
    return Expectancies(np.zeros(start.size, np.int64), start, values, weight, force, limit or np.inf)


def gauntlet(
    knots: ArrayLike,
    expectancies: ArrayLike,
    *,
    force_of_interest: float = 0.0,
    limit: float | None = None,
    repair: bool = False,
    weights: ArrayLike | None = None,
) -> pl.DataFrame:
    """The step hazard that has these expectancies at these knots. `weights` are for the repair."""
    given = _expectancies(knots, expectancies, weights, force_of_interest, limit)
    solved = given.repaired() if repair else given
    if solved.breaches.any():
        raise DataCheckError(describe_breaches(solved, "gauntlet", lambda group: ""))
    survival = np.exp(-integrated_at(solved.start, solved.hazard, solved.start))
    return step_table(solved).drop("group").with_columns(survival=survival, original_expectancy=given.expectancy)


def reserve_verdict(
    durations: ArrayLike,
    expectancies: ArrayLike,
    *,
    entry: ArrayLike,
    exit: ArrayLike,
    closed: ArrayLike,
    payments: ArrayLike | None = None,
    force_of_interest: float = 0.0,
    limit: float | None = None,
) -> pl.DataFrame:
    """The row of `reserve_verdicts` for expectancies held at these durations or ages, against spells (entry, exit].

    With yearly `payments`, each expectancy is an open claim's reserve over its payment. Without, they are a table.
    """
    if payments is None:
        table = _expectancies(durations, expectancies, None, force_of_interest, limit)
        held = Held.of_table(table.start, table.expectancy)
    else:
        make_section(Reserves, path="-", force_of_interest=force_of_interest, limit=limit)
        start = _numbers(durations, "durations")
        years = _numbers(expectancies, "expectancies", start.size)
        money = years * _numbers(payments, "payments", start.size, positive=True)
        order = np.lexsort((years, start))
        bands = OpenClaims.of(start[order], years[order], None, None)
        held = HeldOnClaims(
            bands.start, bands.reserve, np.repeat(np.arange(bands.cuts.size), bands.claims), money[order]
        )
    compared = compare_group(held, _risk_set(entry, exit, closed), Counts(), force_of_interest, limit or np.inf)
    return conform(ReserveVerdicts, judge_book([compared]).with_columns(reserve_group=pl.lit(BOOK)))


def _risk_set(entry: ArrayLike, exit: ArrayLike, closed: ArrayLike) -> RiskSet:
    """As in a study, a closure at its entry gets a day."""
    first = _numbers(entry, "values of entry")
    last, ended = _numbers(exit, "values of exit", first.size), _numbers(closed, "values of closed", first.size)
    if (wrong := np.flatnonzero((last < first) | ~np.isin(ended, (0, 1)))).size:
        raise DataCheckError(
            f"No exit may precede its entry, and closed must be true or false; see position {wrong[0]}."
        )
    return RiskSet.of(first, np.where((last == first) & (ended == 1), last + 1 / 365.25, last), ended == 1)


def fit_expectancy(
    function: str,
    knots: ArrayLike,
    expectancies: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    limit: float | None = None,
    pieces: int = 3,
) -> function_fits.ExpectancyFit:
    """The nearest valid "piecewise_linear", "rf1", "rf2" or "extended_rf2" function, by least squares."""
    make_section(Reserves, path="-", pieces=pieces)
    given = _expectancies(knots, expectancies, weights, 0.0, limit)
    return function_fits.fit_expectancy(function, given.start, given.expectancy, given.weight, given.limit, pieces)


def expectancy_field(
    x: ArrayLike,
    y: ArrayLike,
    *,
    x_knots: Sequence[float] | None = None,
    y_knots: Sequence[float] | None = None,
    min_claims: int = 10,
) -> FieldFit:
    """The two-dimensional field of closed claims whose costs have these two components."""
    lattice = {n: None if k is None else [float(v) for v in k] for n, k in (("x_knots", x_knots), ("y_knots", y_knots))}
    settings = make_section(ExpectancyField, x="x", y="y", min_claims=min_claims, **lattice)
    first = _numbers(x, "values of x")
    field = fit_field(first, _numbers(y, "values of y", first.size), settings.x_knots, settings.y_knots, min_claims)
    if field is None:
        raise DataCheckError(f"Fewer than {min_claims} claims exceed the first knots of both x and y.")
    return field
