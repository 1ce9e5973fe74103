"""The time and peak memory of a process, from outside it."""

import json
import re
import subprocess
import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import psutil

from tests.support.studies import command, environment

PEERS = Path(__file__).with_name("peers")
_POLLING_SECONDS = 0.02


@dataclass
class Measure:
    seconds: float = 0
    peak: float = 0
    """The most resident memory, in GB."""
    stages: dict = field(default_factory=dict)
    """The seconds and peak of each step that printed its progress."""
    work_seconds: float = 0
    """A peer's own timing, without its start-up or reading."""
    answer: object = None


def measure(arguments, **variables):
    """Run a command that must succeed. Returns its measure and what it printed."""
    found, samples, started = Measure(), [], time.perf_counter()
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "env": environment(**variables)}
    with subprocess.Popen(list(map(str, arguments)), **options) as process:
        printed, lines = [], []
        threads = [
            threading.Thread(target=_poll, args=(process.pid, samples, found)),
            threading.Thread(target=lambda: printed.append(process.stdout.read())),
        ]
        for thread in threads:
            thread.start()
        for line in process.stderr:
            lines.append(line)
            if stage := re.fullmatch(r"(.+) \(([\d.]+) s\)\n", line):
                found.stages[stage[1]] = (float(stage[2]), max(samples, default=0) / 1e9)
                del samples[:-1]
        status = process.wait()
        found.seconds = time.perf_counter() - started
        for thread in threads:
            thread.join()
    if status:
        sys.exit(f"{arguments} failed:\n{''.join(lines)}")
    return found, printed[0]


def _poll(pid, samples, found):
    """A child's ru_maxrss starts from its parent's, so it cannot serve."""
    with suppress(psutil.Error):
        process = psutil.Process(pid)
        while size := process.memory_info().rss:
            samples.append(size)
            found.peak = max(found.peak, size / 1e9, _high_water(pid) / 1e9)
            time.sleep(_POLLING_SECONDS)


def _high_water(pid):
    """Linux's own record, which misses no spike between two looks."""
    with suppress(OSError, TypeError):
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1])
    return 0


def run_lifestudy(*arguments, **variables):
    return measure(command(*arguments), **variables)[0]


def run_peer(interpreter, script, *arguments):
    found, printed = measure([interpreter, PEERS / script, *arguments])
    report = json.loads(printed.splitlines()[-1])
    found.work_seconds, found.answer = report["seconds"], report["answer"]
    return found


def print_stages(found):
    print(f"  {'Start-up and exit':<40}{found.seconds - sum(seconds for seconds, _ in found.stages.values()):7.1f} s")
    for name, (seconds, peak) in found.stages.items():
        print(f"  {name:<40}{seconds:7.1f} s {peak:6.2f} GB")
    print(f"  {'In all':<40}{found.seconds:7.1f} s {found.peak:6.2f} GB", flush=True)
