"""Prefect's embedded server, which starts and ends with a run. test_serving.py has the runs on a lasting server."""

import json
import os
import signal
import subprocess
import sys

import pytest

from flows.commands.dispatch import run_and_summarise
from flows.steps import all_steps
from pipeline.settings.loading import load_configuration
from pipeline.store.work import sole_writer
from tests.support.prefect_homes import recorded, running_in, version_from_python, wait_until
from tests.support.studies import REPOSITORY, command, environment, free_port, lifestudy

ROW = "1,1950-01-01,F,2015-01-01,2015-12-31,death"


def table_hashes(version):
    return json.loads((version / "manifest.json").read_text())["tables"]


def test_the_demo_on_a_first_embedded_server_equals_a_direct_run(tmp_path):
    home, demo = tmp_path / "home", tmp_path / "lifestudy-demo"
    files = [demo / "study.toml", demo / "reserves.toml"]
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
    # The server is stopped the moment that the last run ends, and must still have recorded all of it.
    tasks = recorded(home, "SELECT name, state_type FROM task_run")
    assert {state for _, state in tasks} == {"COMPLETED"}
    steps = [step.name for file in files for step in all_steps(load_configuration(file).settings)]
    assert sorted(name.rpartition("-")[0] for name, _ in tasks) == sorted([*steps, *["hash_inputs"] * 2])
    assert recorded(home, "SELECT count(*) FROM log WHERE message LIKE 'Finished in state%'") == [(len(tasks) + 2,)]
    assert recorded(home, "SELECT key FROM artifact ORDER BY 1") == [("summary-annuitants",), ("summary-claims",)]
    # Prefect's server makes this entry when it starts sending usage analytics.
    assert not recorded(home, "SELECT * FROM configuration WHERE key = 'TELEMETRY_SESSION'")

    run_and_summarise(files, force=True)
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


@pytest.mark.trial
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_is_recorded_before_the_embedded_server_stops(study, stop):
    study.run(ROW)
    home = study.folder / "home"
    arguments, variables = command("run", study.file, "--force"), environment(PREFECT_HOME=home)
    with (
        sole_writer(study.store, print),
        subprocess.Popen(arguments, env=variables, stderr=subprocess.PIPE, text=True, process_group=0) as run,
    ):
        assert any(line.startswith("Waiting") for line in run.stderr)
        os.killpg(run.pid, stop)
        printed = run.stderr.read()
    assert (run.returncode, printed.strip()) == (1, "Error: Interrupted.")
    assert not running_in(home)
    assert recorded(home, "SELECT state_type FROM flow_run") == [("CRASHED",)]


def test_an_embedded_server_that_cannot_start_is_a_plain_error(study):
    study.run(ROW)
    study.write("prefect.db", "This is no database.")
    done = lifestudy("run", study.file, PREFECT_HOME=study.folder)
    assert done.returncode == 1
    assert f"did not start; its log is {study.folder / 'lifestudy-server.log'}" in done.stderr
    assert "not a database" in (study.folder / "lifestudy-server.log").read_text()
    assert not running_in(study.folder)


@pytest.mark.parametrize("is_in_profile", [False, True])
def test_a_server_that_is_down_is_a_plain_error(study, is_in_profile):
    study.run(ROW)
    url = f"http://127.0.0.1:{free_port()}/api"
    if is_in_profile:
        study.write("profiles.toml", f'active = "office"\n[profiles.office]\nPREFECT_API_URL = "{url}"')
    done = lifestudy(
        "run", study.file, PREFECT_HOME=study.folder, **({} if is_in_profile else {"PREFECT_API_URL": url})
    )
    assert not (study.folder / "prefect.db").exists()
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
