"""The future hazards of the lives in force, under a fitted model."""

from collections.abc import Sequence
from itertools import pairwise, product

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import Booleans, Floats, Integers
from pipeline.core.errors import DataCheckError, InputError
from pipeline.core.timeline import as_date, exact_age
from pipeline.core.wording import count
from pipeline.fitting.data.experience import number_rows
from pipeline.fitting.data.model_data import ModelData
from pipeline.fitting.model import Fitted
from pipeline.fitting.optimiser.fit import Solution
from pipeline.fitting.outputs.sensitivity import STEP
from pipeline.fitting.outputs.tables import ModelResults
from pipeline.laws.jets import Jet
from pipeline.laws.lifetime import integrated_hazard
from pipeline.simulation.calendar_years import new_year

CERTAIN_DEATH = 700.0


def solutions_of(results: ModelResults, law: str | None) -> list[tuple[Fitted, Solution]]:
    """One solution for each cause that has deaths: the named law's, or else the selected one's."""
    causes = [fitted for fitted in results.by_cause if fitted.deaths] or results.by_cause
    return [(fitted, fitted.solution(law)) for fitted in causes]


class Projection:
    """Lives in force in groups of like age and risk, on a grid of future years.

    Each group stands at its amount-weighted mean age. A life leaves its select period on time, a trend runs on
    without end, and nobody outlives `last_age`, though a life already past it has one more year.
    """

    def __init__(self, results: ModelResults, law: str | None, last_age: float, band: float, step: float) -> None:
        if not 1 <= last_age <= 200:
            raise InputError("The last age must be from 1 to 200.")
        data = self._data = results.data
        self.solutions = solutions_of(results, law)
        in_force = data.experience.in_force
        lives = in_force.spells if in_force else data.spells.filter("in_force")
        if lives.is_empty():
            raise DataCheckError("No life is in force at the end of the study. Check `end`, and any as_at dates.")
        day = pl.when("dated").then(col("origin", "stop")).cast(pl.Int64)
        lives = lives.with_columns(day.name.suffix("_day")).with_columns(
            duration=pl.coalesce(exact_age(col("origin_day"), col("stop_day")), col("stop") - col("origin"))
        )
        self._today = _decimal_year(lives["stop_day"].drop_nulls()[0]) if "year" in data.derived else 0.0
        cell, self._cells = _coded(data, lives, in_force.cells if in_force else data.experience.cells)
        has_rates = self._has_rates(cell, lives["duration"].to_numpy())
        # A frame's survivors are the user's own choice, and there is no summary in which to say that some are left out.
        if not (has_rates.any() if in_force else has_rates.all()):
            raise InputError(
                f"The model has no rates for {count(int((~has_rates).sum()), 'life', 'lives')} in force, whose levels "
                "had no deaths. Group those levels with others."
            )
        self.lives, self.without_rates = lives.filter(has_rates), lives.filter(~has_rates)
        lives, cell = self.lives, cell[has_rates]
        self.amounts = lives["amount"].fill_null(1.0).to_numpy()
        is_shared = np.array([fitted.is_shared for fitted, _ in self.solutions])
        self.shared_draws: list[tuple[Booleans, Integers]] = []
        """Each set of causes that shares random numbers, and which draw each of those in force takes."""
        if is_shared.any():
            self.shared_draws.append((is_shared, np.unique(lives["life_id"].to_numpy(), return_inverse=True)[1]))
        if not is_shared.all():
            self.shared_draws.append((~is_shared, np.arange(lives.height)))
        horizon = np.inf if data.model.axis == "duration" else max(data.coding.select_years, default=0)
        keys = lives.select(
            cell=cell,
            age=col("exit_age") // band,
            duration=col("duration").clip(0, horizon) // min(band, 0.25),
        )
        self.group, groups = number_rows(keys)
        self._cell = groups["cell"].to_numpy()
        # The floor gives a group whose amounts are all zero a mean age too.
        weight = np.maximum(self.amounts, 1e-100)
        age, self._duration = (
            np.bincount(self.group, weight * lives[name].to_numpy()) / np.bincount(self.group, weight)
            for name in ("exit_age", "duration")
        )
        self.now = age if data.model.axis == "age" else self._duration
        """Where each group stands on the model's axis."""
        years_left = np.maximum(last_age - age, 1)
        end = np.ceil(years_left.max())
        self.grid = np.union1d(np.linspace(0, end, round(end / step) + 1), np.arange(-self._today % 1, end))
        self.times = np.minimum(self.grid, years_left[:, None])
        """For each group, the grid cut off at its last age."""
        self._periods = self._cut()

    def _moved(self, cell: Integers, year: Floats, level: str) -> pl.DataFrame:
        """Some cells, each in a calendar year, and all in one select period."""
        cells = self._cells[cell] if self._cells.width else pl.DataFrame(height=cell.size)
        moving = {"year": pl.Series(year), "select_period": pl.repeat(level, cell.size, eager=True)}
        return cells.with_columns(**{name: moving[name] for name in moving if name in self._data.derived})

    def _has_rates(self, cell: Integers, duration: Floats) -> Booleans:
        """Whether the model has rates for each life, now and in every select period and year to come."""
        coding, every = self._data.coding, np.arange(cell.max() + 1)
        known = np.ones(every.size, dtype=bool)
        for values in self._cells:
            if (levels := self._data.variables[values.name].levels) is None:
                known &= values.is_finite().fill_null(False).to_numpy()
            elif levels:
                known &= values.is_in(levels).fill_null(False).to_numpy()
        has_rates, every = known[cell], every[known]
        # Terms are linear in the year, so rates that are known in two years are known in all.
        years = np.floor(self._today) + np.arange(2.0) if self._today else [0.0]
        for (level, last), year in product(
            zip(coding.select_levels, [*coding.select_years, np.inf], strict=True), years
        ):
            cells = self._moved(every, np.full(every.size, year), level)
            without_deaths = [fitted.has_no_deaths(cells) for fitted, _ in self.solutions]
            unknown = np.all(without_deaths, axis=0)
            for (fitted, solution), is_zero in zip(self.solutions, without_deaths, strict=True):
                unknown |= ~is_zero & ~fitted.design.estimable(solution.law, fitted.design.matrix_of(cells))
            has_rates &= ~(np.isin(cell, every[unknown]) & (duration < last))
        return has_rates

    def _cut(self) -> list[tuple[np.ndarray, Floats, Floats, np.ndarray, list[tuple[Floats, np.ndarray]]]]:
        """For each select period: the steps in it, their ends on the axis, and each cause's design rows."""
        periods = []
        ends = [0, *self._data.coding.select_years, np.inf]
        for level, (first, last) in zip(self._data.coding.select_levels, pairwise(ends), strict=True):
            times = np.clip(self.times, first - self._duration[:, None], last - self._duration[:, None])
            group, step = np.nonzero(np.diff(times) > 0)
            if not group.size:
                continue
            year = np.floor(self._today + (self.grid[step] + self.grid[step + 1]) / 2) * bool(self._today)
            row, keys = number_rows(pl.DataFrame({"cell": self._cell[group], "year": year}))
            cells = self._moved(keys["cell"].to_numpy(), keys["year"].to_numpy(), level)
            designs = [(fitted.design.matrix_of(cells), fitted.has_no_deaths(cells)) for fitted, _ in self.solutions]
            start, stop = (self.now[group] + times[group, step + n] for n in (0, 1))
            periods.append((group * (self.grid.size - 1) + step, start, stop, row, designs))
        return periods

    def step_hazards(self, solutions: Sequence[Solution] | None = None, causes: Booleans | None = None) -> Floats:
        """The hazard of some causes, by default all, integrated over each group's steps."""
        solutions = solutions or [solution for _, solution in self.solutions]
        total = np.zeros(self.times[:, 1:].size)
        for place, start, stop, row, designs in self._periods:
            for cause, (solution, (matrix, without_deaths)) in enumerate(zip(solutions, designs, strict=True)):
                if causes is not None and not causes[cause]:
                    continue
                with np.errstate(all="ignore"):
                    values = solution.values(matrix)
                total[place] += np.where(
                    without_deaths[row], 0, integrated_hazard(solution.law, values[:, row], start, stop)
                )
        if np.isnan(total).any():
            raise InputError("The law has no valid hazard at some future age. Use another, or a lower last age.")
        return np.minimum(total, CERTAIN_DEATH).reshape(len(self.times), -1)

    def gradient(self, cause: int, solution: Solution, weights: Floats) -> Floats:
        """The slope in each coefficient of a weighted sum of one cause's `step_hazards`."""
        law, parameterisation, total = solution.law, solution.parameterisation, np.zeros(solution.parameterisation.size)
        for place, start, stop, row, designs in self._periods:
            matrix, without_deaths = designs[cause]
            working = parameterisation.working(solution.optimum.coefficients, matrix, derivatives=True)
            hazards = []
            for move in STEP * np.eye(len(working) + 1, len(working), -1):
                moved = [Jet(jet.value + change) for jet, change in zip(working, move, strict=True)]
                values = np.array([jet.value for jet in law.from_working(moved, parameterisation.scale)])
                hazards.append(np.minimum(integrated_hazard(law, values[:, row], start, stop), CERTAIN_DEATH))
            for jet, changed in zip(working, hazards[1:], strict=True):
                changes = np.where(without_deaths[row], 0, weights.ravel()[place] * (changed - hazards[0]) / STEP)
                total += np.asarray(jet.gradient) @ np.bincount(row, changes, len(matrix))
        return total


def _coded(data: ModelData, lives: pl.DataFrame, factors: pl.DataFrame) -> tuple[Integers, pl.DataFrame]:
    """Each life's row among the model's cells, and those. `factors` may have levels that the model never saw."""
    coded = data.coding.whole(lives.with_columns(cell=0))
    if not coded.cells.width:
        return coded.cell, coded.cells
    levels = factors.select(name for name in coded.cells.columns if name not in data.derived)
    levels = levels.with_columns(col(name).cast(pl.Float64, strict=False) for name in data.model.numeric)
    return number_rows(coded.cells[coded.cell].with_columns(levels[lives["cell"]] if levels.width else []))


def _decimal_year(day: int) -> float:
    year = as_date(day).year
    return year + (day - new_year(year)) / (new_year(year + 1) - new_year(year))
