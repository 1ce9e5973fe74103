"""A million gauntlet steps solved together, against a loop over SciPy's brentq. Run by `make benchmark-methods`."""

import math
import sys
import time

import numpy as np
from scipy.optimize import brentq

from pipeline.reserves.hazards import Expectancies

GROUPS, KNOTS = 10_000, 101


def main():
    random = np.random.default_rng(1)
    hazards, expectancy = 10 ** random.uniform(-4, 3, (GROUPS, KNOTS)), np.empty((GROUPS, KNOTS))
    expectancy[:, -1] = 1 / hazards[:, -1]
    for knot in range(KNOTS - 2, -1, -1):
        hazard = hazards[:, knot]
        expectancy[:, knot] = -np.expm1(-hazard) / hazard + np.exp(-hazard) * expectancy[:, knot + 1]
    group, start = np.indices(hazards.shape).reshape(2, -1)
    arrays = (group, start.astype(float), expectancy.ravel(), np.ones(group.size))

    def excess(h, this, following):
        return -math.expm1(-h) / h + math.exp(-h) * following - this

    started = time.perf_counter()
    ours = Expectancies(*arrays).hazard.reshape(hazards.shape)[:, :-1].ravel()
    together = time.perf_counter() - started
    pairs = list(zip(expectancy[:, :-1].ravel().tolist(), expectancy[:, 1:].ravel().tolist(), strict=True))
    started = time.perf_counter()
    theirs = np.array([brentq(excess, 1e-12, 2e3, args=pair) for pair in pairs])
    looped = time.perf_counter() - started

    truth = hazards[:, :-1].ravel()
    print(f"{truth.size:,} gauntlet steps, with hazards from 1e-4 to 1e3")
    for name, seconds, found in (("together, with checks", together, ours), ("brentq loop", looped, theirs)):
        print(f"  {name:<22} {seconds:6.2f} s  largest relative error {np.abs(found / truth - 1).max():.1e}")
    print(f"  {looped / together:.0f} times faster")
    sys.exit(not np.allclose(ours, theirs, rtol=1e-7, atol=0))


if __name__ == "__main__":
    main()
