"""The step that compares deaths with those expected on each basis."""

import numpy as np
import polars as pl
from polars import col

from pipeline.core.errors import InputError
from pipeline.core.statuses import DEATH
from pipeline.expected.basis import Basis, bases_of, for_key
from pipeline.expected.ratios import on_initial_exposure, summarise
from pipeline.expected.warnings import basis_warnings
from pipeline.exposure.policy_years import cube_for_ratios
from pipeline.exposure.stage import with_factors
from pipeline.extracts.records import ExtractContents
from pipeline.settings.study import Settings
from pipeline.store.work import Work
from pipeline.tables.base import declared_columns, has_figure, stack
from pipeline.tables.expected import ActualExpected, ActualExpectedSummary, OutsideTable

_CELL = ("age", "year", "duration", "issue_age")


def compare_with_expected(work: Work) -> None:
    """Write `actual_expected`, its summary, and `outside_table`."""
    settings = work.settings
    cube = cube_for_ratios(work)
    cube = cube.with_columns(pl.lit(None, pl.Int64).alias(name) for name in _CELL if name not in cube.columns)
    cube = with_factors(cube.rename({"cell": "^cell"}), work, "^cell").drop("^cell")
    compared, outside, summaries, warnings = [], [], [], []
    for basis in bases_of(work):
        cells = _with_rates(cube, basis).with_columns(basis=pl.lit(basis.settings.name))
        inside = with_expected(cells.filter(col("reason").is_null()))
        compared.append(inside)
        outside.append(cells.drop_nulls("reason"))
        warnings += [f"Basis {basis.settings.name}: {text}" for text in basis_warnings(basis, cells, inside, work)]
        if inside.height:
            inside = inside if settings.study.decrement == DEATH else on_initial_exposure(inside)
            summaries += [_summary(inside, grouping, settings) for grouping in _groupings(settings, basis)]
    for table, frames in ((ActualExpected, compared), (OutsideTable, outside), (ActualExpectedSummary, summaries)):
        frame = stack(table, frames, settings.study.factors)
        if not work.get(ExtractContents).has_amounts:
            frame = frame.drop(name for name, spec in declared_columns(table, {}).items() if not spec.required)
        work.write_result(table, frame, settings.study.factors)
    work.warn("expected", warnings)


def _with_rates(cube: pl.DataFrame, basis: Basis) -> pl.DataFrame:
    lookup = cube.select(_CELL).with_columns(col("year").fill_null(pl.lit(basis.settings.year, pl.Int64)))
    if basis.needs_year and lookup["year"].has_nulls():
        raise InputError(
            f"Basis {basis.settings.name} varies by calendar year, and some rows have no dates. Set its `year`."
        )
    keys = basis.keys_of(cube)
    rates, has_table = np.empty(cube.height), np.empty(cube.height, dtype=bool)
    for key in keys.unique():
        in_level = (keys == key).to_numpy()
        rates[in_level] = basis.rates(key, lookup.filter(in_level))
        has_table[in_level] = for_key(basis.tables, key) is not None
    reason = np.select([~has_table, np.isnan(rates), rates == 1], ["no_table", "no_rate", "certain_death"], "")
    return cube.with_columns(expected_qx=rates, reason=pl.Series(reason).replace("", None))


def with_expected(cells: pl.DataFrame) -> pl.DataFrame:
    """Cells that have an `expected_qx`, with their expected deaths."""
    q = col("expected_qx")
    weights = ("", "_amount", "_amount_squared", "_life_policies")
    suffixes = [suffix for suffix in weights if has_figure(cells.schema, f"deaths{suffix}")]
    on_initial = [suffix for suffix in suffixes if suffix in weights[:2]]
    return cells.with_columns(
        *((col(f"central_exposure{suffix}") * -(-q).log1p()).alias(f"expected_deaths{suffix}") for suffix in suffixes),
        *((col(f"initial_exposure{suffix}") * q).alias(f"expected_deaths_initial{suffix}") for suffix in on_initial),
    )


def _groupings(settings: Settings, basis: Basis) -> list[list[str]]:
    """Those asked for, and the total. Left to the default, a select basis is shown by duration too."""
    chosen = settings.actual_expected
    by_duration = basis.is_select and chosen.groupings == type(chosen)().groupings
    return list(map(list, dict.fromkeys(map(tuple, [[], *chosen.groupings, *[["duration"]] * by_duration]))))


def _summary(cells: pl.DataFrame, grouping: list[str], settings: Settings) -> pl.DataFrame:
    width = settings.actual_expected.age_band
    if "age_band" in grouping:
        cells = cells.with_columns(age=col("age") // width * width)
    keys = ["age" if name == "age_band" else name for name in grouping]
    labels = {"basis": pl.lit(cells["basis"][0]), "grouping": pl.lit(", ".join(grouping) or "all")}
    return summarise(cells, keys, settings.actual_expected).with_columns(**labels)
