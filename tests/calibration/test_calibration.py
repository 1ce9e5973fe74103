import numpy as np
import pytest

from tests.calibration.harness import BOOKS, COVERS, MODULES, RERUN_BOOKS, Experiment, calibrate, experiments_of
from tests.calibration.page import line_of, printed_lines

QUICK = [experiment for module in MODULES for experiment in experiments_of(module) if experiment.quick]


@pytest.mark.parametrize("experiment", QUICK, ids=lambda experiment: experiment.book)
def test_the_quick_rows_are_within_their_bands(experiment):
    assert [line_of(result) for result in calibrate(experiment) if not result.holds] == []


@pytest.mark.parametrize("module", MODULES)
def test_the_manual_has_every_row(module):
    rows = [(experiment.book, row) for experiment in experiments_of(module) for row in experiment.rows]
    assert list(printed_lines(module)) == rows, f"run `python -m tests.calibration {module} --write`"


def test_a_90_percent_interval_is_rerun_on_fresh_books_and_missed():
    seen = []

    def simulate(generator):
        seen.append(error := generator.normal())
        return {"95%": abs(error) < 1.96, "90%": abs(error) < 1.645}

    right, narrow = calibrate(Experiment("A normal mean", simulate, {"95%": COVERS, "90%": COVERS}))
    assert (right.holds, right.books) == (True, BOOKS)
    assert (narrow.holds, narrow.books) == (False, RERUN_BOOKS)
    assert narrow.share == np.mean(np.abs(seen[BOOKS:]) < 1.645)
    assert len(set(seen)) == BOOKS + RERUN_BOOKS


def test_a_row_that_applies_to_half_the_books_still_gets_enough():
    def simulate(generator):
        error = generator.normal()
        return {"positive": error < 1.96 if error > 0 else None}

    (result,) = calibrate(Experiment("Half a normal", simulate, {"positive": COVERS}))
    assert (result.holds, result.books) == (True, BOOKS)
