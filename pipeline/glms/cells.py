"""A study's cells as one GLM needs them: cut as its formula asks, and with the expected deaths of its basis."""

import polars as pl
from polars import col

from pipeline.cells.records import CellFacts
from pipeline.core.errors import DataCheckError, InputError
from pipeline.core.statuses import DEATH
from pipeline.core.wording import band_name, count
from pipeline.expected.stage import cells_on_basis, with_amount_bands
from pipeline.exposure.policy_years import WholeYears
from pipeline.exposure.schemas import CUBE
from pipeline.exposure.subdivisions import Subdivision, amount_breaks
from pipeline.exposure.sums import MONTH
from pipeline.settings.glms import NUMBERS, Glm
from pipeline.store.work import Work
from pipeline.tables.base import has_figure


def cuts_for(glm: Glm, work: Work) -> Subdivision:
    """Cells from files are taken as they are."""
    if work.settings.experience:
        return Subdivision()
    factors = work.settings.risk_factors
    is_banded = glm.uses("amount_band", factors)
    return Subdivision(
        amount_breaks=amount_breaks(work, glm.amount_bands, f"GLM {glm.name}") if is_banded else None,
        by_month=glm.uses("season", factors),
        held_out_share=glm.held_out_share,
        by_policy_year=bool({"duration", "issue_age"} & {*glm.variables}),
    )


def cells_for(glm: Glm, cube: pl.DataFrame, cuts: Subdivision, work: Work) -> tuple[pl.DataFrame, list[str]]:
    """The cells that the basis covers, and warnings of any that are left out."""
    cells, outside = cells_on_basis(cube, glm.expected, work)
    warnings = _left_out(outside, f"for which {glm.expected} has no usable rate; see outside_table")
    warnings += _part_years(cube, cuts, work)
    if glm.weighting == "amounts" and (
        "expected_deaths_amount" not in cells.columns or cells["expected_deaths_amount"].has_nulls()
    ):
        lacking = "its expected deaths_amount under [experience.expected]" if "deaths_amount" in cells.columns else None
        remedy = f"Name {lacking or 'deaths_amount and exposure_amount'}" if work.settings.experience else None
        raise InputError(
            f"GLM {glm.name} is by amounts, and there are no expected deaths by amount. "
            f'{remedy or "Map the field amount in every extract"}, or set weighting = "lives".'
        )
    if cuts.amount_breaks is not None:
        cells = with_amount_bands(cells, cuts.amount_breaks)
    for name in (name for name in NUMBERS if name in glm.variables or (name == "year" and glm.held_out_years)):
        if cells[name].has_nulls():
            remedy = "Name its column under [experience.columns]" if work.settings.experience else "Give them dates"
            raise InputError(f"GLM {glm.name} needs the {name} of every cell, and some have none. {remedy}.")
    if "age" in glm.variables and has_figure(cells.schema, "age_width"):
        is_open = without_an_age(glm, cells)
        warnings += _left_out(cells.filter(is_open), "in an open group of ages, which has no middle")
        cells = cells.filter(~is_open)
    if "duration" in glm.variables and (facts := work.find(CellFacts)) and facts.pooled_duration:
        warnings += _pooled_durations(glm, facts.pooled_duration)
    if work.settings.experience and glm.uses("season", work.settings.risk_factors):
        cells = with_months(glm, cells)
    return with_numbers(glm, cells), warnings


def _part_years(cube: pl.DataFrame, cuts: Subdivision, work: Work) -> list[str]:
    """A study that has whole policy years of its own has said what they leave out."""
    if work.settings.study.decrement == DEATH or not cuts.by_policy_year or work.find(WholeYears):
        return []
    figures = ["deaths", "central_exposure"]
    (exits, years), (kept_exits, kept_years) = (
        cells[figures].sum().row(0) for cells in (work.read(CUBE, figures), cube)
    )
    warning = (
        f"it uses only policy years that lie wholly in the observed period. That leaves out {exits - kept_exits:,.0f} "
        f"of {count(exits, 'exit')} and {max(1 - kept_years / years, 0):.0%} of the exposure."
    )
    return [warning] * (exits > kept_exits or kept_years < 0.995 * years)


def _left_out(cells: pl.DataFrame, why: str) -> list[str]:
    deaths, years = cells["deaths", "central_exposure"].sum().row(0)
    return [f"it leaves out {count(deaths, 'death')} and {years:,.1f} years {why}."] * bool(cells.height)


def without_an_age(glm: Glm, cells: pl.DataFrame) -> pl.Series:
    """The open groups among bands of ages, where age is a number. A band must lie within one of the GLM's own."""
    last = col("age") + col("age_width") - 1
    for start in glm.bands.get("age", ()):
        for age, width in cells.filter(col("age") < start, last.fill_null(start) >= start)["age", "age_width"].rows()[
            :1
        ]:
            raise InputError(
                f"GLM {glm.name}: bands.age starts a band at {start}, within the cells' band {band_name(age, width)}, "
                f"which cannot be cut. Start it at {age}."
            )
    return cells["age_width"].is_null() & ("age" not in (*glm.bands, *glm.categorical))


def _pooled_durations(glm: Glm, pooled: int) -> list[str]:
    if glm.bands.get("duration", [pooled])[-1] > pooled:
        raise InputError(
            f"GLM {glm.name}: the cells pool policy years from {pooled}, so no band of duration can start later. "
            "Correct bands.duration."
        )
    warning = f"the cells pool policy years from {pooled}, and all those are taken as {pooled}. Put duration in bands."
    return [warning] * ("duration" not in (*glm.bands, *glm.categorical))


def with_months(glm: Glm, cells: pl.DataFrame) -> pl.DataFrame:
    """The cells with the `MONTH` that their column `month` gives."""
    months = cells["month"].cast(pl.String).cast(pl.Float64, strict=False)
    for value in cells["month"].filter(~months.is_in([float(n) for n in range(1, 13)]).fill_null(False)).head(1):
        raise DataCheckError(f"GLM {glm.name}: season needs each month as a number from 1 to 12, and one is '{value}'.")
    return cells.with_columns(months.cast(pl.Int64).alias(MONTH))


def with_numbers(glm: Glm, cells: pl.DataFrame) -> pl.DataFrame:
    """The cells with their `numeric` factors as numbers."""
    for name in glm.numeric:
        numbers = cells[name].cast(pl.Float64, strict=False)
        if (unusable := cells[name].filter(~numbers.is_finite().fill_null(False)).unique().sort()).len():
            raise DataCheckError(
                f"GLM {glm.name}: {name} is listed under `numeric`, but has {count(unusable.len(), 'value')} such as "
                f"'{unusable[0]}' that cannot be read as a number. Correct the input, or fit it as a category."
            )
        cells = cells.with_columns(numbers)
    if "sex" in glm.variables and cells["sex"].has_nulls():
        raise InputError(
            f"GLM {glm.name}: the formula has sex, and some cells have none. Map that field, or remove it."
        )
    return cells
