"""Whether the tests catch a mutant."""

import signal
import sys
from typing import NamedTuple

import pytest

from tests.mutation.processes import Plugin, dependents, import_copy, rewritten, run_pytest
from tests.mutation.selection import lines_to_reach, tests_to_run

# A test that takes this many times its usual CPU, and this much more, is in an endless loop.
_ENDLESS_TIMES, _ENDLESS_SECONDS = 10, 10


class Verdict(NamedTuple):
    caught: bool
    detail: str
    seconds: float


class _InOrder(Plugin):
    """Runs the tests named, in that order, and saves the name of each as it starts."""

    def __init__(self, names, baseline):
        self.names, self.baseline = names, baseline

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, items):
        found = {item.nodeid: item for item in items}
        items[:] = [found[name] for name in self.names if name in found]

    def pytest_collection(self):
        signal.setitimer(signal.ITIMER_PROF, 3 * _ENDLESS_SECONDS)

    def pytest_runtest_logstart(self, nodeid):
        self.save(test=nodeid)
        usual = self.baseline[nodeid]["seconds"] + sum(self.baseline[nodeid]["fixtures"].values())
        signal.setitimer(signal.ITIMER_PROF, _ENDLESS_TIMES * usual + _ENDLESS_SECONDS)


class Judge:
    def __init__(self, tree, sources, baseline, budget):
        self.tree, self.sources, self.baseline, self.budget = tree, sources, baseline, budget
        self.failed = set()
        import_copy(tree)

    def verdict(self, mutant, source=None):
        """Of the mutant, or of another `source` for its file under the mutant's tests."""
        reach = lines_to_reach(mutant, self.sources)
        rounds, left_out = tests_to_run(mutant.path, reach, self.baseline, self.budget)
        if not rounds and not left_out:
            # Its lines may run only on import, as those that build a law do.
            whole = {mutant.path: set(range(self.sources[mutant.path].count("\n") + 1))}
            rounds, left_out = tests_to_run(mutant.path, whole, self.baseline, self.budget)
        names = [name for tests in rounds for name in tests]
        if not names:
            return Verdict(
                False, "only tests beyond the budget reach it" if left_out else "no test reaches its file", 0
            )
        seconds, stale = 0, dependents(self.tree, mutant.path)
        # Most mutants fail the first test, so the other tests' files are not imported for it.
        for part in filter(None, (rounds[0][:3], names[len(rounds[0][:3]) :])):
            with rewritten(self.tree / mutant.path, mutant.source if source is None else source):
                run = self._run(part, stale)
            seconds += run.seconds
            if run.status in (-signal.SIGALRM, -signal.SIGKILL, -signal.SIGTERM):
                return Verdict(False, "its tests were stopped before any failed", seconds)
            if run.status not in (pytest.ExitCode.OK, pytest.ExitCode.NO_TESTS_COLLECTED):
                test = run.found.get("test")
                self.failed.add(test or part[0])
                how = "an endless loop in " if run.status == -signal.SIGPROF else ""
                return Verdict(True, how + (test or "the import of its module"), seconds)
        return Verdict(False, f"{len(names)} tests pass, and {left_out} are beyond the budget", seconds)

    def _run(self, names, stale=()):
        files = dict.fromkeys(name.partition("::")[0] for name in names)
        return run_pytest(self.tree, ["-x", *files], _InOrder(names, self.baseline), stale)

    def check_failures(self):
        """Stop unless every test that caught a mutant passes without one, though it is now run among other tests."""
        if self.failed and (run := self._run(sorted(self.failed))).status:
            sys.exit(f"{run.output}\nThat test fails on the unmutated tree, so what it caught does not count.")
        print(f"The {len(self.failed)} tests that caught them pass unmutated.")
