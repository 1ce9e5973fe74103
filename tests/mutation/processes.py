"""Running pytest on a copy of the tree, in forks of a process that has already imported the libraries."""

import ast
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
from contextlib import contextmanager, suppress
from functools import cache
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


def import_copy(tree):
    """Import the copy's pipeline here, so that a fork need import only what a mutant changes."""
    _import_only_from(tree)
    _forget(lambda name: name.partition(".")[0] in _COPIED)
    for file in sorted((tree / "pipeline").rglob("*.py")):
        with suppress(ImportError):
            importlib.import_module(module_name(file.relative_to(tree)))
    gc.freeze()


def module_name(path):
    return ".".join(Path(path).with_suffix("").parts).removesuffix(".__init__")


@cache
def _imports(tree):
    """What each module of the pipeline names in the imports that run when it is loaded."""
    found = {}
    for file in (tree / "pipeline").rglob("*.py"):
        names = found[module_name(file.relative_to(tree))] = set()
        for node in ast.parse(file.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ImportFrom):
                names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
            elif isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
    return found


def dependents(tree, path):
    """A file's module, and every module that imports it, however indirectly."""
    found = {module_name(path)}
    while more := {name for name, imported in _imports(tree).items() if imported & found} - found:
        found |= more
    return found


def _forget(is_stale):
    for name in list(filter(is_stale, sys.modules)):
        del sys.modules[name]
        package, _, module = name.rpartition(".")
        if package in sys.modules:
            vars(sys.modules[package]).pop(module, None)


def _import_only_from(tree):
    sys.path[:] = [str(tree), *(place for place in sys.path if not Path(place, "pipeline").is_dir())]
    sys.dont_write_bytecode = False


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


def run_pytest(tree, arguments, plugin, stale=None):
    """`stale` are the modules to import afresh. By default, all of the project's are."""
    found, log = tree.parent / "found.json", tree.parent / "pytest.log"
    found.write_text("{}", encoding="utf-8")
    sys.stdout.flush()
    if not (child := os.fork()):
        status = pytest.ExitCode.INTERNAL_ERROR
        try:
            _enter(tree, log)
            _forget(lambda name: name.partition(".")[0] in _COPIED if stale is None else name in stale)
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
    _import_only_from(tree)
    descriptor = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
    for stream in (1, 2):
        os.dup2(descriptor, stream)
    resource.setrlimit(resource.RLIMIT_DATA, (_MOST_BYTES, _MOST_BYTES))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    signal.alarm(_MOST_WALL_SECONDS)
