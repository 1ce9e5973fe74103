"""Spells as a model sees them: in its risk cells, and cut wherever one of its variables changes."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import Integers
from pipeline.core.errors import DataCheckError, InputError
from pipeline.core.timeline import birthday, calendar_place, exact_age, year_of
from pipeline.core.wording import break_labels, count
from pipeline.fitting.data.counts import number_keys
from pipeline.fitting.data.experience import Experience, number_rows, only, paired
from pipeline.fitting.schemas import ULTIMATE
from pipeline.settings.models import Model

MOST_RESIDUAL_LEVELS = 60
_MOVING = ("select_period", "year")


@dataclass(frozen=True)
class CodedSpells:
    """Spells or segments of them, each with its row of `cells`. Those are distinct, and in sort order."""

    spells: pl.DataFrame
    cell: Integers
    cells: pl.DataFrame

    def split(self, level: Integers, levels: pl.DataFrame) -> "CodedSpells":
        """The same spells, in cells that a further variable divides."""
        cell, keys = number_keys(self.cell * levels.height + level)
        return CodedSpells(self.spells, cell, paired(self.cells, levels, keys))


class Coding:
    """How a model reads any partition of an experience. It holds no spells."""

    def __init__(self, experience: Experience, model: Model) -> None:
        self.model, self.dated, cells = model, experience.dated, experience.cells
        self.derived = [name for name in model.variables if name not in cells.columns]
        for name in self.derived:
            if name in ("year", "birth_cohort") and not self.dated:
                raise InputError(f"Model {model.name}: {name} needs dates, and some rows have only ages.")
            if name.startswith("amount") and not experience.has_amounts:
                raise InputError(f"Model {model.name}: {name} needs an amount on every policy. Map that field.")
        cells = cells.with_columns(_as_numbers(cells[name], model.name) for name in model.numeric)
        self._groups = number_rows(only(cells, [name for name in cells.columns if name in model.variables]))
        self.others = {
            name: number_rows(cells.select(name))
            for name in cells.columns
            if name not in model.variables and has_residuals(cells[name])
        }
        """For each factor with residuals but no term: the level of each of the experience's cells, and the levels."""
        self.anchor = "birth" if model.axis == "age" else "origin"
        self.age_offset = experience.age_offset
        self.select_years = model.select_years if "select_period" in self.derived else []
        self.select_levels = select_levels(self.select_years)
        self.breaks: dict[str, Sequence[float]] = {}
        """Where the bands of each banded variable start."""
        if "birth_cohort" in self.derived and model.cohort_breaks:
            self.breaks["birth_cohort"] = model.cohort_breaks
        if "amount_band" in self.derived:
            bands = model.amount_bands
            self.breaks["amount_band"] = _quantile_breaks(experience, bands) if isinstance(bands, int) else bands
        self.levels = {name: break_labels(breaks) for name, breaks in self.breaks.items()}
        """The levels of each derived category, with the baseline first."""
        self.levels["select_period"] = [ULTIMATE, *self.select_levels[:-1]]

    @property
    def columns(self) -> list[str]:
        """The columns of the spells that it needs."""
        names = ["cell", "cause", "entry_age", "exit_age", "dated", "birth", "start", "stop"]
        names += ["by_issue_age"] * bool(self.age_offset) + ["rated_age"] * ("issue_age" in self.derived)
        needs_origin = self.select_years or self.anchor == "origin" or "issue_age" in self.derived
        return names + ["origin"] * bool(needs_origin) + ["amount"] * bool({"amount", "amount_band"} & {*self.derived})

    @property
    def axis_offset(self) -> float:
        """What is added to the years since the anchor, in spells that are `by_issue_age`."""
        return self.age_offset if self.anchor == "birth" else 0.0

    def whole(self, spells: pl.DataFrame) -> CodedSpells:
        """The spells uncut, in cells of the variables that stay the same throughout a spell."""
        coded = CodedSpells(spells, self._groups[0][spells["cell"].to_numpy()], self._groups[1])
        for name in self.derived:
            if name not in _MOVING:
                coded = coded.split(*number_rows(self._derive(spells, name).to_frame(name)))
        return coded

    def of_cells(self, rows: pl.DataFrame) -> CodedSpells:
        """The same for rows of grouped experience, which have a column for each derived variable."""
        coded = CodedSpells(rows, self._groups[0][rows["cell"].to_numpy()], self._groups[1])
        for name in self.derived:
            coded = coded.split(*number_rows(rows.select(name)))
        return coded

    def cut(self, spells: pl.DataFrame, *, by_year: bool = False) -> CodedSpells:
        """The spells on the model's axis, cut at the end of each select period and, if asked, at each new year."""
        if self.select_years:
            spells = spells.cast({"start": pl.Float64, "stop": pl.Float64})
            ends = [pl.lit(-np.inf), *(_anniversary(years) for years in self.select_years), pl.lit(np.inf)]
            spells = pl.concat(
                _between(spells, *bounds).with_columns(select_period=pl.lit(level))
                for level, bounds in zip(self.select_levels, pairwise(ends), strict=True)
            )
        if by_year:
            first, last = years_of(spells)
            spells = pl.concat(
                _between(spells, new_year(year), new_year(year + 1)).with_columns(year=float(year))
                for year in range(int(first.min()), int(last.max()) + 1)
            )
        if by_year or self.select_years or self.anchor == "origin":
            spells = spells.with_columns(entry_age=self._on_axis(col("start")), exit_age=self._on_axis(col("stop")))
            spells = spells.filter((col("entry_age") < col("exit_age")) | col("cause").is_not_null())
        coded = self.whole(spells)
        for name in _MOVING:
            if name in spells.columns:
                coded = coded.split(*number_rows(spells.select(name)))
        return coded

    def _on_axis(self, time: pl.Expr) -> pl.Expr:
        """A time as exact years of age, or of duration."""
        day = pl.when("dated").then(time).cast(pl.Int64)
        in_years = time if self.anchor == "birth" else time - col("origin")
        years = pl.coalesce(exact_age(pl.when("dated").then(self.anchor).cast(pl.Int64), day), in_years)
        return years + col("by_issue_age") * self.axis_offset if self.axis_offset else years

    def _derive(self, spells: pl.DataFrame, name: str) -> pl.Series:
        if name == "issue_age":
            day = pl.when("dated").then("origin").cast(pl.Int64)
            age = pl.coalesce(col("rated_age").cast(pl.Float64), exact_age(col("birth"), day), "origin")
            return spells.select(age.floor()).to_series()
        values = spells["amount"] if name != "birth_cohort" else self._birth_years(spells)
        if name in self.breaks:
            return pl.Series(self.levels[name])[np.searchsorted(self.breaks[name], values.to_numpy(), "right")]
        return values.cast(pl.Float64)

    def _birth_years(self, spells: pl.DataFrame) -> pl.Series:
        earlier = spells["by_issue_age"].to_numpy() * round(365 * self.age_offset) if self.age_offset else 0
        return pl.Series(calendar_place(spells["birth"].to_numpy() - earlier)[0])


def select_levels(select_years: Sequence[int]) -> list[str]:
    """The periods that these anniversaries end, and then the ultimate."""
    return [f"{a} to {b}" for a, b in pairwise([0, *select_years])] + [ULTIMATE]


def has_residuals(values: pl.Series) -> bool:
    """Whether residuals are shown by this variable."""
    return not values.has_nulls() and (values.name == "year" or values.n_unique() <= MOST_RESIDUAL_LEVELS)


def years_of(spells: pl.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The calendar years of the first and last days of dated spells."""
    start, stop = (spells[name].cast(pl.Int64).to_numpy() for name in ("start", "stop"))
    earliest = int(start.min())
    years = year_of(np.arange(earliest, stop.max())).astype(np.int16)
    return years[start - earliest], years[stop - (earliest + 1)]


def new_year(year: int | pl.Expr) -> pl.Expr:
    """The time at which a calendar year starts."""
    return pl.date(year, 1, 1).cast(pl.Int64)


def _anniversary(years: int) -> pl.Expr:
    day = pl.when("dated").then("origin").cast(pl.Int64)
    return pl.coalesce(birthday(day, years), (col("origin") + years).round(11))


def _between(spells: pl.DataFrame, start: pl.Expr, stop: pl.Expr) -> pl.DataFrame:
    return spells.filter((col("stop") > start) & (col("start") < stop)).with_columns(
        start=pl.max_horizontal("start", start),
        stop=pl.min_horizontal("stop", stop),
        cause=pl.when(col("stop") <= stop).then("cause"),
    )


def _quantile_breaks(experience: Experience, bands: int) -> list[float]:

    from pipeline.core.quantiles import order_statistics  # DuckDB is slow to import.

    amounts = experience.each(_first_amounts, ["unit", "amount"])
    least, *breaks = order_statistics(amounts, [experience.lives * n // bands for n in range(bands)], experience.spill)
    return sorted(set(breaks) - {least})


def _first_amounts(spells: pl.DataFrame) -> pl.Series:
    """A life counts once, at its first amount."""
    return spells["amount"].filter(spells["unit"].is_first_distinct())


def _as_numbers(levels: pl.Series, model: str) -> pl.Series:
    numbers = levels.cast(pl.Float64, strict=False)
    unusable = levels.filter(~numbers.is_finite().fill_null(False)).unique().sort()
    if unusable.len():
        raise DataCheckError(
            f"Model {model}: {levels.name} is listed under `numeric`, but has {count(unusable.len(), 'value')} "
            f"such as '{unusable[0]}' that cannot be read as a number with a decimal point. Correct the "
            "extract, or fit it as a category."
        )
    return numbers
