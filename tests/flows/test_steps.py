import pkgutil
import subprocess
import sys

from flows import steps
from tests.support.studies import REPOSITORY


def test_every_step_names_a_function():
    declared = [step for step in vars(steps).values() if isinstance(step, steps.Step)]
    assert len({step.name for step in declared}) == len(declared) > 10
    for step in declared:
        assert pkgutil.resolve_name(step.run.reference).__name__ == step.name


def test_reading_can_start_before_pandera_and_scipy_are_imported():
    code = "import sys, flows.steps, pipeline.extracts.stage; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=REPOSITORY, check=True)
    assert "polars" in done.stdout.split()
    assert not {"pandera", "scipy", "pandas", "pyarrow", "duckdb"} & set(done.stdout.split())
