"""Kill runs, and fill their disk, at seeded moments: python -m tests.benchmarks.crash_trials

The full disk is a tmpfs, so those trials need Linux and root. The first failed check stops the script.
"""

import argparse
import io
import tempfile
from contextlib import redirect_stderr
from pathlib import Path

from tests.support.crashes import CannotMountError, Trials, small_disk


def try_each(kind, trial, folder, moments):
    passed = 0
    for passed, moment in enumerate(moments, 1):
        print(f"{kind} {passed}: {moment.seconds * 1000:.0f} ms into {moment.step}; ", end="", flush=True)
        ran = trial(folder, moment)
        print(f"the next run began at {ran[0]}" if ran else "the version was already whole")
    print(f"{kind}: all {passed} trials passed\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("kills", 50), ("full-disks", 20), ("lives", 20_000), ("seed", 1)):
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name, redirect_stderr(io.StringIO()):
        folder = Path(name)
        trials = Trials(folder, options.lives)
        try_each("SIGKILL", trials.kill, folder / "killed", trials.moments(options.kills, options.seed))
        if options.full_disks:
            try:
                with small_disk(folder / "disk") as disk:
                    try_each("Full disk", trials.fill_disk, disk, trials.moments(options.full_disks, options.seed + 1))
            except CannotMountError as error:
                raise SystemExit(f"Full disk: not tried, as it {error}.") from None


if __name__ == "__main__":
    main()
