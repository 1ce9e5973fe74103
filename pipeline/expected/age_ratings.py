"""The age rating at which a basis expects the deaths that happened, and the step that finds it for each level."""

from collections.abc import Iterator

import numpy as np
import polars as pl
from polars import col
from scipy.optimize.elementwise import find_root

from pipeline.core.arrays import Floats, Integers
from pipeline.core.statuses import DEATH
from pipeline.core.wording import listing
from pipeline.expected.age_rated import AGE_RATING
from pipeline.expected.basis import Basis, bases_of
from pipeline.expected.cells import with_issue_ages
from pipeline.expected.ratios import on_initial_exposure, summarise
from pipeline.expected.stage import cells_to_compare, with_expected, with_rates
from pipeline.expected.warnings import held_by_rating
from pipeline.exposure.sums import summed
from pipeline.settings.expected import EVERYONE, MOST_AGE_RATING, ActualExpected
from pipeline.store.records import Record
from pipeline.store.work import Work
from pipeline.tables.base import has_figure, stack
from pipeline.tables.pensions import AgeRatings

_TRIAL = "^trial"
_FIGURES = {"age_rating": "ratio", "lower": "lower", "upper": "upper"}
"""Each is the rating that brings this column of `actual_expected_summary` to 1."""
_TOLERANCE = 1e-11
_MOST_ROWS = 500_000


class MatchingRatings(Record):
    """For life tables: by basis and level, a row of `age_ratings` with its intervals at 95%."""

    by_basis: dict[str, dict[str, dict[str, float | None]]]


def find_age_ratings(work: Work) -> None:
    """Write `age_ratings`."""
    settings, cube = work.settings, cells_to_compare(work)
    chosen, is_mortality = settings.actual_expected, settings.study.decrement == DEATH
    rated_tables = {table.expected for table in settings.life_tables if table.adjustment == "age_rating"}
    frames, by_basis, warnings = [], {}, []
    for basis in bases_of(work):
        if not (chosen.age_ratings or basis.settings.name in rated_tables):
            continue
        name, cells = basis.settings.name, with_issue_ages(cube, basis, work)[0]
        if not basis.is_by_birth:
            cells = _pooled(cells, [name for name in settings.risk_factors if name not in basis.settings.by])
        found, remarks = matching_ratings(cells, basis, chosen, is_mortality=is_mortality)
        # No setting can name a missing level.
        frames.append(found.filter(col("level") != ""))
        warnings += [f"Basis {name}: {text}" for text in remarks]
        if name in rated_tables:
            if chosen.confidence != 0.95:
                at_95 = chosen.model_copy(update={"confidence": 0.95})
                found = matching_ratings(cells, basis, at_95, is_mortality=is_mortality)[0]
            by_basis[name] = found.drop("basis").rows_by_key("level", named=True, unique=True)
    if chosen.age_ratings and settings.own_bases:
        warnings.append(
            f"There is no age rating for {listing(settings.own_bases)}, whose expected deaths come from the files of "
            "cells. A rating needs the table itself, under [[expected]]."
        )
    work.write_result(AgeRatings, stack(AgeRatings, frames))
    work.put(MatchingRatings(by_basis=by_basis))
    work.warn("age_ratings", warnings)


def _pooled(cells: pl.DataFrame, unused: list[str]) -> pl.DataFrame:
    """The cells added up over the factors that do not affect their rates."""
    return summed(cells, [name for name, kind in cells.schema.items() if not kind.is_float() and name not in unused])


def matching_ratings(
    cells: pl.DataFrame, basis: Basis, settings: ActualExpected, *, is_mortality: bool = True
) -> tuple[pl.DataFrame, list[str]]:
    """Rows of `age_ratings` for everyone and for each level, and the warnings.

    The interval holds the ratings at which that of actual over expected holds 1.
    """
    cells = cells.filter(with_rates(cells.with_columns(pl.lit(0.0).alias(AGE_RATING)), basis)["reason"].is_null())
    if cells.is_empty():
        return stack(AgeRatings, []), []
    keys = basis.keys_of(cells)
    levels = {EVERYONE: np.arange(cells.height)} | {key: np.flatnonzero(keys == key) for key in keys.unique().sort()}
    suffixes = ["", "_amount"] if has_figure(cells.schema, "deaths_amount") else [""]
    figures = {name + suffix: ratio + suffix for suffix in suffixes for name, ratio in _FIGURES.items()}
    members, ratios = list(levels.values()), list(figures.values())

    def log_ratios(years: Floats, problems: Integers) -> Floats:
        """A problem is one level and one figure. All are tried at once, as far as memory allows."""
        level, figure = np.divmod(problems, len(ratios))
        trials, trial = np.unique(np.column_stack([level, years]), axis=0, return_inverse=True)
        rows = [members[int(place)] for place in trials[:, 0]]
        batch = np.cumsum([each.size for each in rows]) // _MOST_ROWS
        found = np.full((len(rows), len(ratios)), np.nan)
        for chosen in (np.flatnonzero(batch == number) for number in np.unique(batch)):
            number = np.repeat(chosen, [rows[place].size for place in chosen])
            tried = cells[np.concatenate([rows[place] for place in chosen])]
            tried = tried.with_columns(pl.Series(_TRIAL, number), pl.Series(AGE_RATING, trials[number, 1]))
            inside = with_expected(with_rates(tried, basis).filter(col("reason").is_null()))
            if inside.height:
                sums = summarise(inside if is_mortality else on_initial_exposure(inside), [_TRIAL], settings)
                found[sums[_TRIAL].to_numpy()] = sums.select(ratios).to_numpy()
        with np.errstate(divide="ignore"):
            return np.asarray(np.clip(np.log(found[trial, figure]), -1e3, 1e3))

    problems = np.arange(len(levels) * len(ratios))
    bounds = (-float(MOST_AGE_RATING), float(MOST_AGE_RATING))
    roots = find_root(log_ratios, bounds, args=(problems,), tolerances={"fatol": _TOLERANCE, "xatol": _TOLERANCE})
    # Where a cell's rate reaches 1 the ratio jumps, and may jump past 1.
    years = np.where(roots.success & (np.abs(roots.f_x) < 1e-8), roots.x, np.nan).reshape(len(levels), -1)
    for lower, upper in ((years[:, first + 1], years[:, first + 2]) for first in range(0, len(ratios), 3)):
        # Rates that fall with age turn the interval round.
        is_turned = lower > upper
        lower[is_turned], upper[is_turned] = upper[is_turned], lower[is_turned]
    rows = pl.DataFrame(
        {
            "basis": basis.settings.name,
            "level": list(levels),
            "deaths": [cells["deaths"].gather(rows).sum() for rows in members],
            **dict(zip(figures, years.T, strict=True)),
        }
    ).fill_nan(None)
    return rows, list(_warnings(rows, cells, members, basis, suffixes))


def _warnings(
    found: pl.DataFrame, cells: pl.DataFrame, members: list[Integers], basis: Basis, suffixes: list[str]
) -> Iterator[str]:
    for suffix in suffixes:
        ratings, weighting = found[f"age_rating{suffix}"], "by amounts" if suffix else "by lives"
        if ratings.has_nulls():
            yield (
                f"no age rating within {MOST_AGE_RATING} years matches the experience {weighting} for "
                f"{listing(map(repr, found['level'].filter(ratings.is_null())))}. A level needs deaths, and rates "
                "that change with age."
            )
        # Everyone's cells are the levels' cells again, so they are told of only where no level's are held.
        years = np.zeros(cells.height)
        for rating, rows in zip(ratings[1:], members[1:], strict=True):
            years[rows] = rating or 0
        for tried in (years, np.full(cells.height, ratings[0] or 0.0)):
            if held := held_by_rating(basis, cells.with_columns(pl.Series(AGE_RATING, tried))):
                yield f"at the age ratings that match {weighting}, {held}"
                break
