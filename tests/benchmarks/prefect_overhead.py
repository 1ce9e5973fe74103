"""What Prefect adds to a run, on a server that is already up: python -m tests.benchmarks.prefect_overhead"""

import os
import resource
import tempfile
import time
from pathlib import Path
from statistics import median

from tests.support.studies import lifestudy


def seconds(*arguments, **variables):
    """By the clock, and of the run's own processor time."""
    started, used = time.monotonic(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    lifestudy(*arguments, **variables).check_returncode()
    return time.monotonic() - started, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - used


def main(folder):
    home = os.environ["PREFECT_HOME"] = str(folder / "home")
    os.environ.pop("PREFECT_API_URL", None)

    from flows.demo import write_demo
    from flows.server import prefect_server

    run = ("run", write_demo(folder)[0], "--force")
    with prefect_server() as url:
        pairs = [(seconds(*run, "--direct"), seconds(*run, PREFECT_API_URL=url, PREFECT_HOME=home)) for _ in range(3)]
    for kind, name in enumerate(("Clock", "Processor")):
        direct, served = (median(pair[way][kind] for pair in pairs) for way in (0, 1))
        print(f"{name}: {direct:.1f} s direct, {served:.1f} s through Prefect, {served - direct:+.1f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
