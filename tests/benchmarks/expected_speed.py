"""What actual over expected on two bases adds to a study of a million lives. Run by `make benchmark-methods`."""

import contextlib
import io
import sys
import tempfile
import time
from collections import Counter
from datetime import date
from pathlib import Path

from flows.steps import run_or_reuse
from pipeline.settings.loading import load_configuration
from pipeline.simulation.book import Book, simulate_book
from pipeline.store.versions import open_version

STUDY = """
name = "speed"
[study]
start = 2013-01-01
end = 2019-12-31
factors = ["region"]
[[extracts]]
path = "policies.parquet"
"""
IMPROVED = """
[[expected]]
name = "Pri-2012 with MP-2020"
tables = { M = "soa:3534", F = "soa:3533" }
improvement = { M = "soa:3610", F = "soa:3609" }
base_year = 2012
"""
BASES = {
    "no basis": "",
    "two aggregate bases": IMPROVED + '[[expected]]\nname = "2012 IAM"\ntables = { M = "soa:2581", F = "soa:2582" }',
    "one of them select": IMPROVED + '[[expected]]\nname = "2015 VBT"\ntables = { M = "soa:3265", F = "soa:3266" }',
}
REPEATS = 5
# The other steps do the same work with or without a basis.
AFFECTED = ("read_standard_tables", "build_exposure", "compare_with_expected", "write_version")


def timed(file):
    """Each step's seconds, and the version."""
    seconds, configuration = Counter(), load_configuration(file)

    def runner(step, work):
        started = time.perf_counter()
        step.run(work)
        seconds[step.name] = time.perf_counter() - started

    with contextlib.redirect_stderr(io.StringIO()):
        return seconds, open_version(
            configuration.study_folder, run_or_reuse(configuration, runner, force=True).version
        )


def main():
    best, agrees = {name: {} for name in BASES}, True
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        book = simulate_book(Book(lives=1_000_000, start=date(2013, 1, 1)))
        book.drop("true_life").write_parquet(folder / "policies.parquet")
        # A first version has no life ids to carry on, and so is not timed.
        (folder / "study.toml").write_text(STUDY)
        timed(folder / "study.toml")
        for _ in range(REPEATS):
            for label, bases in BASES.items():
                (folder / "study.toml").write_text(STUDY + bases)
                seconds, version = timed(folder / "study.toml")
                best[label] = {step: min(value, best[label].get(step, value)) for step, value in seconds.items()}
                if bases:
                    compared = sum(
                        version.table(table)["deaths"].sum() for table in ("actual_expected", "outside_table")
                    )
                    agrees &= compared == 2 * version.table("exposure")["deaths"].sum()
    print(f"A study of {book.height:,} policies on a million lives; each step's best of {REPEATS}")
    plain = sum(best["no basis"].values())
    for label, steps in best.items():
        added = sum(steps.get(step, 0) - best["no basis"].get(step, 0) for step in AFFECTED)
        print(f"  {label:<20} {sum(steps.values()):6.2f} s in all; the bases add {added:.2f} s, or {added / plain:.0%}")
    sys.exit(not agrees)


if __name__ == "__main__":
    main()
