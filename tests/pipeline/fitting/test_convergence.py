"""The optimiser calls a fit converged only at its maximum."""

import numpy as np
import pytest

from pipeline import api
from pipeline.fitting.optimiser import maximise as optimiser
from tests.support.watched import BEARD, watched


@pytest.fixture(scope="module")
def spells():
    return watched(BEARD, 2000, (60, 95), seed=3)


@pytest.mark.parametrize(("loss", "status"), [(1e-7, "converged"), (2e-5, "failed"), (1e-3, "failed"), (0.1, "failed")])
def test_an_ascent_that_is_cut_short_has_failed(spells, monkeypatch, loss, status):
    fit = api.fit_laws(spells, laws="exponential")._results.by_cause[0].fits["exponential"]
    # The log-likelihood is deaths × (u - e^u) but for a constant, where u is the log of the hazard over the crude rate.
    start = np.array([np.sqrt(2 * loss / spells["died"].sum())])
    monkeypatch.setattr(optimiser, "_ITERATIONS", 0)
    assert optimiser.maximise(fit.surface, start, optimiser.Known()).status == status


def test_a_gompertz_fit_solves_its_score_equations_to_the_last_digits(spells):
    level, slope = api.fit_laws(spells, laws="gompertz").parameters["estimate"]
    entry, exit, died = (spells[name].to_numpy() for name in spells.columns)
    at_entry, at_exit = np.exp(level + slope * entry) / slope, np.exp(level + slope * exit) / slope
    assert (at_exit - at_entry).sum() == pytest.approx(died.sum(), rel=1e-9)
    ages = at_exit * (exit - 1 / slope) - at_entry * (entry - 1 / slope)
    assert ages.sum() == pytest.approx(exit[died].sum(), rel=1e-9)
