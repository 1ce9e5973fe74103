"""Ten yearly files of a million rows, beside one such file. The argument is another number of rows.

Every pension rises every year, so each row of each file is a spell of its own.
"""

import sys
import tempfile
from pathlib import Path

from pipeline.simulation.layouts import write_scheme
from pipeline.simulation.scheme import Scheme
from pipeline.store.versions import open_version
from tests.benchmarks.measuring import print_stages, run_lifestudy

FIRST_YEAR, LAST_YEAR = 2011, 2019
MOST_TIMES_ONE = 12


def variant(settings, name, *, one_file=False, top=""):
    """The simulated study under another name, on all its files or on the last alone."""
    text = settings.read_text().replace('name = "scheme"', f'name = "{name}"\n{top}')
    if one_file:
        text = text.replace("members_*", f"members_{LAST_YEAR}").replace("inforce_*", f"inforce_{LAST_YEAR - 1}")
        text = text.replace(f"start = {FIRST_YEAR}", f"start = {LAST_YEAR}")
    (path := settings.with_name(f"{name}.toml")).write_text(text)
    return path


def main(rows=1_000_000):
    scheme = Scheme(lives=int(rows), first_year=FIRST_YEAR, last_year=LAST_YEAR, entrants=0.045)
    for layout in ("period", "lists"):
        with tempfile.TemporaryDirectory() as name:
            settings = write_scheme(scheme, layout, Path(name))
            ones = [run_lifestudy("run", variant(settings, f"one{n}", one_file=True), "--direct") for n in range(3)]
            one = sorted(ones, key=lambda found: found.seconds)[1]
            ten = run_lifestudy("run", variant(settings, "ten"), "--direct")
            limited = run_lifestudy("run", variant(settings, "limited", top='memory_limit = "2GB"'), "--direct")
            for label, study, found in (("one", "one0", one), ("ten", "ten", ten), ("ten in 2GB", "limited", limited)):
                read = sum(file.rows for file in open_version(Path(name, "results", study)).manifest.inputs)
                print(f"{layout}: {label}, {read:,} rows")
                print_stages(found)
        ratio = ten.seconds / one.seconds
        print(
            f"{layout}: ten files / one {ratio:.1f}, at most {MOST_TIMES_ONE}:",
            "met" if ratio <= MOST_TIMES_ONE else "MISSED",
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
