"""Prefect's embedded server, which starts and ends with a run. test_serving.py has the runs on a lasting server."""

import json
import subprocess
import sys

import pytest

from flows.commands.dispatch import run_and_summarise
from tests.support.prefect_homes import recorded, running_in, version_from_python, wait_until
from tests.support.studies import REPOSITORY, command, environment, free_port, lifestudy

ROW = "1,1950-01-01,F,2015-01-01,2015-12-31,death"


def table_hashes(version):
    return json.loads((version / "manifest.json").read_text())["tables"]


def test_the_demo_on_a_first_embedded_server_equals_a_direct_run(tmp_path):
    home, demo = tmp_path / "home", tmp_path / "lifestudy-demo"
    # The README's `make demo`, on the installation that is running the tests.
    make = ["make", "-f", REPOSITORY / "Makefile", "-o", f"{sys.prefix}/installed", "demo", f"VENV={sys.prefix}"]
    variables = environment(PREFECT_HOME=home, MAKEFLAGS="")
    done = subprocess.run(make, capture_output=True, text=True, cwd=tmp_path, env=variables)
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr
    assert "Error" not in done.stderr
    assert not running_in(home)
    runs = recorded(home, "SELECT flow.name, state_type FROM flow_run JOIN flow ON flow.id = flow_id ORDER BY 1")
    assert runs == [("annual_study", "COMPLETED"), ("reserve_refresh", "COMPLETED")]
    # Prefect's server makes this entry when it starts sending usage analytics.
    assert not recorded(home, "SELECT * FROM configuration WHERE key = 'TELEMETRY_SESSION'")

    run_and_summarise([demo / "study.toml", demo / "reserves.toml"], direct=True, force=True)
    for name in ("annuitants", "claims"):
        assert table_hashes(demo / "results" / name / "v0001") == table_hashes(demo / "results" / name / "v0002")


@pytest.mark.trial
def test_a_flow_called_from_python_starts_and_stops_its_own_server(study):
    study.run(ROW)
    home = study.folder / "home"
    assert version_from_python(study.file, PREFECT_HOME=home) == 1
    assert not running_in(home)


@pytest.mark.trial
def test_the_embedded_server_ends_with_a_run_that_is_killed(study):
    study.run(ROW)
    home = study.folder / "home"
    with subprocess.Popen(command("run", study.file), env=environment(PREFECT_HOME=home)) as run:
        wait_until(lambda: (home / "prefect.db").exists())
        assert len(running_in(home)) == 2
        run.kill()
    wait_until(lambda: not running_in(home))


def test_a_server_that_is_down_is_a_plain_error(study):
    study.run(ROW)
    done = lifestudy(
        "run", study.file, PREFECT_API_URL=f"http://127.0.0.1:{free_port()}/api", PREFECT_HOME=study.folder
    )
    assert done.returncode == 2
    assert "No Prefect server answers" in done.stderr
    assert "Traceback" not in done.stderr


def test_the_entry_points_of_existing_deployments_load_and_hide_no_package(tmp_path):
    script = """
import sys
from importlib.machinery import PathFinder
from prefect.flows import load_flow_from_entrypoint

names = ("annual_study", "reserve_refresh")
for file in ("flows/orchestrated.py", "flows/prefect/study_flows.py"):
    for name in names:
        assert load_flow_from_entrypoint(f"{file}:{name}", use_placeholder_flow=False).name == name

from flows.orchestrated import annual_study, reserve_refresh
assert (annual_study.name, reserve_refresh.name) == names
# A spawned process is given this path, and imports everything afresh.
for name in ("prefect", "flows"):
    assert PathFinder.find_spec(name).origin == sys.modules[name].__file__, name
"""
    variables = environment(PREFECT_HOME=tmp_path, DO_NOT_TRACK=1)
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=REPOSITORY, env=variables)
    assert done.returncode == 0, done.stderr
