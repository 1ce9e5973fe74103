"""One run of the unmutated tree, which must pass, and which shows the lines that each test reaches and its cost."""

import hashlib
import json
import sys
from collections import defaultdict
from contextlib import contextmanager
from difflib import SequenceMatcher
from pathlib import Path

import coverage
import pytest

from tests.mutation.processes import Plugin, cpu_seconds, run_pytest

_NEIGHBOURS = 3


def baseline(tree, sources, places, kept, *, reuse):
    """For each test: its `seconds`, the seconds of its shared `fixtures`, and the `lines` of each file that it runs.

    With `reuse`, only the test files that have changed since the record was `kept` are run. A record that is out of
    date can make a mutant miss its test, but cannot make it be caught.
    """
    record = {"sources": sources, "digests": {}, "tests": {}}
    if reuse and kept.exists():
        record = json.loads(kept.read_text(encoding="utf-8"))
    wanted = [file for place in places for file in _test_files(tree, place)]
    digests = {file: hashlib.sha256((tree / file).read_bytes()).hexdigest() for file in _test_files(tree, "tests")}
    known = {file: digest for file, digest in record["digests"].items() if digests.get(file) == digest}
    tests = {name: test for name, test in record["tests"].items() if name.partition("::")[0] in known}
    for path, source in sources.items():
        _follow_edits(tests.values(), path, record["sources"].get(path, ""), source)
    if changed := [file for file in wanted if file not in known]:
        run = run_pytest(tree, changed, _Recorder(list(sources)))
        if run.status:
            sys.exit(f"{run.output}\nThe tests must pass before anything is mutated.")
        print(f"{len(run.found):,} tests pass unmutated, in {run.seconds:.0f} CPU-seconds.")
        tests, known = tests | run.found, known | {file: digests[file] for file in changed}
        kept.parent.mkdir(parents=True, exist_ok=True)
        kept.write_text(json.dumps({"sources": sources, "digests": known, "tests": tests}), encoding="utf-8")
    return {name: test for name, test in tests.items() if name.partition("::")[0] in wanted}


def _test_files(tree, place):
    files = sorted((tree / place).rglob("test_*.py")) if (tree / place).is_dir() else [tree / place]
    return [file.relative_to(tree).as_posix() for file in files]


def _follow_edits(tests, path, before, after):
    """A changed line is taken as reached by the tests that came near it, and a new function by all of its file's."""
    if before == after:
        return
    changes = SequenceMatcher(None, before.splitlines(), after.splitlines(), autojunk=False).get_opcodes()
    for test in (test for test in tests if path in test["lines"]):
        old, new = test["lines"][path], []
        for kind, start, stop, new_start, new_stop in changes:
            if kind == "equal":
                new += [line - start + new_start for line in old if start < line <= stop]
            elif any(start - _NEIGHBOURS < line <= stop + _NEIGHBOURS for line in old) or any(
                "def " in text for text in after.splitlines()[new_start:new_stop]
            ):
                new += range(new_start + 1, new_stop + 1)
        test["lines"][path] = new


class _Recorder(Plugin):
    """What a shared fixture runs counts for every test that uses it, and not only for the first."""

    def __init__(self, files):
        self.files, self.open, self.seconds, self.fixtures = files, [], defaultdict(float), {}

    def pytest_collection_finish(self):
        self.coverage = coverage.Coverage(data_file=None, include=self.files, config_file=False)
        self.coverage.start()

    @contextmanager
    def _charged_to(self, name):
        self.open.append(name)
        self.coverage.switch_context(name)
        start = cpu_seconds()
        try:
            yield
        finally:
            spent = cpu_seconds() - start
            self.seconds[self.open.pop()] += spent
            if self.open:
                self.seconds[self.open[-1]] -= spent
                self.coverage.switch_context(self.open[-1])

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_protocol(self, item):
        used = [found[-1] for found in item._fixtureinfo.name2fixturedefs.values()]
        self.fixtures[item.nodeid] = [_name(fixture) for fixture in used if fixture.scope != "function"]
        with self._charged_to(item.nodeid):
            return (yield)

    @pytest.hookimpl(wrapper=True)
    def pytest_fixture_setup(self, fixturedef):
        if fixturedef.scope == "function":
            return (yield)
        with self._charged_to(_name(fixturedef)):
            return (yield)

    def pytest_sessionfinish(self):
        self.coverage.stop()
        data, lines = self.coverage.get_data(), defaultdict(lambda: defaultdict(set))
        for file in self.files:
            for line, names in data.contexts_by_lineno(str(Path(file).resolve())).items():
                for name in names:
                    lines[name][file].add(line)

        def entry(test, fixtures):
            reached = {file: set().union(*(lines[name][file] for name in (test, *fixtures))) for file in self.files}
            return {
                "seconds": self.seconds[test],
                "fixtures": {name: self.seconds[name] for name in fixtures},
                "lines": {file: sorted(found) for file, found in reached.items() if found},
            }

        self.save(**{test: entry(test, fixtures) for test, fixtures in self.fixtures.items()})


def _name(fixture):
    return f"{fixture.func.__module__}.{fixture.argname}"
