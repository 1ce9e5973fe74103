"""Ten yearly files of a million rows, beside one such file. The arguments are another number of rows, and layouts.

Every pension rises every year, so each row of each file is a spell of its own.
"""

import shutil
import sys
import tempfile
from pathlib import Path

from pipeline.simulation.layouts import write_scheme
from pipeline.simulation.scheme import Scheme
from pipeline.store.versions import open_version
from tests.benchmarks.measuring import print_stages, run_lifestudy

FIRST_YEAR, LAST_YEAR = 2011, 2019
MOST_TIMES_ONE = 12
ROUNDS = 3


def variant(settings, name, *, one_file=False, top=""):
    """The simulated study under another name, on all its files or on the last alone."""
    text = settings.read_text().replace('name = "scheme"', f'name = "{name}"\n{top}')
    if one_file:
        text = text.replace("members_*", f"members_{LAST_YEAR}").replace("inforce_*", f"inforce_{LAST_YEAR - 1}")
        text = text.replace(f"start = {FIRST_YEAR}", f"start = {LAST_YEAR}")
    (path := settings.with_name(f"{name}.toml")).write_text(text)
    return path


def run(settings, name, **changes):
    """A first run of a variant. Its `answer` is the number of rows read."""
    found = run_lifestudy("run", variant(settings, name, **changes), "--direct")
    store = settings.parent / "results" / name
    found.answer = sum(file.rows for file in open_version(store).manifest.inputs)
    shutil.rmtree(store)
    return found


def main(rows=1_000_000, *layouts):
    scheme = Scheme(lives=int(rows), first_year=FIRST_YEAR, last_year=LAST_YEAR, entrants=0.045)
    for layout in layouts or ("period", "lists"):
        with tempfile.TemporaryDirectory() as name:
            settings = write_scheme(scheme, layout, Path(name))
            # The machine's speed drifts, so the two take turns, and the round with the median ratio is given.
            rounds = [(run(settings, "one", one_file=True), run(settings, "ten")) for _ in range(ROUNDS)]
            rounds.sort(key=lambda pair: pair[1].seconds / pair[0].seconds)
            limited = run(settings, "limited", top='memory_limit = "2GB"')
        ratios = [ten.seconds / one.seconds for one, ten in rounds]
        for label, found in zip(("one", "ten", "ten in 2GB"), (*rounds[ROUNDS // 2], limited), strict=True):
            print(f"{layout}: {label}, {found.answer:,} rows")
            print_stages(found)
        ratio, each = ratios[ROUNDS // 2], ", ".join(f"{ratio:.1f}" for ratio in ratios)
        verdict = "met" if ratio <= MOST_TIMES_ONE else "MISSED"
        print(f"{layout}: ten files / one {ratio:.1f} (of {each}), at most {MOST_TIMES_ONE}: {verdict}")


if __name__ == "__main__":
    main(*sys.argv[1:])
