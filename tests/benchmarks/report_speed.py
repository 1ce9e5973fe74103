"""The report's size, and its share of a run, for a million simulated lives with sixteen laws."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from flows.steps import run_study
from pipeline.settings.loading import load_configuration
from pipeline.simulation.book import Book, simulate_book, standard_table

SETTINGS = """
name = "million"
study = { start = 2015-01-01, end = 2019-12-31, factors = ["region"] }
extracts = [{ path = "policies.parquet" }]
models = [{ name = "basic", laws = "all", formula = "Age * sex + region" }]
expected = [{ name = "standard", tables = "standard.csv" }]
life_tables = [{ name = "pricing", model = "basic", interest = 0.03 }]
"""

# In a process of its own, so that the report pays for its imports and for packing the charting library.
TIMED = """
import sys, time
from pathlib import Path
import pipeline.fitting.stage, pipeline.expected.stage, pipeline.reserves.stage, pipeline.validation.stage
from pipeline.store.versions import open_version
version = open_version(Path(sys.argv[1]))
started = time.perf_counter()
from pipeline.report.page import report_page
size = len(report_page(version, version).encode())
print(time.perf_counter() - started, size)
"""


def main(lives=1_000_000):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        simulate_book(Book(lives=lives)).write_parquet(folder / "policies.parquet")
        standard_table(1.1).filter(sex="M").write_csv(folder / "standard.csv")
        (folder / "study.toml").write_text(SETTINGS)
        configuration = load_configuration(folder / "study.toml")
        started = time.perf_counter()
        run_study(configuration)
        run = time.perf_counter() - started
        printed = subprocess.check_output([sys.executable, "-c", TIMED, configuration.study_folder], text=True)
    seconds, size = map(float, printed.split())
    print(f"The report of {lives:,} lives and sixteen laws")
    print(f"  {size / 1e6:.2f} MB in {seconds:.2f} s, which is {seconds / run:.1%} of a {run:.1f} s run")
    sys.exit(size >= 5e6)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
