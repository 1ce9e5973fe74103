"""A study of ten million cells under memory_limit = "4GB", beside DuckDB reading and grouping the same file."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from pipeline.store.versions import open_version
from tests.benchmarks.measuring import measure, print_stages, run_lifestudy

CELLS = 10_000_000
_AT_ONCE = 1_000_000
SETTINGS = """
name = "cells"
memory_limit = "4GB"
[study]
factors = ["smoker"]
age_basis = "insuring"
[[experience]]
path = "cells.csv"
exposure = "central"
expected = { own = "expected" }
[[graduations]]
name = "smooth"
[[models]]
name = "basic"
laws = ["gompertz"]
formula = "Age + sex + smoker"
"""
GROUPING = """
import sys, duckdb
query = '''SELECT year, sex, smoker, issue_age, duration, age, sum(deaths) AS deaths, sum(exposure), sum(deaths_amount),
    sum(exposure_amount), sum(expected) FROM read_csv(?) GROUP BY ALL'''
duckdb.execute("SET enable_progress_bar = false")
print(*duckdb.execute(f"SELECT count(*), sum(deaths) FROM ({query})", [sys.argv[1]]).fetchone())
"""


def write_cells(path, cells):
    """Rows as an industry committee gives them. The study adds up the plans and the bands of amount."""
    random = np.random.default_rng(1)
    with path.open("wb") as file:
        for start in range(0, cells, _AT_ONCE):
            size = min(_AT_ONCE, cells - start)
            limits = ((2010, 2020), (0, 2), (0, 2), (20, 75), (1, 31), (0, 12), (1, 15))
            year, sex, smoker, issue_age, duration, plan, band = (random.integers(*ends, size) for ends in limits)
            age, exposure = issue_age + duration - 1, random.gamma(1, 10, size).round(6) + 0.25
            expected = exposure * np.exp(-11.5 + 0.1 * (age + 0.5) + 0.4 * sex + 0.6 * smoker)
            deaths = random.poisson(expected)
            keys = {"year": year, "sex": pl.Series(["F", "M"])[sex], "smoker": pl.Series(["NS", "S"])[smoker]}
            keys |= {"issue_age": issue_age, "duration": duration, "age": age, "plan": plan, "band": band}
            figures = {"deaths": deaths, "exposure": exposure.round(6), "deaths_amount": deaths * band * 25_000}
            figures |= {"exposure_amount": (exposure * band * 25_000).round(2), "expected": expected.round(8)}
            pl.DataFrame(keys | figures).write_csv(file, include_header=not start)


def main(cells=CELLS):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_cells(folder / "cells.csv", cells)
        (folder / "cells.toml").write_text(SETTINGS)
        peer, printed = measure([sys.executable, "-c", GROUPING, folder / "cells.csv"])
        found = run_lifestudy("run", folder / "cells.toml", "--direct")
        exposure = open_version(folder / "results/cells").table("exposure")
        megabytes = (folder / "cells.csv").stat().st_size / 1e6
    ours, limit = [exposure.height, exposure["deaths"].sum()], 2 * peer.seconds + 5
    print(f"{cells:,} rows in {megabytes:,.0f} MB add up to {ours[0]:,} cells and {ours[1]:,} deaths")
    print_stages(found)
    print(f"DuckDB takes {peer.seconds:.1f} s, so the target is {limit:.1f} s, and under 4 GB")
    return list(map(int, printed.split())) != ours or found.seconds > limit or found.peak >= 4


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
