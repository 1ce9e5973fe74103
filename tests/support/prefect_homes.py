"""Watching the processes and the database of a Prefect home."""

import sqlite3
import time
from contextlib import closing

import psutil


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
