"""The cube of a study of cells, reduced for one model. It stands in for the counts that spells give."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from polars import col

from pipeline.cells.records import CellFacts
from pipeline.core.arrays import Floats, Integers
from pipeline.core.errors import DataCheckError, InputError
from pipeline.exposure.bases import opening_age
from pipeline.exposure.schemas import CUBE
from pipeline.exposure.sums import summed
from pipeline.fitting.data.coding import CodedSpells, Coding
from pipeline.fitting.data.counts import Episodes, Points
from pipeline.fitting.data.experience import Experience, number_rows
from pipeline.fitting.data.model_data import ModelData
from pipeline.fitting.data.sufficient_statistics import FITTED, SufficientStatistics
from pipeline.lives.schemas import CELLS
from pipeline.settings.models import Model
from pipeline.store.work import Work

NO_LIVES = "A simulation needs each life's age and amount, which the cells of [[experience]] do not have."


@dataclass(frozen=True)
class Bands:
    """Deaths and central exposure in `width` years from the exact age `start`, in order of cell and then age."""

    cell: Integers
    age: Integers
    """What the study calls the band's first year of age."""
    start: Floats
    width: Integers
    deaths: Floats
    exposure: Floats


@dataclass(frozen=True)
class BandStatistics(SufficientStatistics):
    """Its points and episodes spread each band evenly, which serves for ranges of ages but not for a likelihood."""

    bands: Bands

    def episodes(self, cause: int = 0) -> Episodes:
        bands = self.bands
        return Episodes(
            bands.cell, bands.start, bands.start + bands.width, bands.exposure / bands.width, self.deaths[0]
        )

    def deaths_by_year(self) -> Points:
        """Each band's deaths, shared equally among the middles of its years."""
        bands = self.bands
        band = np.repeat(np.arange(bands.width.size), bands.width)
        year = np.arange(band.size) - (np.cumsum(bands.width) - bands.width)[band]
        return Points(bands.cell[band], bands.start[band] + year + 0.5, (bands.deaths / bands.width)[band])


class CellData(ModelData):
    """The deaths and exposure that a model is fitted to and tested on. An open group of ages is left out."""

    def __init__(self, work: Work, model: Model) -> None:
        cube, self._opening = work.read(CUBE), opening_age(work.settings.study) * (model.axis == "age")
        factors = work.settings.risk_factors
        rows = _on_axis(cube, model, factors, work.get(CellFacts).pooled_duration)
        used, cell = np.unique(rows["cell"].to_numpy(), return_inverse=True)
        cells = work.read(CELLS).drop("cell")[used]
        cells.columns = factors
        is_shared = "deaths_life_policies" in cube.columns and not cube["deaths_life_policies"].equals(cube["deaths"])
        self.experience = Experience(
            _no_spells, cells, (), 0, not rows["year"].has_nulls(), False, shared_causes=[0] * is_shared
        )
        self.model, self.coding = model, Coding(self.experience, model)
        self.derived = self.coding.derived
        rows = rows.with_columns(col("year").cast(pl.Float64), cell=cell)
        if "select_period" in self.derived:
            period = np.searchsorted(model.select_years, rows["duration"].to_numpy())
            rows = rows.with_columns(select_period=pl.Series(self.coding.select_levels).gather(period))
        coded = self.coding.of_cells(rows)
        views = {FITTED: coded}
        views |= {name: coded.split(level[cell], levels) for name, (level, levels) in self.coding.others.items()}
        if self.experience.dated and "year" not in self.derived:
            views["year"] = coded.split(*number_rows(rows.select("year")))
        self.statistics = {name: self._reduced(view, "") for name, view in views.items()}
        self.for_fitting = self.statistics[FITTED]
        weighted = views if is_shared else {}
        self.weighted_statistics = {name: self._reduced(view, "_life_policies") for name, view in weighted.items()}

    @property
    def spells(self) -> pl.DataFrame:
        raise InputError(NO_LIVES)

    def _reduced(self, coded: CodedSpells, weight: str) -> BandStatistics:
        figures = {"deaths": f"deaths{weight}", "exposure": f"central_exposure{weight}"}
        sums = summed(coded.spells.select("age", "age_width", cell=coded.cell, **figures), ["cell", "age", "age_width"])
        cell, age, width, deaths, exposure = (sums[name].to_numpy() for name in ("cell", "age", "age_width", *figures))
        start = np.maximum(age + self._opening, 0.0)
        count = exposure / width
        changes = Points(cell.repeat(2), np.c_[start, start + width].ravel(), np.c_[count, -count].ravel())
        died = Points(cell, start + width / 2, deaths).where(deaths > 0)
        return BandStatistics(coded.cells, changes, [died], Bands(cell, age, start, width, deaths, exposure))


def _no_spells(*_: object) -> Iterator[Any]:
    raise InputError(NO_LIVES)


def _on_axis(cube: pl.DataFrame, model: Model, factors: list[str], pooled: int | None) -> pl.DataFrame:
    """The cells that have exposure and a known place on the model's axis, as `age` and `age_width`."""
    derived = [name for name in model.variables if name not in factors]
    needs = {"year": "year", "issue_age": "issue_age", "select_period": "duration"}
    uses = {name: needs[name] for name in derived} | ({'axis = "duration"': "duration"} if model.axis != "age" else {})
    for use, key in uses.items():
        if key not in cube.columns or cube[key].has_nulls():
            raise InputError(
                f"Model {model.name}: {use} needs every cell's {key}. Name its column under [experience.columns]"
                + ", or export the cells with policy_years = true and no select_years." * (key != "year")
                + "." * (key == "year")
            )
    if "select_period" in derived and pooled and pooled <= model.select_years[-1]:
        raise InputError(
            f"Model {model.name}: the cells pool all policy years from {pooled}, so end its select_years sooner."
        )
    if model.axis == "duration":
        is_pooled = col("duration") >= (pooled or np.inf)
        is_pooled &= col("issue_age").is_null() if "issue_age" in cube.columns else True
        cube = cube.with_columns(age=col("duration") - 1, age_width=pl.when(~is_pooled).then(pl.lit(1, pl.Int64)))
    elif "age_width" not in cube.columns:
        cube = cube.with_columns(age_width=pl.lit(1, pl.Int64))
    rows = cube.filter(col("age_width").is_not_null(), col("central_exposure") > 0)
    if rows.is_empty():
        raise DataCheckError(f"Model {model.name} has nothing to fit, as every cell is an open group. Remove it.")
    return rows.with_columns(col("issue_age").cast(pl.Float64)) if "issue_age" in derived else rows
