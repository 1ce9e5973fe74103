"""Running pytest on a copy of the tree, in forks of a process that has already imported the libraries."""

import gc
import importlib
import json
import os
import resource
import shutil
import signal
import sys
import time
import traceback
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import pytest

from flows.process import tune_process

REPOSITORY = Path(__file__).parents[2]
_COPIED = ("pipeline", "flows", "tests", "config", "docs")
# None of these starts a thread until it is used, so a fork is safe.
_LIBRARIES = "numpy polars pandera.polars pydantic scipy.stats scipy.optimize scipy.integrate jinja2 typer rich.table"
_MOST_BYTES = 8 << 30
_MOST_WALL_SECONDS = 3600


def import_libraries():
    tune_process()
    for name in _LIBRARIES.split():
        importlib.import_module(name)
    gc.freeze()


def copy_tree(folder):
    """Copy the checkout into `folder`, beside a link to the public data, and give the copy's root."""
    tree = folder / "tree"
    for name in _COPIED:
        shutil.copytree(REPOSITORY / name, tree / name, ignore=shutil.ignore_patterns("results"))
    shutil.copy(REPOSITORY / "pyproject.toml", tree)
    (folder / "shared").symlink_to(REPOSITORY.parent / "shared")
    return tree


@contextmanager
def rewritten(file, source):
    """Python tells stale bytecode by size and whole seconds, which a mutant may not change, so it is removed."""

    def write(text):
        file.write_text(text, encoding="utf-8")
        Path(importlib.util.cache_from_source(file)).unlink(missing_ok=True)

    original = file.read_text(encoding="utf-8")
    write(source)
    try:
        yield
    finally:
        write(original)


class Run(NamedTuple):
    status: int
    """Pytest's exit code, or minus the signal that ended it."""
    found: dict
    """What the plugin last saved."""
    seconds: float
    output: str


class Plugin:
    """Runs in the fork, and hands back what it finds through a file."""

    def save(self, **found):
        Path("../found.json").write_text(json.dumps(found), encoding="utf-8")


def cpu_seconds():
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def run_pytest(tree, arguments, plugin):
    found, log = tree.parent / "found.json", tree.parent / "pytest.log"
    found.write_text("{}", encoding="utf-8")
    sys.stdout.flush()
    if not (child := os.fork()):
        status = pytest.ExitCode.INTERNAL_ERROR
        try:
            _enter(tree, log)
            options = ["-q", "--tb=line", "-p", "no:cacheprovider", f"--basetemp={tree.parent / 'temporary'}"]
            status = pytest.main([*options, *arguments], [plugin])
        except BaseException:
            traceback.print_exc()
        finally:
            sys.stdout.flush()
            os._exit(status)
    _, status, usage = os.wait4(child, 0)
    return Run(
        os.waitstatus_to_exitcode(status),
        json.loads(found.read_text(encoding="utf-8")),
        usage.ru_utime + usage.ru_stime,
        log.read_text(encoding="utf-8", errors="replace"),
    )


def _enter(tree, log):
    """Make this process, and any that it starts, import the project from the copy alone."""
    os.chdir(tree)
    os.environ.update(PYTHONPATH=str(tree), PYTEST_DISABLE_PLUGIN_AUTOLOAD="1")
    sys.path[:] = [str(tree), *(place for place in sys.path if not Path(place, "pipeline").is_dir())]
    for name in [name for name in sys.modules if name.partition(".")[0] in _COPIED]:
        del sys.modules[name]
    sys.dont_write_bytecode = False
    descriptor = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
    for stream in (1, 2):
        os.dup2(descriptor, stream)
    resource.setrlimit(resource.RLIMIT_DATA, (_MOST_BYTES, _MOST_BYTES))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    signal.alarm(_MOST_WALL_SECONDS)
