"""Running whole studies from a few lines of text."""

import io
import os
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, chdir, redirect_stderr, redirect_stdout
from pathlib import Path
from textwrap import dedent

from flows.cli import main
from flows.prefect.dask_cluster import on_cluster
from flows.steps import run_or_reuse
from pipeline.settings.loading import load_configuration
from pipeline.store.versions import open_version

REPOSITORY = Path(__file__).parents[2]
HEADER = "policy_id,birth_date,sex,entry_date,exit_date,status"
PERIOD = "start = 2015-01-01\nend = 2019-12-31"
LENIENT = "[validation]\nmax_rejected = 1\n"


class Study:
    """A folder with a settings file in it."""

    def __init__(self, folder):
        self.folder = folder
        self.file = folder / "study.toml"
        self.store = folder / "results" / "test"

    def write(self, name, content):
        path = self.folder / name
        path.write_bytes(content if isinstance(content, bytes) else dedent(content).lstrip("\n").encode())
        return path

    def configure(self, settings):
        return self.write("study.toml", 'name = "test"\n' + dedent(settings))

    def run_settings(self, settings):
        self.configure(settings)
        return self.run_again()

    def run_again(self, *, force=False):
        """Run the files as they stand. `ran` then names the steps that were not reused."""
        self.ran = []

        def runner(step, work):
            step.run(work)
            self.ran.append(step.name)

        configuration = load_configuration(self.file)
        return open_version(
            configuration.study_folder, run_or_reuse(configuration, runner, on_cluster, force=force).version
        )

    def run(self, rows, *, header=HEADER, study=PERIOD, extract="", more=""):
        """Run one extract. `study` and `extract` are lines for those sections, and `more` is further sections."""
        self.write("policies.csv", rows if isinstance(rows, bytes) else f"{header}\n{dedent(rows).strip()}\n")
        return self.run_settings(f'[study]\n{study}\n[[extracts]]\npath = "policies.csv"\n{extract}\n{more}')


def steps(version):
    """The records and deaths left after each step of the reconciliation."""
    return {row[0]: row[1:3] for row in version.table("reconciliation").rows()}


def warned(version, words):
    return any(words in warning for warning in version.manifest.warnings)


def environment(**changes):
    """This process's environment, without anything that would point Prefect at a server."""
    # An installed Lifestudy starts from bytecode too.
    dropped = ("PREFECT_", "DO_NOT_TRACK", "PYTHONDONTWRITEBYTECODE")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(dropped)}
    return kept | {name: str(value) for name, value in changes.items()}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def command(*arguments):
    return [sys.executable, "-m", "flows", *map(str, arguments)]


def lifestudy(*arguments, cwd=None, **variables):
    """Run the command. It gets a process of its own only if it needs one, as starting that takes two seconds."""
    words = list(map(str, arguments))
    if variables or (words[0] in ("run", "demo", "backfill", "serve") and "--direct" not in words):
        return subprocess.run(
            command(*words), capture_output=True, text=True, cwd=cwd, env=environment(**variables), timeout=500
        )
    printed, status = [io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2)], 0
    with ExitStack() as stack:
        for context in (chdir(cwd or "."), redirect_stdout(printed[0]), redirect_stderr(printed[1])):
            stack.enter_context(context)
        stack.callback(signal.signal, signal.SIGTERM, signal.getsignal(signal.SIGTERM))
        try:
            main(words)
        except SystemExit as stop:
            status = stop.code
    return subprocess.CompletedProcess(words, status, *(stream.buffer.getvalue().decode() for stream in printed))
