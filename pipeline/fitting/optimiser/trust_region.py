"""The optimiser's step, by a trust-region Newton method along the principal directions of the Hessian.

The optimiser has those directions already. SciPy's `trust-exact` finds the same step by repeated factorisations,
and with its import costs more than the evaluations of all sixteen laws.
"""

import numpy as np

from pipeline.core.arrays import Floats

_NEAR_ENOUGH = 1.01
_ITERATIONS = 50


def best_step(slope: Floats, curvature: Floats, radius: float) -> tuple[Floats, bool]:
    """The step within the radius that maximises slope·s - curvature·s²/2, and whether it is as long as that.

    `curvature` is in rising order. The step is slope / (curvature + shift), for the least shift that will do.
    """
    if curvature[0] > 0 and (step := slope / curvature) @ step <= radius**2:
        return step, False
    # The shift is counted from where the least curvature is zero, so that one close to there keeps its digits.
    above = curvature - curvature[0]
    shift = max(curvature[0], float((np.abs(slope) / radius - above).max()), 1e-300)
    for _ in range(_ITERATIONS):
        step = slope / (above + shift)
        length = np.sqrt(step @ step)
        if length <= _NEAR_ENOUGH * radius:
            break
        # Newton's method on 1 / length, which is concave, rises to the root without passing it.
        shift += (length / radius - 1) * length**2 / (step @ (step / (above + shift)))
    if length < radius and curvature[0] < 0:
        # At a saddle no slope shows the way, and either side is uphill.
        step[0] = np.copysign(np.sqrt(step[0] ** 2 + radius**2 - length**2), step[0])
    return step, bool(curvature[0] < 0 or length * _NEAR_ENOUGH >= radius)
