"""The step of the trust-region optimiser, against a search by SciPy."""

import numpy as np
import pytest
from scipy import optimize

from pipeline.fitting.optimiser.trust_region import best_step


@pytest.mark.parametrize(
    ("slope", "curvature"),
    [
        ((1, 1), (4, 9)),
        ((3, -2), (0.5, 2)),
        ((0.1, 2), (-3, 1)),
        ((0, 1), (-3, 1)),
        ((0, 0), (-1, 1)),
        ((0, 1), (0, 4)),
    ],
)
def test_a_step_gains_what_a_search_of_the_trust_region_does(slope, curvature):
    slope, curvature = np.array(slope, float), np.array(curvature, float)

    def gain(step):
        return step @ (slope - curvature * step / 2)

    def loss(polar):
        return -gain(polar[0] * np.array([np.cos(polar[1]), np.sin(polar[1])]))

    best = -min(optimize.minimize(loss, [0.5, angle], bounds=[(0, 1), (None, None)]).fun for angle in range(6))
    step, is_full = best_step(slope, curvature, 1.0)
    assert np.linalg.norm(step) <= 1.01
    assert gain(step) == pytest.approx(best, rel=0.02)
    assert is_full == (np.linalg.norm(step) > 0.99)
