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
        # One partition is held in memory, and two are in files.
        for partitions in (1, 2):
            (folder := Path(name, str(partitions))).mkdir()
            trials, seed = Trials(folder, options.lives, partitions), options.seed + 2 * partitions
            kills, full_disks = (
                trials.moments(options.kills // 2, seed),
                trials.moments(options.full_disks // 2, seed + 1),
            )
            try_each(f"SIGKILL, partitions = {partitions}", trials.kill, folder / "killed", kills)
            if options.full_disks:
                try:
                    with small_disk(folder / "disk") as disk:
                        try_each(f"Full disk, partitions = {partitions}", trials.fill_disk, disk, full_disks)
                except CannotMountError as error:
                    raise SystemExit(f"Full disk: not tried, as it {error}.") from None


if __name__ == "__main__":
    main()
