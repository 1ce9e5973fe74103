"""Watching the processes and the database of a Prefect home."""

import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import psutil

from tests.support.studies import environment


def running_in(home):
    """Every process started with this Prefect home."""
    processes = psutil.process_iter(["environ"])
    return [process for process in processes if (process.info["environ"] or {}).get("PREFECT_HOME") == str(home)]


def wait_until(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def recorded(home, sql):
    with closing(sqlite3.connect(home / "prefect.db", timeout=60)) as database, database:
        return database.execute(sql).fetchall()


def version_from_python(file, **variables):
    """What the flow returns to a script that calls it."""
    script = f"import flows; print(flows.annual_study({str(file)!r}))"
    called = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, env=environment(**variables)
    )
    assert "Traceback" not in called.stderr
    return int(called.stdout)
