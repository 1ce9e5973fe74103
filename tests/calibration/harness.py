"""How often an interval covers the truth, or a test fires, over books simulated from a known truth.

Each module in `MODULES` has a list of `EXPERIMENTS`. A book's seed comes from its description and its number,
so no row's result depends on which others are run.
"""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

import numpy as np

BOOKS, RERUN_BOOKS = 400, 2_000
# A row that applies to only some books, such as those fitted at a boundary, may use this many times more.
_MOST_TRIES = 5

MODULES = sorted(
    path.stem
    for path in Path(__file__).parent.glob("*.py")
    if "\nEXPERIMENTS" in path.read_text(encoding="utf-8") and not path.stem.startswith("test_")
)


@dataclass(frozen=True)
class Band:
    """The shares of books that are acceptable, both ends included."""

    low: float
    high: float

    def holds(self, share):
        return self.low - 1e-12 <= share <= self.high + 1e-12

    def __str__(self):
        low, high = f"{100 * self.low:g}%", f"{100 * self.high:g}%"
        if self.low == self.high:
            return low
        return f"At most {high}" if self.low == 0 else f"At least {low}" if self.high == 1 else f"{low} to {high}"


COVERS = Band(0.92, 0.98)
"""A 95% confidence interval."""
CAUTIOUS = Band(0.92, 1)
"""An exact 95% confidence interval, which the manual calls cautious."""
FALSE_ALARMS = Band(0, 0.08)
"""A 5% test, or a verdict, on sound books."""
POWER = Band(0.8, 1)
"""A verdict on books that deserve it."""


@dataclass(frozen=True)
class Experiment:
    """One kind of book, and the rows that are measured on it."""

    book: str
    """The truth and the size, in a few words."""
    simulate: Callable[[np.random.Generator], Mapping[str, bool | float | None]]
    """Makes one book, and gives each row's outcome: whether it covered or fired, the share of several intervals that
    covered, or None where the row does not apply. An interval that should be there and is missing has not covered."""
    rows: Mapping[str, Band]
    quick: bool = False
    """Whether `make test` runs it too. Its 400 books should then take under five seconds."""


@dataclass(frozen=True)
class Result:
    book: str
    row: str
    band: Band
    share: float
    books: int

    @property
    def holds(self):
        return self.band.holds(self.share)


def experiments_of(module):
    return import_module(f"tests.calibration.{module}").EXPERIMENTS


def calibrate(experiment, books=BOOKS):
    """Each row's result. In a full run, a row outside its band is rerun once on fresh books, and that result counts."""
    results = _measure(experiment, experiment.rows, books, 0)
    if books >= BOOKS and (missed := [row for row, result in results.items() if not result.holds]):
        results |= _measure(experiment, missed, RERUN_BOOKS, 1)
    return list(results.values())


def _measure(experiment, rows, books, run):
    outcomes = {row: [] for row in rows}
    for number in range(_MOST_TRIES * books):
        found = experiment.simulate(np.random.default_rng([zlib.crc32(experiment.book.encode()), run, number]))
        for row, values in outcomes.items():
            if found[row] is not None:
                values.append(float(found[row]))
        if min(map(len, outcomes.values())) >= books:
            break
    return {
        row: Result(experiment.book, row, experiment.rows[row], np.mean(values) if values else np.nan, len(values))
        for row, values in outcomes.items()
    }
