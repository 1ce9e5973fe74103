"""Measure the coverage of every published interval, and how often every test and verdict fires."""

import argparse
import sys

from tests.calibration.harness import BOOKS, MODULES, calibrate, experiments_of
from tests.calibration.page import line_of, write_results


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.calibration", description=__doc__)
    parser.add_argument("modules", nargs="*", default=MODULES, help=f"some of {', '.join(MODULES)}")
    parser.add_argument("--books", type=int, default=BOOKS, help="fewer books give a rough look, with no reruns")
    parser.add_argument("--only", default="", help="only the books whose description holds this text")
    parser.add_argument("--write", action="store_true", help="put the results in docs/validation.md")
    options = parser.parse_args()
    if options.write and options.books < BOOKS:
        parser.error(f"the manual's figures need at least {BOOKS} books")
    missed = 0
    for module in options.modules:
        for experiment in (found for found in experiments_of(module) if options.only in found.book):
            results = calibrate(experiment, options.books)
            print(*map(line_of, results), sep="\n", flush=True)
            missed += sum(not result.holds for result in results)
            if options.write:
                write_results(module, results)
    sys.exit(f"{missed} rows are outside their bands." if missed else 0)


if __name__ == "__main__":
    main()
