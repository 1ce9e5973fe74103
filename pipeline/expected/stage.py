"""The step that compares deaths with those expected on each basis."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl
from polars import col

from pipeline.core.errors import InputError
from pipeline.core.statuses import DEATH
from pipeline.core.wording import break_labels
from pipeline.expected import cells as of_cells
from pipeline.expected.age_rated import AGE_RATING
from pipeline.expected.basis import Basis, bases_of, for_key
from pipeline.expected.ratings import pooled_over_ratings, rated
from pipeline.expected.ratios import in_age_bands, on_initial_exposure, summarise
from pipeline.expected.warnings import absurd_ratios, basis_warnings
from pipeline.exposure.policy_years import cube_for_ratios
from pipeline.exposure.stage import with_factors
from pipeline.exposure.subdivisions import Subdivision, amount_breaks, subdivided_cube
from pipeline.exposure.sums import AMOUNT_BAND, RATING_KEYS
from pipeline.settings.study import Settings
from pipeline.store.work import Work
from pipeline.tables.base import declared_columns, has_figure, stack
from pipeline.tables.expected import ActualExpected, ActualExpectedSummary, OutsideTable

_CELL = ("age", "year", "duration", "issue_age")
_Banded = tuple[pl.DataFrame, tuple[float, ...]]
"""A cube that is cut by amount, and the amounts that start its bands."""


def compare_with_expected(work: Work) -> None:
    """Write `actual_expected`, its summary, and `outside_table`."""
    settings = work.settings
    cube = cube_for_ratios(work)
    of_cells.refuse_absent_groupings(cube, settings)
    cube, banded = labelled_cells(cube, work), _by_amount_band(work)
    compared, outside, warnings = [], [], []
    summaries: list[pl.DataFrame] = []
    for name, inside, beyond, is_select, remarks in _with_each_basis(cube, work):
        inside = pooled_over_ratings(inside)
        compared.append(inside)
        outside.append(pooled_over_ratings(beyond))
        warnings += [f"Basis {name}: {text}" for text in (*remarks, *of_cells.missing_squares(inside))]
        if inside.height:
            summaries += _summaries(inside, banded, is_select, work)
    for table, frames in ((ActualExpected, compared), (OutsideTable, outside), (ActualExpectedSummary, summaries)):
        groups = settings.study.factors + ["amount_band"] * bool(banded and table is ActualExpectedSummary)
        frame = stack(table, frames, groups)
        optional = [name for name, spec in declared_columns(table, {}).items() if not spec.required]
        frame = frame.drop(name for name in optional if _is_absent(name, cube, frame))
        work.write_result(table, frame, groups)
    work.warn("expected", warnings)


def cells_to_compare(work: Work) -> pl.DataFrame:
    """The cells of `actual_expected`, before any basis is applied."""
    return labelled_cells(cube_for_ratios(work), work)


def labelled_cells(cube: pl.DataFrame, work: Work) -> pl.DataFrame:
    """The cube with every key, null where it has none, and with sex and the factors."""
    cube = cube.with_columns(pl.lit(None, pl.Int64).alias(name) for name in _CELL if name not in cube.columns)
    return with_factors(cube.rename({"cell": "^cell"}), work, "^cell").drop("^cell")


def cells_on_basis(cube: pl.DataFrame, name: str, work: Work) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Any cube's cells as `actual_expected` would have them on one basis, and as `outside_table` would."""
    _, inside, beyond, *_ = next(_with_each_basis(labelled_cells(cube, work), work, only=name))
    return inside, beyond


def _by_amount_band(work: Work) -> _Banded | None:
    if not work.settings.compares_by_amount_band:
        return None
    breaks = amount_breaks(work, work.settings.actual_expected.amount_bands, "actual_expected.groupings")
    return subdivided_cube(work, Subdivision(amount_breaks=breaks)), breaks


def with_amount_bands(cells: pl.DataFrame, breaks: Sequence[float]) -> pl.DataFrame:
    """Cells of a cube that is cut at these amounts, with an `amount_band` whose names sort in order of amount."""
    labels = break_labels(breaks)
    return cells.with_columns(amount_band=pl.Series(labels, dtype=pl.Enum(labels)).gather(cells[AMOUNT_BAND]))


def _is_absent(name: str, cube: pl.DataFrame, frame: pl.DataFrame) -> bool:
    """Whether the study lacks a figure by amounts. Cells may have amounts without their squares."""
    lacks_squares = name.endswith("_squared") and "deaths_amount_squared" not in cube.columns
    return (lacks_squares and not frame[name].count()) or "deaths_amount" not in cube.columns


def _with_each_basis(
    cube: pl.DataFrame, work: Work, only: str | None = None
) -> Iterator[tuple[str, pl.DataFrame, pl.DataFrame, bool, list[str]]]:
    """Each basis's name, the cells that it covers, those that it does not, whether it is select, and its warnings."""
    for basis in (basis for basis in bases_of(work) if only in (None, basis.settings.name)):
        cells, warnings = of_cells.with_issue_ages(cube, basis, work)
        cells = with_rates(cells, basis).with_columns(basis=pl.lit(basis.settings.name))
        inside = with_expected(cells.filter(col("reason").is_null()))
        compared = inside if work.settings.study.decrement == DEATH else on_initial_exposure(inside)
        warnings += basis_warnings(basis, cells, compared, work)
        yield basis.settings.name, inside, cells.drop_nulls("reason"), basis.is_select, warnings
    for number, name in enumerate(work.settings.own_bases):
        if only not in (None, name):
            continue
        inside = of_cells.with_own_expected(cube, number, work).with_columns(basis=pl.lit(name))
        yield name, inside, inside.clear(), False, absurd_ratios(inside)


def with_rates(cube: pl.DataFrame, basis: Basis) -> pl.DataFrame:
    """The cells with the basis's `expected_qx`, and the `reason` where that cannot be used."""
    lookup = cube.select(*_CELL, *{AGE_RATING} & {*cube.columns})
    lookup = lookup.with_columns(col("year").fill_null(pl.lit(basis.settings.year, pl.Int64)))
    if basis.needs_year and lookup["year"].has_nulls():
        raise InputError(
            f"Basis {basis.settings.name} varies by calendar year, and some rows have no dates. Set its `year`."
        )
    # The ages of a life table have no exposure, and are each of one year of birth.
    if basis.is_by_birth and "central_exposure" in cube.columns:
        lookup = lookup.with_columns(basis.born_earlier(cube))
    keys, width = basis.keys_of(cube), cube["age_width"] if has_figure(cube.schema, "age_width") else None
    rates, has_table = np.empty(cube.height), np.empty(cube.height, dtype=bool)
    for key in keys.unique():
        in_level = (keys == key).to_numpy()
        cells = lookup.filter(in_level)
        rates[in_level] = (
            basis.rates(key, cells) if width is None else of_cells.band_rates(basis, key, cells, width.filter(in_level))
        )
        has_table[in_level] = for_key(basis.tables, key) is not None
    is_open = np.zeros_like(has_table) if width is None else width.is_null().to_numpy()
    if any(key in cube.columns for key in RATING_KEYS):
        rates = cube.select(rated(pl.lit(pl.Series(rates)), cube)).to_series().to_numpy()
    reason = np.select([~has_table, is_open, np.isnan(rates), rates == 1], [1, 2, 3, 4])
    reasons = pl.Series([None, "no_table", "open_group", "no_rate", "certain_death"])
    return cube.with_columns(expected_qx=rates, reason=reasons.gather(reason))


def with_expected(cells: pl.DataFrame) -> pl.DataFrame:
    """Cells that have an `expected_qx`, with their expected deaths."""
    q = col("expected_qx")
    weights = ("", "_amount", "_amount_squared", "_life_policies")
    suffixes = [suffix for suffix in weights if has_figure(cells.schema, f"deaths{suffix}")]
    on_initial = [suffix for suffix in suffixes if suffix in weights[:2]]
    if _has_reporting_error(cells):
        suffixes.append("_reporting_error")
    return cells.with_columns(
        *((col(f"central_exposure{suffix}") * -(-q).log1p()).alias(f"expected_deaths{suffix}") for suffix in suffixes),
        *((col(f"initial_exposure{suffix}") * q).alias(f"expected_deaths_initial{suffix}") for suffix in on_initial),
    )


def _has_reporting_error(cells: pl.DataFrame) -> bool:
    """A factor takes precedence over the figure of its name."""
    is_factor = cells.schema.get("expected_deaths_reporting_error") == pl.String
    return has_figure(cells.schema, "central_exposure_reporting_error") and not is_factor


def _groupings(settings: Settings, is_select: bool) -> list[list[str]]:
    """Those asked for, and the total. Left to the default, a select basis is shown by duration too."""
    chosen = settings.actual_expected
    by_duration = is_select and chosen.groupings == type(chosen)().groupings
    return list(map(list, dict.fromkeys(map(tuple, [[], *chosen.groupings, *[["duration"]] * by_duration]))))


def _summaries(inside: pl.DataFrame, banded: _Banded | None, is_select: bool, work: Work) -> Iterator[pl.DataFrame]:
    """One basis's rows for each grouping. Only those by amount band come from the cube that is cut by amount."""
    settings = work.settings
    compared = [inside, *([cells_on_basis(banded[0], inside["basis"][0], work)[0]] if banded else [])]
    compared = compared if settings.study.decrement == DEATH else list(map(on_initial_exposure, compared))
    for grouping in _groupings(settings, is_select):
        if banded and "amount_band" in grouping:
            yield with_amount_bands(_summary(compared[1], grouping, settings), banded[1]).cast(
                {"amount_band": pl.String}
            )
        else:
            yield _summary(compared[0], grouping, settings)


def _summary(cells: pl.DataFrame, grouping: list[str], settings: Settings) -> pl.DataFrame:
    if "age_band" in grouping:
        cells = in_age_bands(cells, settings.actual_expected.age_band)
    columns = {"age_band": "age"} | ({"amount_band": AMOUNT_BAND} if AMOUNT_BAND in cells.columns else {})
    keys = [columns.get(name, name) for name in grouping]
    keys += ["age_width"] * ("age" in keys and has_figure(cells.schema, "age_width"))
    labels = {"basis": pl.lit(cells["basis"][0]), "grouping": pl.lit(", ".join(grouping) or "all")}
    return summarise(cells, keys, settings.actual_expected).with_columns(**labels)
