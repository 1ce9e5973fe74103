"""Ten times the policies, then 100 million of them, all within memory_limit = "4GB". It needs 35 GB of disk."""

import sys
import tempfile
from pathlib import Path

from pipeline.store.versions import open_version
from tests.benchmarks.books import POLICIES, write_book, write_settings
from tests.benchmarks.measuring import print_stages, run_lifestudy

LARGEST = 100_000_000


def study(policies):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_book(folder / "book.csv", policies)
        settings = write_settings(folder, "book", folder / "book.csv", top='memory_limit = "4GB"')
        found = run_lifestudy("run", settings, "--direct")
        steps = open_version(folder / "results/book").table("reconciliation")
    counts = dict(steps["step", "records"].rows())
    print(f"{counts['rows_read']:,} policies, {counts['lives']:,} lives, {steps['deaths'][-1]:,} deaths")
    print_stages(found)
    return found


def main():
    small, large, largest = (study(policies) for policies in (POLICIES, 10 * POLICIES, LARGEST))
    print(f"Ten times the policies take {large.seconds / small.seconds:.1f} times as long; the target is 12 at most")
    print(f"{LARGEST:,} policies peak at {largest.peak:.2f} GB; the target is under 4")
    return large.seconds > 12 * small.seconds or largest.peak >= 4


if __name__ == "__main__":
    sys.exit(main())
