"""Which tests to run against a mutant, and in what order."""

import ast
from collections import Counter
from pathlib import PurePosixPath

# A test from another folder is put back as if it cost this many times as much.
_FAR = 4
_LEAST_SECONDS = 0.05
# Each round runs file by file, so that a module's fixtures are seldom made twice.
_ROUNDS = (0.5, 3)


def lines_to_reach(mutant, sources):
    """The files and lines that a test must run in order to notice this mutant.

    A constant or a default is evaluated once, on import, so the lines that count are those that use it.
    """
    line, module = mutant.lines.start, ast.parse(sources[mutant.path])
    for function in (node for node in ast.walk(module) if isinstance(node, ast.FunctionDef)):
        if function.lineno <= line <= function.end_lineno:
            body = range(function.body[0].lineno, function.end_lineno + 1)
            return {mutant.path: set(mutant.lines if line in body else body)}
    statement = next(node for node in module.body if line <= node.end_lineno)
    names = {
        node.id
        for node in ast.walk(statement)
        if isinstance(getattr(node, "ctx", None), ast.Store) and hasattr(node, "id")
    }
    readers = {path: lines for path, source in sources.items() if (lines := _lines_reading(names, source))}
    if mutant.path in readers:
        return readers
    # It is read only by other constants, or elsewhere: any test of its folder's code may notice.
    folder = PurePosixPath(mutant.path).parent
    near = [path for path in sources if PurePosixPath(path).parent == folder]
    return readers | {path: set(range(sources[path].count("\n") + 1)) for path in near}


def _lines_reading(names, source):
    if not any(name in source for name in names):
        return set()
    functions = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.FunctionDef)]
    return {
        node.lineno
        for function in functions
        for statement in function.body
        for node in ast.walk(statement)
        if getattr(node, "id", None) in names or getattr(node, "attr", None) in names
    }


def tests_to_run(path, reach, baseline, budget):
    """The tests that reach those lines, cheapest and nearest first, and how many more the budget has no room for."""
    covering = [
        name
        for name, test in baseline.items()
        if any(not lines.isdisjoint(test["lines"].get(file, ())) for file, lines in reach.items())
    ]
    folder, fixtures_made, taken = f"tests/{'/'.join(path.split('/')[:2])}/", set(), Counter()

    def seconds(name):
        fixtures = baseline[name]["fixtures"]
        return baseline[name]["seconds"] + sum(fixtures[fixture] for fixture in fixtures.keys() - fixtures_made)

    def rank(name):
        # A further case of one test, or test of one file, is less likely to fail than the first of another.
        repeats = (1 + taken[name.partition("[")[0]]) * (1 + taken[name.partition("::")[0]])
        return (seconds(name) + _LEAST_SECONDS) * (1 if name.startswith(folder) else _FAR) * repeats**0.5

    rounds, spent, left_out = [[] for _ in range(len(_ROUNDS) + 1)], 0, 0
    while covering:
        covering.remove(name := min(covering, key=rank))
        if spent + seconds(name) > budget:
            left_out += 1
            continue
        spent += seconds(name)
        fixtures_made |= baseline[name]["fixtures"].keys()
        taken.update([name.partition("[")[0], name.partition("::")[0]])
        rounds[sum(spent > limit for limit in _ROUNDS)].append(name)
    return [tests for names in rounds if (tests := _file_by_file(names))], left_out


def _file_by_file(names):
    files = list(dict.fromkeys(name.partition("::")[0] for name in names))
    return sorted(names, key=lambda name: files.index(name.partition("::")[0]))
