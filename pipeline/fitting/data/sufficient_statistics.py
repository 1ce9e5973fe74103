"""Sufficient statistics: a partition's spells reduced to counts at distinct ages, which add across partitions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import Integers
from pipeline.core.timeline import exact_age
from pipeline.fitting.data.coding import CodedSpells, Coding, new_year, years_of
from pipeline.fitting.data.counts import Episodes, Points, number_ages, number_keys
from pipeline.fitting.data.experience import number_rows, paired

FITTED = ""
"""Names the statistics in the model's cells. Each other is named for the one variable that divides those further."""


@dataclass(frozen=True)
class SufficientStatistics:
    """All that a likelihood needs. Its bits are the same however the spells were ordered or partitioned."""

    cells: pl.DataFrame
    changes: Points
    """Entries less exits."""
    deaths: Sequence[Points]
    """For each cause."""

    @property
    def size(self) -> int:
        return sum(points.cell.size for points in (self.changes, *self.deaths))

    def episodes(self, cause: int = 0) -> Episodes:
        """The time at risk, with the deaths of one cause."""
        return Episodes.between(self.changes, self.deaths[cause])

    @classmethod
    def total(cls, statistics: Sequence["SufficientStatistics"]) -> "SufficientStatistics":
        """Several as one."""
        if len(statistics) == 1:
            return statistics[0]
        place, cells = number_rows(pl.concat(counts.cells for counts in statistics))
        places = np.split(place, np.cumsum([counts.cells.height for counts in statistics[:-1]]))

        def added(points: Sequence[Points]) -> Points:
            cell = np.concatenate([place[addend.cell] for place, addend in zip(places, points, strict=True)])
            place, ages = number_ages(np.concatenate([addend.age for addend in points]))
            return Points.of(ages, (cell, place, np.concatenate([addend.count for addend in points])))

        changes, *deaths = map(added, zip(*((counts.changes, *counts.deaths) for counts in statistics), strict=True))
        return cls(cells, changes, deaths)


def count_spells(
    spells: pl.DataFrame, coding: Coding, causes: int, *, weighted: bool = False
) -> dict[str, SufficientStatistics]:
    """The statistics to fit, and those for each further variable that residuals are shown by.

    If `weighted`, each spell counts once for each of its `life_policies`.
    """
    coded = coding.cut(spells)
    counter, has_trend = _Counter(coded.spells, coding, causes, weighted), "year" in coding.derived
    count = counter.by_year if has_trend else counter.plain
    statistics = {FITTED: count(coded)}
    for name, (level, levels) in coding.others.items():
        statistics[name] = count(coded.split(level[coded.spells["cell"].to_numpy()], levels))
    if coding.dated and not has_trend:
        statistics["year"] = counter.by_year(coded)
    return statistics


class _Counter:
    """Counts the same spells in any cells."""

    def __init__(self, spells: pl.DataFrame, coding: Coding, causes: int, weighted: bool) -> None:
        self._weights = spells["life_policies"].cast(pl.Float64).to_numpy() if weighted else None
        ages = [spells["entry_age"].to_numpy(), spells["exit_age"].to_numpy()]
        if coding.dated:
            self._first, self._last = years_of(spells)
            earliest = self._first.min()
            self._years = pl.DataFrame({"year": np.arange(earliest, self._last.max() + 1, dtype=np.float64)})
            self._first -= earliest
            self._last -= earliest
            keys, age = spells[coding.anchor].cast(pl.Int64).to_numpy(), exact_age(col("anchor"), col("day"))
            if coding.axis_offset:
                # A notional birth may fall on the day of a real one, so the key's last bit tells them apart.
                keys = 2 * keys + spells["by_issue_age"].to_numpy()
                age = exact_age(col("anchor") // 2, col("day")) + col("anchor") % 2 * coding.axis_offset
            self._anchor, anchors = number_keys(keys)
            self._anchors = anchors.size
            days = self._years.select(day=new_year(col("year").cast(pl.Int64)))
            grid = pl.DataFrame({"anchor": anchors}).join(days, how="cross", maintain_order="left_right")
            ages.append(grid.select(age).to_series().to_numpy())
        place, self._ages = number_ages(np.concatenate(ages))
        self._entry, self._exit, self._at_new_year = np.split(place, [spells.height, 2 * spells.height])
        self._dead = [(spells["cause"] == cause).arg_true().to_numpy() for cause in range(causes)]

    def plain(self, coded: CodedSpells) -> SufficientStatistics:
        used, points = self._count(coded.cell, coded.cell)
        return SufficientStatistics(coded.cells[used] if coded.cells.width else coded.cells, points[0], points[1:])

    def by_year(self, coded: CodedSpells) -> SufficientStatistics:
        """In cells divided by calendar year. Lives with one birthday and cell cross each new year as one count."""
        years = self._years.height
        cohort, keys = number_keys(coded.cell * self._anchors + self._anchor)
        cohort *= years
        crossing = np.bincount(cohort + self._first, self._weights, keys.size * years)
        crossing -= np.bincount(cohort + self._last, self._weights, keys.size * years)
        # Now those who go on from each year to the next.
        np.cumsum(crossing, out=crossing)
        found = np.flatnonzero(crossing != 0)
        count, year = crossing[found].astype(np.float64), found % years
        cell, anchor = np.divmod(keys[found // years], self._anchors)
        left, age = cell * years + year, self._at_new_year[anchor * years + year + 1]
        del cohort
        moves = ((left, age, -count), (left + 1, age, count))
        used, points = self._count(coded.cell * years + self._first, coded.cell * years + self._last, *moves)
        return SufficientStatistics(paired(coded.cells, self._years, used), points[0], points[1:])

    def _count(
        self, entered: Integers, left: Integers, *moves: tuple[Integers, Integers, np.ndarray]
    ) -> tuple[Integers, list[Points]]:
        """The cells that have any counts; and in those, numbered afresh, the changes and each cause's deaths."""
        weights = self._weights
        count = 1.0 if weights is None else weights
        points = [Points.of(self._ages, (entered, self._entry, count), (left, self._exit, -count), *moves)]
        for dead in self._dead:
            died = 1.0 if weights is None else weights[dead]
            points.append(Points.of(self._ages, (left[dead], self._exit[dead], died)))
        cell, used = number_keys(np.concatenate([counted.cell for counted in points]))
        cells = np.split(cell, np.cumsum([counted.cell.size for counted in points[:-1]]))
        return used, [replace(counted, cell=cell) for counted, cell in zip(points, cells, strict=True)]
