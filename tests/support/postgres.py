"""A real PostgreSQL server, in a temporary folder and on loopback.

Import both fixtures into a test file or a conftest.py, and ask for `postgres`:

    from tests.support.postgres import postgres, postgres_server  # noqa: F401
"""

import itertools
import os
import shutil
import signal
import subprocess
import tempfile
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import psycopg
import pytest

from tests.support.studies import free_port

USER, PASSWORD = "publisher", "hush-7Qx:p@ss/w0rd"
PASSWORD_VARIABLE = "PRICING_PASSWORD"


def find_programs():
    """The folder that has `initdb`, which Debian keeps off the path."""
    found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    return found and Path(found).resolve().parent


class Server:
    """A server that asks for a password. It can be stopped, and started again on the same port."""

    def __init__(self, folder, programs):
        self.folder, self.programs, self.process = folder, programs, None
        self.log, self._numbers = folder / "log", itertools.count(1)
        # PostgreSQL refuses to run as root.
        self._owner = {"user": 65534, "group": 65534, "extra_groups": []} if os.geteuid() == 0 else {}
        (folder / "password").write_text(PASSWORD)
        if self._owner:
            for path in (folder, folder / "password"):
                os.chown(path, self._owner["user"], self._owner["group"])
        options = ["-U", USER, "--pwfile=password", "--auth=scram-sha-256", "-E", "UTF8", "--no-locale", "--no-sync"]
        subprocess.run(
            [programs / "initdb", "-D", "data", *options], cwd=folder, check=True, capture_output=True, **self._owner
        )
        self.port = free_port()

    def start(self):
        settings = ["listen_addresses=127.0.0.1", "unix_socket_directories=", "fsync=off", "shared_buffers=32MB"]
        command = [self.programs / "postgres", "-D", "data", "-p", str(self.port), *(f"--{s}" for s in settings)]
        with self.log.open("a") as log:
            self.process = subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log, **self._owner)
        deadline = time.monotonic() + 120
        while True:
            try:
                return Database(self, "postgres").connect().close()
            except psycopg.OperationalError:
                assert self.process.poll() is None and time.monotonic() < deadline, self.log.read_text()
                time.sleep(0.05)

    def stop(self):
        """Stop as a crash would, so that the next start has to recover."""
        if self.process and self.process.poll() is None:
            self.process.send_signal(signal.SIGQUIT)
            self.process.wait(120)

    def new_database(self):
        name = f"pricing_{next(self._numbers)}"
        Database(self, "postgres").sql(f"CREATE DATABASE {name}")
        return Database(self, name)


@dataclass(frozen=True)
class Database:
    """A database on the server."""

    server: Server
    name: str

    @property
    def url(self):
        """With no password."""
        return f"postgresql://{USER}@127.0.0.1:{self.server.port}/{self.name}"

    @property
    def settings(self):
        """The section of a settings file that publishes here."""
        return f'[publish]\nto = "{self.url}"\npassword_variable = "{PASSWORD_VARIABLE}"\n'

    def connect(self):
        """A plain client, which commits each statement."""
        return psycopg.connect(self.url, password=PASSWORD, autocommit=True)

    def sql(self, statement):
        """Run a statement, and return any rows."""
        with self.connect() as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else []


@contextmanager
def running_server():
    """A started server. Its folder is not under pytest's, which another user cannot enter."""
    programs = find_programs()
    if not programs:
        reason = "needs PostgreSQL's server programs (Debian's package postgresql)"
        pytest.fail(reason) if os.environ.get("CI") == "true" else pytest.skip(reason)
    with tempfile.TemporaryDirectory(prefix="lifestudy-postgres-") as folder:
        server = Server(Path(folder), programs)
        try:
            server.start()
            yield server
        finally:
            server.stop()


@pytest.fixture(scope="session")
def postgres_server():
    with running_server() as server:
        yield server


@pytest.fixture
def postgres(postgres_server, monkeypatch):
    """An empty database, with its password in the environment variable that its `settings` name."""
    if postgres_server.process.poll() is not None:
        postgres_server.start()
    monkeypatch.setenv(PASSWORD_VARIABLE, PASSWORD)
    return postgres_server.new_database()
