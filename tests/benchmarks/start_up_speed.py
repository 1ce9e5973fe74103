"""The fixed costs of the commands, as ratios to the first release's: python -m tests.benchmarks.start_up_speed [ROUNDS]

The two take turns on one machine, with the same installed libraries. It needs the repository's history.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

from tests.benchmarks.books import write_book, write_settings
from tests.support.studies import REPOSITORY, command, environment

RELEASE = "e2d5ebe"
ROWS = 1000
SQL = "SELECT sex, sum(deaths), sum(central_exposure) FROM exposure GROUP BY sex"
DIRECT, ADDED = f"A {ROWS:,}-row study, --direct", "What the embedded server adds to that"
TARGETS = {DIRECT: 0.5, ADDED: 0.5, "show": 0.3, "versions": 0.3, "query": 0.3}


class Tree:
    """A copy of the code, with a folder for its studies and its Prefect home."""

    def __init__(self, source, folder):
        self.folder, self.variables = folder, environment(PYTHONPATH=source, PREFECT_HOME=folder / "prefect")
        folder.mkdir()
        write_book(folder / "book.csv", ROWS)
        found = self._run([sys.executable, "-c", "import flows; print(flows.__file__)"])
        assert Path(found.strip()).resolve().is_relative_to(source.resolve()), f"Python imports {found}"

    def _run(self, arguments):
        done = subprocess.run(arguments, capture_output=True, text=True, cwd=self.folder, env=self.variables)
        if done.returncode:
            sys.exit(f"{arguments} failed:\n{done.stderr}")
        return done.stdout

    def seconds(self, *arguments):
        started = time.perf_counter()
        self._run(command(*arguments))
        return time.perf_counter() - started

    def time_round(self, number):
        """The seconds of each piece of work. The studies are new, so that nothing is reused."""
        study, other = (write_settings(self.folder, f"{name}{number}", Path("book.csv")) for name in ("direct", "flow"))
        direct = self.seconds("run", study, "--direct")
        return {
            DIRECT: direct,
            ADDED: self.seconds("run", other) - direct,
            "show": self.seconds("show", study, "model_fits"),
            "versions": self.seconds("versions", study),
            "query": self.seconds("query", study, SQL),
        }


def unpack_release(folder):
    archive = subprocess.run(["git", "archive", RELEASE], cwd=REPOSITORY, stdout=subprocess.PIPE, check=True)
    folder.mkdir()
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def main(rounds=5):
    timings = defaultdict(list)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        trees = [Tree(unpack_release(folder / "release"), folder / "then"), Tree(REPOSITORY, folder / "now")]
        for number in range(rounds + 1):
            for tree in trees:
                for work, seconds in tree.time_round(number).items():
                    timings[work, tree].append(seconds)
    print(f"{f'Median of {rounds}':<40}{RELEASE:>9}{'Now':>9}{'Ratio':>7}{'At most':>9}")
    for work, target in TARGETS.items():
        # The first round compiles the code and builds Prefect's databases.
        then, now = (statistics.median(timings[work, tree][1:]) for tree in trees)
        verdict = "met" if now / then <= target else "MISSED"
        print(f"{work:<40}{then:7.2f} s{now:7.2f} s{now / then:7.2f}{target:9.2f}  {verdict}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
