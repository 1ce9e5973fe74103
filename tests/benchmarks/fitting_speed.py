"""All sixteen laws on a million lives, against one Weibull fit by surpyval. Run by `make benchmark-methods`."""

import statistics
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from pipeline import api
from tests.benchmarks.measuring import run_peer
from tests.support.plain_laws import log_likelihood
from tests.support.portfolios import OLD, RICHARDS, estimates, simulate_spells

ROUNDS = 3


def main():
    spells = simulate_spells("perks", RICHARDS, OLD, 7, 1_000_000, seed=1)
    times = {"fits": [], "fits with every table": [], "surpyval": []}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "spells.parquet"
        spells.write_parquet(path)
        for _ in range(ROUNDS):
            started = time.perf_counter()
            fitted = api.fit_laws(spells, "Age + sex")
            tables = [fitted.parameters]
            times["fits"].append(time.perf_counter() - started)
            tables += [fitted.comparison, fitted.rates, fitted.residuals, fitted.tests, fitted.covariance]
            times["fits with every table"].append(time.perf_counter() - started)
            peer = run_peer(sys.argv[1], "surpyval_weibull.py", path)
            times["surpyval"].append(peer.work_seconds)

    print(f"{spells.height:,} lives, {spells['died'].sum():,} deaths; the median of {ROUNDS} rounds")
    for name, seconds in times.items():
        ratio = statistics.median(seconds) / statistics.median(times["surpyval"])
        print(f"  {name:<22} {statistics.median(seconds):6.2f} s  {ratio:5.2f} x surpyval")

    values = dict(fitted.comparison["law", "log_likelihood"].rows())
    worst = max(abs(log_likelihood(law, estimates(fitted, law), spells) / value - 1) for law, value in values.items())
    print(f"Largest relative gap from the row-by-row log-likelihood: {worst:.1e}")
    scale, shape, male = peer.answer
    theirs = {"Intercept": np.log(shape) - shape * np.log(scale), "Scale": shape, "sex.M": male}
    lead = values["weibull"] - log_likelihood("weibull", theirs, spells)
    print(f"Our Weibull log-likelihood less surpyval's: {lead:.1e}")
    sys.exit(not (worst < 1e-10 and -1e-6 < lead < 1))


if __name__ == "__main__":
    main()
