"""A GLM of 60 coefficients on 500,000 cells, beside glum and statsmodels. Run by `make benchmark-methods`.

The arguments are the peers' interpreter and, optionally, another number of cells. Each starts from a frame of text.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

from pipeline import api
from tests.benchmarks.measuring import run_peer

LEVELS = {"gender": 2, "smoker": 3, "plan": 7, "size": 8, "region": 12, "ages": 14, "policy_year": 12, "period": 9}


def simulate(size):
    random = np.random.default_rng(1)
    codes = {name: random.integers(levels, size=size) for name, levels in LEVELS.items()}
    effects = sum(random.normal(0, 0.2, LEVELS[name])[values] for name, values in codes.items())
    expected = random.lognormal(-2, 1, size)
    cells = pl.DataFrame(codes).select(pl.all().cast(pl.String).str.zfill(2))
    return cells.with_columns(deaths=random.poisson(expected * np.exp(effects)), expected_deaths=expected)


def main():
    cells = simulate(int(sys.argv[2]) if len(sys.argv) > 2 else 500_000)
    started = time.perf_counter()
    fitted = api.fit_glm(cells, " + ".join(LEVELS))
    ours = fitted.parameters["estimate", "std_error"].to_numpy().T
    seconds = time.perf_counter() - started
    tables = [fitted.fit, fitted.relativities, fitted.deviance, fitted.actual_expected]
    with_tables = time.perf_counter() - started
    print(f"{cells.height:,} cells, {cells['deaths'].sum():,} deaths, {ours.shape[1]} coefficients")
    print(f"  {'estimates and errors':<24}{seconds:6.2f} s")
    print(f"  {f'with {len(tables)} more tables':<24}{with_tables:6.2f} s")
    is_met = True
    with tempfile.TemporaryDirectory() as folder:
        cells.write_parquet(path := Path(folder) / "cells.parquet")
        # With its default tolerance, glum stops a little short of the maximum.
        for library, most, widest in (("glum", 2, 1e-2), ("statsmodels", 1, 1e-6)):
            peer = run_peer(sys.argv[1], "poisson_glm.py", library, path)
            gap, ratio = np.abs(ours - peer.answer).max(), seconds / peer.work_seconds
            print(
                f"  {library:<24}{peer.work_seconds:6.2f} s {peer.peak:5.2f} GB; ours is {ratio:.2f} x; gap {gap:.0e}"
            )
            is_met &= ratio < most and gap < widest
    sys.exit(not is_met)


if __name__ == "__main__":
    main()
