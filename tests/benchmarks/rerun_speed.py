"""A rerun with a changed model, as a share of the first run: python -m tests.benchmarks.rerun_speed [LIVES]"""

import os
import sys
import tempfile
import time
from pathlib import Path

from pipeline.simulation.book import Book, simulate_book
from tests.support.studies import PERIOD, Study, lifestudy

SETTINGS = f"""
[study]
{PERIOD}
factors = ["region"]
[[extracts]]
path = "policies.csv"
[[models]]
name = "basic"
laws = ["gompertz"]
"""
RUNS = {"First run": "Age + sex", "Changed model": "Age * sex + region", "Nothing changed": "Age * sex + region"}


def clocks():
    times = os.times()
    return time.monotonic(), times.children_user + times.children_system


def main(lives=1_000_000):
    with tempfile.TemporaryDirectory() as folder:
        study, first = Study(Path(folder)), None
        simulate_book(Book(lives=lives)).drop("true_life").write_csv(study.folder / "policies.csv")
        for name, formula in RUNS.items():
            study.configure(f'{SETTINGS}formula = "{formula}"')
            before = clocks()
            done = lifestudy("run", study.file, "--direct")
            wall, cpu = (end - start for start, end in zip(before, clocks(), strict=True))
            done.check_returncode()
            first = first or (wall, cpu)
            print(done.stderr, end="", file=sys.stderr)
            print(f"{name}: {wall:.1f} s ({wall / first[0]:.2f}), {cpu:.1f} s of CPU ({cpu / first[1]:.2f})")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
