"""Expected deaths in a study of cells: from the files' own columns, over bands of ages, and from select tables."""

import numpy as np
import polars as pl
from polars import col

from pipeline.cells.layout import expected_figure
from pipeline.cells.records import CellFacts
from pipeline.core.arrays import Floats
from pipeline.core.errors import InputError
from pipeline.core.statuses import DEATH
from pipeline.expected.basis import Basis
from pipeline.laws.bands import central_rate_of
from pipeline.settings.experience import WEIGHTS
from pipeline.settings.study import Settings
from pipeline.store.work import Work
from pipeline.tables.base import has_figure

_BELOW_ONE = 1 - 1e-12
_LENGTHEN = "export the cells from their study with policy_years = true and no select_years"


def with_own_expected(cells: pl.DataFrame, number: int, work: Work) -> pl.DataFrame:
    """The expected deaths of one of the files' own bases, as they are, on both exposures; and the q that they imply."""
    given = {
        w: col(expected_figure(number, w)) for w in WEIGHTS if has_figure(cells.schema, expected_figure(number, w))
    }
    count = given[""]
    for weight, like in (("_amount_squared", "_amount"), ("_life_policies", "")):
        if weight not in given and like in given and has_figure(cells.schema, f"deaths{weight}"):
            exposure = col(f"central_exposure{like}")
            given[weight] = (
                pl.when(exposure > 0).then(given[like] * col(f"central_exposure{weight}") / exposure).otherwise(0)
            )
    if "deaths_amount" in cells.columns:
        given.setdefault("_amount", pl.lit(None, pl.Float64))
    is_initial = "central" in work.get(CellFacts).approximated or work.settings.study.decrement != DEATH
    q = count / col("initial_exposure") if is_initial else 1 - (-count / col("central_exposure")).exp()
    return cells.with_columns(
        *(figure.alias(f"expected_deaths{weight}") for weight, figure in given.items()),
        *(given[weight].alias(f"expected_deaths_initial{weight}") for weight in WEIGHTS[:2] if weight in given),
        expected_qx=q.fill_nan(0).clip(0, _BELOW_ONE),
        reason=pl.lit(None, pl.String),
    )


def band_rates(basis: Basis, key: str, lookup: pl.DataFrame, width: pl.Series) -> Floats:
    """For each band, the q of a constant force that is the table's central rate over it; NaN for an open group."""
    closes = np.zeros(lookup.height, dtype=bool)

    def force(years: np.ndarray) -> Floats:
        q = basis.rates(key, lookup.with_columns(col("age") + years))
        closes[q == 1] = True
        return np.asarray(-np.log1p(-q))

    rates = -np.expm1(-central_rate_of(force, width.fill_null(1).to_numpy()))
    return np.where(width.is_null().to_numpy(), np.nan, np.where(closes, 1.0, rates))


def with_issue_ages(cells: pl.DataFrame, basis: Basis, work: Work) -> tuple[pl.DataFrame, list[str]]:
    """The cells as a select table needs them, with warnings. Those that cannot say which rate applies are refused."""
    facts, name = work.find(CellFacts), basis.settings.name
    if facts is None or not basis.is_select:
        return cells, []
    period = max(table.select_period for table in basis.tables.values())
    ultimate = "To use only its ultimate rates, set ultimate = true."
    if cells["duration"].has_nulls():
        raise InputError(
            f"Basis {name} is select, and the cells have no duration. Name its column under [experience.columns], or "
            f"{_LENGTHEN}. {ultimate}"
        )
    if facts.pooled_duration and facts.pooled_duration <= period:
        raise InputError(
            f"Basis {name} is select for {period} years, and the cells pool policy years from {facts.pooled_duration}, "
            f"or give no issue age there. Split them, or {_LENGTHEN}. {ultimate}"
        )
    is_select = col("duration") <= period
    if has_figure(cells.schema, "age_width") and cells.filter(is_select, col("age_width") > 1).height:
        raise InputError(f"Basis {name} is select, which needs single ages and not bands. {ultimate}")
    if not cells.filter(is_select, col("issue_age").is_null()).height:
        return cells, []
    issue_age = col("age") - col("duration") + 1
    warning = "the cells have no issue age, so it is taken as the age less the completed policy years."
    return cells.with_columns(issue_age=pl.when(is_select, issue_age >= 0).then(issue_age)), [warning]


def missing_squares(cells: pl.DataFrame) -> list[str]:
    """A warning if there are expected deaths by amounts, and nothing to give their variance."""
    if "expected_deaths_amount_squared" in cells.columns or "expected_deaths_amount" not in cells.columns:
        return []
    if cells["expected_deaths_amount"].has_nulls():
        return ["there is no ratio by amounts, as no column gives its expected deaths_amount."]
    return [
        "the ratios by amounts have no confidence intervals or credibility, which need sums of squared amounts. Name "
        "deaths_amount_squared and exposure_amount_squared under [experience.columns], if the files have them."
    ]


def refuse_absent_groupings(cube: pl.DataFrame, settings: Settings) -> None:
    """A grouping by a key that the cells lack would give one row, in silence."""
    for key in ("duration", "issue_age") if settings.experience else ():
        if any(key in grouping for grouping in settings.actual_expected.groupings) and key not in cube.columns:
            raise InputError(
                f"actual_expected.groupings: the cells have no {key}. Name its column under [experience.columns], or "
                f"{_LENGTHEN}."
            )
