"""Forces by the study's cells, as an ultimate table with its select rates, or as one life's table from issue.

Unless ages rise on anniversaries, a policy year spans two or three of the study's years of age. Its force is then
their mean, in the shares that the study's exposure has.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import Floats, Integers, split
from pipeline.core.errors import InputError
from pipeline.core.wording import count, describe_group
from pipeline.estimates.support import SPARSE, USUAL, sparse_age, upper_quartile_age
from pipeline.expected.schemas import KEYS
from pipeline.exposure.openings import POLICY_AGE, opening_of_ages, opening_of_policy_years
from pipeline.exposure.stage import with_factors
from pipeline.exposure.subdivisions import Subdivision, subdivided_cube
from pipeline.exposure.sums import summed
from pipeline.life_tables.forces import Forces, LogForces
from pipeline.life_tables.intervals import normal_errors
from pipeline.life_tables.select import select_cells
from pipeline.settings.estimates import LifeTable
from pipeline.store.work import Work
from pipeline.tables.base import has_figure

_MOST_CELLS = 1000
_OLDEST = 200
# No two age bases are further apart. Any other gap is that of a rated age.
_LEAST_GAP, _MOST_GAP = -1, 2
_GAP = "^gap"


@dataclass(frozen=True, eq=False)
class Tabulation:
    """One life table's rates, in each of its risk cells."""

    work: Work
    settings: LifeTable
    forces: Forces
    cube: pl.DataFrame
    """The study's cells, with their factors, and by policy year if the source is."""

    @classmethod
    def of(cls, work: Work, settings: LifeTable, forces: Forces) -> "Tabulation":
        cube = subdivided_cube(work, Subdivision(by_policy_year=bool(forces.select_period)))
        return cls(work, settings, forces, with_factors(cube.rename({"cell": "^cell"}), work, "^cell"))

    @cached_property
    def cells(self) -> list[str]:
        """The columns that tell the risk cells apart."""
        basis = self.forces.basis
        names = {*self.forces.levels, *(basis.settings.by if basis and basis.levels else ())}
        return [
            name for name in dict.fromkeys([*self.work.settings.risk_factors, *self.forces.levels]) if name in names
        ]

    @cached_property
    def _factors(self) -> list[str]:
        return [name for name in self.cells if self.forces.levels.get(name) is None]

    @cached_property
    def _levels(self) -> list[dict[str, str]]:
        """Every combination, or only those observed if that is far too many."""
        columns = [self.cube.select(name).unique().sort(name) for name in self._factors]
        if np.prod([column.height for column in columns], dtype=float) > _MOST_CELLS:
            columns = [self.cube.select(self._factors).unique().sort(self._factors)]
        columns += [pl.DataFrame({name: levels}) for name, levels in self.forces.levels.items() if levels]
        if not columns:
            return [{}]
        levels = reduce(lambda some, more: some.join(more, how="cross", maintain_order="left_right"), columns)
        if levels.height > _MOST_CELLS:
            raise InputError(
                f"Life table {self.settings.name} would have {levels.height:,} risk cells, and {_MOST_CELLS:,} is the "
                f"most. Give {self.forces.words} fewer factors, or group their levels."
            )
        return levels.to_dicts()

    @property
    def varies_by_year(self) -> bool:
        return self.forces.is_by_year or bool(self.forces.basis and self.forces.basis.needs_year)

    @cached_property
    def year(self) -> int | None:
        """That of a period table whose rates vary by year; by default the study's last."""
        basis, settings = self.forces.basis, self.settings
        if self.varies_by_year:
            last = self.cube.select(col("year").max()).item()
            return None if settings.birth_year else settings.year or last or (basis.settings.year if basis else None)
        if settings.year or settings.birth_year:
            raise InputError(f"Life table {settings.name}: {self.forces.words} has no trend. Remove the year.")
        return None

    @cached_property
    def _observed_ages(self) -> tuple[int, int]:
        width = col("age_width").fill_null(1) if has_figure(self.cube.schema, "age_width") else 1
        return self.cube.select(first=col("age").min(), last=(col("age") + width - 1).max()).row(0)

    @cached_property
    def _ages(self) -> Integers:
        """From the youngest fitted, or the first of `ages`, to the last that may have a rate."""
        first, last = self.forces.ages or self._observed_ages
        first = min(first, self.settings.ages[0]) if self.settings.ages else first
        if basis := self.forces.basis:
            oldest = pl.coalesce("age", POLICY_AGE, _OLDEST).max()
            last = max(table.rates.select(oldest).item() for table in basis.tables.values())
        elif self.settings.ages:
            last = max(last, self.settings.ages[1])
        return np.arange(first, last + 1)

    def _at(self, levels: dict[str, str], cells: pl.DataFrame, gaps: Integers, *, joint: bool) -> LogForces:
        """The forces by gap and cell, where a cell's `age` is raised by each gap."""
        born = self.settings.birth_year
        year = pl.lit(self.year, pl.Int64) if self.year or not born else col("age") + born
        cells = cells.with_columns(year=year).cast(dict.fromkeys(KEYS, pl.Int64))
        rows = pl.concat(cells.with_columns(col("age") + gap) for gap in gaps.tolist())
        basis = self.forces.basis
        labels = dict.fromkeys(basis.settings.by if basis else ()) | levels
        found = self.forces.at(rows.with_columns(pl.lit(v, pl.String).alias(name) for name, v in labels.items()), joint)
        ages, (youngest, oldest) = rows["age"].to_numpy(), self._observed_ages
        found = found._replace(extrapolated=found.extrapolated | (ages < youngest) | (ages > oldest))
        factor = None if found.factor is None else found.factor.reshape(gaps.size, cells.height, -1)
        arrays: list[Any] = list(found[:5])
        estimate, lower, upper, marks, centre = (np.asarray(array).reshape(gaps.size, -1) for array in arrays)
        # A rate of 1 closes a table at its own age only.
        estimate = np.where(np.isposinf(estimate) & (gaps != 0)[:, None], np.nan, estimate)
        return LogForces(estimate, lower, upper, marks, centre, factor)

    @cached_property
    def _select_exposure(self) -> pl.DataFrame:
        """By risk cell, issue age, policy year and the gap from those to the study's age. Empty if there is no gap."""
        cube, keys = self.cube, [*self._factors, "issue_age", "duration", _GAP]
        if "issue_age" not in cube.columns or "duration" not in cube.columns or has_figure(cube.schema, "age_width"):
            return pl.DataFrame()
        cube = cube.select(*keys[:-1], "central_exposure", (col("age") - POLICY_AGE).alias(_GAP))
        cube = cube.filter(col("duration") <= self.forces.select_period, col(_GAP).is_between(_LEAST_GAP, _MOST_GAP))
        return summed(cube, keys) if (cube[_GAP] != 0).any() else pl.DataFrame()

    @cached_property
    def _gaps(self) -> Integers:
        exposure = self._select_exposure
        return np.unique(exposure[_GAP].to_numpy()) if exposure.height else np.zeros(1, np.int64)

    @cached_property
    def _select_cells(self) -> pl.DataFrame:
        ages = np.arange(self._ages[0] - self._gaps[-1], self._ages[-1] - self._gaps[0] + 1)
        return select_cells(ages, self.forces.select_period)

    @cached_property
    def _select_forces(self) -> list[LogForces]:
        return [self._at(levels, self._select_cells, self._gaps, joint=False) for levels in self._levels]

    @cached_property
    def _shares(self) -> Floats:
        """Of each gap. Exposure counts as far as its forces differ, so that the table expects the deaths fitted."""
        if self._gaps.size == 1:
            return np.ones(1)
        places = self._select_cells.select("issue_age", "duration").with_row_index("^place")
        exposure = split(
            self._select_exposure.join(places, ["issue_age", "duration"], maintain_order="left"), self._factors
        )
        plain, weighted = np.zeros((2, self._gaps.size))
        for levels, found in zip(self._levels, self._select_forces, strict=True):
            if (rows := exposure.get(tuple(levels[name] for name in self._factors))) is not None:
                forces = np.exp(found.estimate[:, rows["^place"].to_numpy()])
                spread = np.nan_to_num(np.fmax.reduce(forces) - np.fmin.reduce(forces), posinf=0)
                gap, years = np.searchsorted(self._gaps, rows[_GAP].to_numpy()), rows["central_exposure"].to_numpy()
                plain += np.bincount(gap, years, plain.size)
                weighted += np.bincount(gap, years * spread, plain.size)
        # The plain shares decide only where the forces do not differ.
        return np.asarray(weighted + 1e-15 * (plain + 1))

    def rates(self) -> tuple[pl.DataFrame, list[str]]:
        """The rates of a `Source`, ultimate or from the issue age; and the warnings."""
        start, ages, frames, lacking = self.settings.issue_age, self._ages, [], []
        if start is None:
            cells, gaps, shares = self._ultimate_cells(ages), np.zeros(1, np.int64), np.ones(1)
        else:
            ages = np.arange(start, max(ages[-1], start) + 1)
            cells = pl.DataFrame({"age": ages, "issue_age": start, "duration": ages - start + 1})
            gaps, shares = self._gaps, self._shares
        for levels in self._levels:
            rates = mean_rates(cells.select("age"), self._at(levels, cells, gaps, joint=True), shares)
            if rates.is_empty() or (start is not None and rates["age"][0] != start):
                lacking.append(levels)
            else:
                frames.append(_labelled(self._with_support(rates, levels), levels))
        if not frames:
            self._refuse_empty()
        lost = (
            f"leaves out {count(len(lacking), 'risk cell')} with no rates from {self.forces.words}, such as "
            f"that{describe_group(lacking[0])}. Join levels that have no deaths to others, or give them a table."
            for _ in lacking[:1]
        )
        return pl.concat(frames), [*lost, *self._unobserved(frames)]

    def _unobserved(self, frames: list[pl.DataFrame]) -> list[str]:
        """For risk cells with no exposure whose rates are all extrapolated, as are those that rest on an alias."""
        cells = [
            rates.select(self._factors).row(0) for rates in frames if self._factors and rates["extrapolated"].all()
        ]
        observed = set(self.cube.select(self._factors).unique().rows()) if cells else set()
        unseen = [dict(zip(self._factors, cell, strict=True)) for cell in cells if cell not in observed]
        return [
            f"has rates for {count(len(unseen), 'risk cell')} with no exposure, such as that{describe_group(levels)}. "
            "They rest on an assumption, such as an aliased term taken as 0, and their intervals do not allow for it."
            for levels in unseen[:1]
        ]

    @cached_property
    def _last_age(self) -> int:
        """That of a period table for the study's last year."""
        period = replace(self, settings=self.settings.model_copy(update={"year": None, "birth_year": None}))
        return int(period.rates()[0]["age"].to_numpy().max())

    def at_other_times(self, settings: LifeTable) -> pl.DataFrame:
        """The rates of another year or cohort. A cohort is followed to the end, or its values would be wrong."""
        rates = replace(self, settings=settings).rates()[0]
        first, last = (0, _OLDEST) if settings.replaces_tail else settings.ages or (0, _OLDEST)
        if settings.birth_year and rates["age"].to_numpy().max() < (last := min(last, self._last_age)):
            remedy = "Widen its `years`" if settings.graduation else "Fit year as a number"
            raise InputError(
                f"Life table {settings.name}: lives born in {settings.birth_year} need rates to "
                f"{settings.birth_year + last}, which {self.forces.words} lacks. {remedy}, or use a period table."
            )
        return rates.filter(col("age").is_between(first, last))

    def _ultimate_cells(self, ages: Integers) -> pl.DataFrame:
        """Each age in the first policy year after the select period."""
        return pl.DataFrame(
            {"age": ages, "issue_age": ages - self.forces.select_period, "duration": self.forces.select_period + 1}
        )

    def _refuse_empty(self) -> None:
        settings, (first, last) = self.settings, self.forces.ages or self._observed_ages
        asked = {"issue_age": settings.issue_age, "year": self.year, "birth_year": settings.birth_year}
        words = " and ".join(f"{key} = {value}" for key, value in asked.items() if value is not None)
        remedy = f"Its ages are {first} to {last}. Choose ages and years that it covers"
        remedy += ", or widen its `ages` or `years`." if settings.graduation else "."
        tables = self.forces.basis.tables.values() if self.forces.basis and settings.issue_age is None else ()
        if tables and not any(table.rates["duration"].has_nulls() for table in tables):
            remedy = "Its basis has no ultimate rates. Add those to its file, or set issue_age."
        raise InputError(
            f"Life table {settings.name}: {self.forces.words} has no rates for {words or 'any age'}. {remedy}"
        )

    @cached_property
    def _by_age(self) -> tuple[list[str], dict[tuple[str, ...], pl.DataFrame]]:
        """A graduation's groups each have their own shape, and a GLM's cells pool their deaths."""
        by = [name for name in self.forces.levels if self.settings.graduation]
        return by, split(summed(self.cube.select(*by, "age", "deaths", "central_exposure"), [*by, "age"]), by)

    def _with_support(self, rates: pl.DataFrame, levels: dict[str, str]) -> pl.DataFrame:
        by, groups = self._by_age
        ages, deaths, years = (
            groups[tuple(levels[name] for name in by)][n].to_numpy() for n in ("age", "deaths", "central_exposure")
        )
        # A basis's own shape is the user's assumption, and no extrapolation of these data.
        sparse = sparse_age(ages, deaths) if self.forces.fits_ages or self.settings.replaces_tail else _OLDEST + 1
        flags = {SPARSE: col("age") >= sparse, USUAL: col("age") <= upper_quartile_age(ages, years)}
        return rates.with_columns(**flags)

    def select(self) -> tuple[pl.DataFrame | None, list[str]]:
        """The frame `SELECT_RATES`, if the table is the ultimate of one with select years; and the warnings."""
        if not self.forces.select_period or self.settings.issue_age is not None:
            return None, []
        select = self._select_cells.with_columns(opening_age=opening_of_policy_years(self.work))
        ultimate = pl.DataFrame({"age": self._ages, "opening_age": opening_of_ages(self.work)})
        frames, lacking, years = [], [], {*range(1, self.forces.select_period + 1)}
        for levels, found in zip(self._levels, self._select_forces, strict=True):
            later = self._at(levels, self._ultimate_cells(self._ages), np.zeros(1, np.int64), joint=False)
            rates = [mean_rates(select, found, self._shares), mean_rates(ultimate, later, np.ones(1))]
            # Whoever loads a table that lacks a select year would take the ultimate rate there, or 0.
            if not (absent := years - {*rates[0]["duration"]}):
                frames.append(_labelled(pl.concat(rates, how="diagonal"), levels))
            elif rates[1].height:
                lacking.append(f"policy year {min(absent)}{describe_group(levels)}")
        lost = (
            f"has no select rates in {count(len(lacking), 'risk cell')}, as {self.forces.words} has none in {place}. "
            "If that year has no deaths, join it to another in `bands`."
            for place in lacking[:1]
        )
        return pl.concat(frames) if frames else None, list(lost)


def _labelled(rates: pl.DataFrame, levels: dict[str, str]) -> pl.DataFrame:
    return rates.with_columns(pl.lit(level, pl.String).alias(name) for name, level in levels.items())


def mean_rates(cells: pl.DataFrame, found: LogForces, shares: Floats) -> pl.DataFrame:
    """The cells that have a rate, with the mean over the gaps that have one."""
    has_rate = ~np.isnan(found.estimate)
    with np.errstate(all="ignore"):
        weights = shares[:, None] * has_rate / (shares @ has_rate)
        parts = [np.where(has_rate, weights * np.exp(logs), 0) for logs in (*found[:3], found.centre)]
        figures = {
            name: -np.expm1(-part.sum(axis=0))
            for name, part in zip(("qx", "qx_lower", "qx_upper"), parts, strict=False)
        }
        marks = (found.extrapolated | ~has_rate).all(axis=0)
        rates = cells.hstack(pl.DataFrame({**figures, "extrapolated": marks}, nan_to_null=True))
        if found.factor is not None:
            centre = parts[-1].sum(axis=0)
            factor = np.nan_to_num((parts[-1] / centre)[..., None] * found.factor).sum(axis=0)
            # However many ways the fit can move, they move one table in no more than it has ages.
            square = np.asarray(np.linalg.qr(factor.T, mode="r")).T
            rates = rates.with_columns(
                normal_errors(np.log(centre), np.pad(square, ((0, 0), (0, len(square) - square.shape[1]))))
            )
    return rates.filter(np.asarray(has_rate.any(axis=0)))
