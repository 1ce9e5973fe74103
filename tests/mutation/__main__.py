"""Plant a seeded sample of mutants in a copy of the numerical code, one at a time, and see which the tests catch."""

import argparse
import sys
import tempfile
from pathlib import Path

from tests.mutation import record
from tests.mutation.baseline import baseline
from tests.mutation.judge import Judge
from tests.mutation.mutants import ARITHMETIC, mutants_of, sample
from tests.mutation.processes import REPOSITORY, copy_tree, import_libraries
from tests.mutation.scope import TESTS, numerical_files


def options_given():
    parser = argparse.ArgumentParser(prog="python -m tests.mutation", description=__doc__)
    parser.add_argument("--seed", type=int, default=record.next_seed(), help="by default, one not yet recorded")
    parser.add_argument("--size", type=int, default=200, help="how many mutants to draw")
    parser.add_argument("--arithmetic", action="store_true", help="only changed numbers, operators and conditions")
    parser.add_argument("--only", nargs="+", default=[""], help="of the sample, those whose names hold such a text")
    parser.add_argument("--tests", nargs="+", default=TESTS, help="other files or folders of tests to run")
    parser.add_argument("--budget", type=float, default=30, help="the CPU-seconds of tests that one mutant gets")
    parser.add_argument("--reuse", action="store_true", help="keep the last record of what unchanged tests reach")
    return parser.parse_args()


def main():
    options, equivalent = options_given(), record.equivalent_mutants()
    import_libraries()
    with tempfile.TemporaryDirectory() as folder:
        tree = copy_tree(Path(folder))
        sources = {path: (tree / path).read_text(encoding="utf-8") for path in numerical_files(tree)}
        tests = baseline(tree, sources, options.tests, REPOSITORY / "build" / "mutation.json", reuse=options.reuse)
        judge = Judge(tree, sources, tests, options.budget)
        mutants = [mutant for path, source in sources.items() for mutant in mutants_of(path, source)]
        mutants = [mutant for mutant in mutants if mutant.kind in ARITHMETIC or not options.arithmetic]
        drawn = sample(mutants, options.seed, options.size)
        drawn = [mutant for mutant in drawn if any(text in mutant.name for text in options.only)]
        if not drawn:
            sys.exit("No mutant of the sample has such a name.")
        print(f"Seed {options.seed}: {len(drawn)} of {len(mutants):,} mutants.")
        del mutants
        outcomes, is_checked = [], False
        for mutant in drawn:
            verdict = judge.verdict(mutant)
            if verdict.caught and not is_checked:
                if (unchanged := judge.verdict(mutant, f"{sources[mutant.path]}pass\n")).caught:
                    sys.exit(f"A change that does nothing was caught, by {unchanged.detail}.")
                print(f"A change that does nothing survives: {unchanged.detail}.")
                is_checked = True
            outcome = "caught" if verdict.caught else "equivalent" if mutant.name in equivalent else "survived"
            outcomes.append((mutant.kind, outcome))
            print(f"{outcome}: {mutant.name}")
            print(
                f"    {mutant.kind}, line {mutant.lines.start}, {verdict.seconds:.1f} s: {verdict.detail}", flush=True
            )
        judge.check_failures()
    whole = record.Score.of([outcome for _, outcome in outcomes])
    print(f"All kinds: {whole}.")
    print(f"Arithmetic: {record.Score.of([outcome for kind, outcome in outcomes if kind in ARITHMETIC])}.")
    sys.exit(0 if whole.share >= record.TARGET else f"Fewer than {record.TARGET:.0%} were caught.")


if __name__ == "__main__":
    main()
