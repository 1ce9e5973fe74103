"""Whole numbers of lives at distinct ages in risk cells. They add exactly, so their order never matters."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pipeline.core.arrays import Booleans, Floats, Integers

CHUNK = 16384
# A table with a slot for every possible key beats sorting, up to this many slots for each key given.
_SLOTS_PER_KEY = 8
# Ages from dates are whole numbers of these.
_BINS_PER_YEAR = 365 * 366


def chunks(size: int, length: int = CHUNK) -> Iterator[slice]:
    """Slices small enough for the work on them to stay in the processor's cache."""
    return (slice(start, start + length) for start in range(0, size, length))


def number_keys(keys: Integers) -> tuple[Integers, Integers]:
    """Each key's place among the distinct keys, and those in order."""
    if keys.size and (size := int(keys.max()) - (least := int(keys.min())) + 1) <= _SLOTS_PER_KEY * keys.size:
        slots, seen, places = keys - least if least else keys, np.zeros(size, dtype=bool), np.empty(size, np.int64)
        seen[slots] = True
        distinct = np.flatnonzero(seen)
        places[distinct] = np.arange(distinct.size)
        return places[slots], distinct + least
    distinct, places = np.unique(keys, return_inverse=True)
    return places, distinct


def number_ages(ages: Floats) -> tuple[np.ndarray, Floats]:
    """The same for ages. They need no sorting if no two share a bin, as with dates or up to five decimals.

    On two million ages this takes a sixth of the time of `np.unique`, or of a rank or a join in Polars.
    """
    places, used = np.empty(ages.size, np.int32), np.zeros(_BINS_PER_YEAR + 1, dtype=bool)
    for chunk in chunks(ages.size):
        places[chunk] = (ages[chunk] - np.floor(ages[chunk])) * _BINS_PER_YEAR + 0.5
        used[places[chunk]] = True
    # Few of a year's bins are used, so numbering those first keeps the table of ages small.
    in_year, youngest = np.cumsum(used) - 1, np.floor(ages.min(initial=0))
    per_year = int(in_year[-1]) + 1
    size = int(ages.max(initial=0) - youngest + 1) * per_year
    if size > _SLOTS_PER_KEY * ages.size:
        return _number_by_sorting(ages)
    table = np.full(size, np.nan)
    for chunk in chunks(ages.size):
        places[chunk] = (np.floor(ages[chunk]) - youngest) * per_year + in_year[places[chunk]]
        table[places[chunk]] = ages[chunk]
    used = ~np.isnan(table)
    numbers = np.cumsum(used) - 1
    for chunk in chunks(ages.size):
        if not np.array_equal(table[places[chunk]], ages[chunk]):
            return _number_by_sorting(ages)
        places[chunk] = numbers[places[chunk]]
    # Zero has two signs, and either might have come last.
    return places, table[used] + 0.0


def _number_by_sorting(ages: Floats) -> tuple[Integers, Floats]:
    distinct, places = np.unique(ages, return_inverse=True)
    return places, distinct + 0.0


@dataclass(frozen=True)
class Points:
    """Counts other than zero, in order of cell and then age."""

    cell: Integers
    age: Floats
    count: Floats

    @classmethod
    def of(cls, ages: Floats, *groups: tuple[Integers, Integers, Floats | float]) -> "Points":
        """The totals of groups of (cells, places among the distinct `ages`, counts)."""
        size = max(int(cell.max(initial=-1)) + 1 for cell, _, _ in groups) * ages.size
        if size > _SLOTS_PER_KEY * sum(cell.size for cell, _, _ in groups):
            places, keys = number_keys(np.concatenate([cell * ages.size + place for cell, place, _ in groups]))
            sums = np.bincount(places, np.concatenate([np.broadcast_to(n, cell.size) for cell, _, n in groups]))
            key, totals = keys[sums != 0], sums[sums != 0].astype(np.float64)
        else:
            totals = np.zeros(size)
            for cell, place, count in groups:
                counts = np.broadcast_to(count, cell.size)
                for chunk in chunks(cell.size):
                    np.add.at(totals, cell[chunk] * ages.size + place[chunk], counts[chunk])
            key = np.flatnonzero(totals != 0)
            totals = totals[key]
        cell = key // max(ages.size, 1)
        return cls(cell, ages[key - cell * ages.size], totals)

    def where(self, kept: Booleans) -> "Points":
        """The points that a mask keeps."""
        return self if kept.all() else Points(self.cell[kept], self.age[kept], self.count[kept])


@dataclass(frozen=True)
class Episodes:
    """Stretches (entry, exit] with `count` lives at risk, in order of cell and then age; and the deaths."""

    cell: Integers
    entry: Floats
    exit: Floats
    count: Floats
    deaths: Points

    @classmethod
    def between(cls, changes: Points, deaths: Points) -> "Episodes":
        """The stretches between changes in the number at risk, which in each cell add up to zero."""
        at_risk = np.cumsum(changes.count)
        kept = np.flatnonzero(at_risk > 0)
        return cls(changes.cell[kept], changes.age[kept], changes.age[kept + 1], at_risk[kept], deaths)

    def where(self, kept: Booleans, deaths: Points) -> "Episodes":
        """The stretches that a mask keeps, with these deaths."""
        rows = slice(None) if kept.all() else kept
        return Episodes(self.cell[rows], self.entry[rows], self.exit[rows], self.count[rows], deaths)

    def in_cells(self, kept: Booleans) -> "Episodes":
        """What lies in the cells that a mask keeps. They keep their numbers."""
        return self if kept.all() else self.where(kept[self.cell], self.deaths.where(kept[self.deaths.cell]))
