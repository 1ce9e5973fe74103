"""`serve` with a real PostgreSQL and its own Prefect server, which the other tests here use as a configured one."""

import fcntl
import re
import signal
import subprocess
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime

import httpx
import polars as pl
import pytest

from pipeline.simulation.book import Book, simulate_book
from pipeline.store.versions import open_version, version_numbers
from tests.support.dask_cluster import running_cluster
from tests.support.postgres import PASSWORD, PASSWORD_VARIABLE, Database, postgres_server  # noqa: F401
from tests.support.prefect_homes import recorded, running_in, version_from_python, wait_until
from tests.support.sameness import assert_same_results
from tests.support.studies import HEADER, PERIOD, Study, command, environment, lifestudy

PERSON = {"forename": "Perpetua", "surname": "Quillfeather", "postcode": "ZX81 9QL", "national_id": "QW738291C"}
SECRETS = [*PERSON.values(), "ZX819QL", PASSWORD, PASSWORD.partition(":")[0]]


@contextmanager
def serving(log, *files, stop=signal.SIGTERM, **variables):
    """The address that `serve` prints. It must stop cleanly afterwards."""
    variables = environment(PREFECT_RUNNER_POLL_FREQUENCY=1, **variables)
    with log.open("w") as out, subprocess.Popen(command("serve", *files), env=variables, stdout=out, stderr=out) as run:
        try:
            wait_until(lambda: "Serving" in log.read_text() or run.poll() is not None)
            assert run.poll() is None, log.read_text()
            yield re.search(r"Serving through (\S+)\. ", log.read_text())[1]
            run.send_signal(stop)
            assert run.wait(120) == 0, log.read_text()
            assert "Traceback" not in log.read_text()
        finally:
            run.kill()


@dataclass
class Served:
    study: Study
    pricing: Database
    url: str

    def read(self, kind, **body):
        return httpx.post(f"{self.url}/{kind}/filter", json=body, trust_env=False, timeout=60).raise_for_status().json()

    def runs_of(self, study):
        """The finished runs of a settings file, oldest first."""
        ended = {"state": {"type": {"any_": ["COMPLETED", "FAILED", "CRASHED"]}}}
        runs = self.read("flow_runs", flow_runs=ended, sort="START_TIME_ASC")
        return [run for run in runs if run["parameters"]["config"] == str(study.file)]

    def of_run(self, kind, run):
        return self.read(kind, flow_runs={"id": {"any_": [run["id"]]}})

    def tasks_of(self, run, state):
        return {
            task["name"].rpartition("-")[0] for task in self.of_run("task_runs", run) if task["state_type"] == state
        }

    def assert_nothing_personal(self, study, *printed):
        """Search the study's versions and logs, and all that Prefect keeps."""
        homes = [*(self.study.folder / "home").rglob("*"), *(study.folder / "client").rglob("*")]
        files = [*homes, *study.folder.glob("*.log"), *study.folder.glob("results/*/v*/*")]
        found = {path: path.read_bytes() for path in files if path.is_file()}
        found |= {f"{p} decoded": pl.read_parquet(p).write_csv().encode() for p in files if p.suffix == ".parquet"}
        found["printed"] = "".join(printed).encode()
        assert any(b"read_extracts" in found[path] for path in homes if path.name.startswith("prefect.db"))
        for place, content in found.items():
            assert not [secret for secret in SECRETS if secret.lower().encode() in content.lower()], place


@pytest.fixture(scope="module")
def served(tmp_path_factory, postgres_server):  # noqa: F811
    study, pricing = Study(tmp_path_factory.mktemp("served")), postgres_server.new_database()
    book = simulate_book(Book(lives=1000))
    is_ours = pl.col("true_life") == book["true_life"][0]
    ours = (pl.when(is_ours).then(pl.lit(value)).otherwise(field).alias(field) for field, value in PERSON.items())
    book.with_columns(ours).write_csv(study.folder / "policies.csv")
    study.configure(f"""
        schedule = {{ cron = "* * * * *", timezone = "Asia/Kathmandu" }}
        extracts = [{{ path = "policies.csv" }}]
        models = [{{ name = "basic", laws = ["gompertz"], formula = "Age" }}]
        [study]\n{PERIOD}\n{pricing.settings}
    """)
    home = study.folder / "home"
    with serving(study.folder / "serve.log", study.file, PREFECT_HOME=home, **{PASSWORD_VARIABLE: PASSWORD}) as url:
        yield Served(study, pricing, url)
    wait_until(lambda: not running_in(home), 10)
    assert not recorded(home, "SELECT * FROM configuration WHERE key = 'TELEMETRY_SESSION'")


def test_a_run_on_a_configured_server_retries_and_then_fails_on_bad_data(served, study):
    header, person = f"{HEADER},{','.join(PERSON)}", ",".join(PERSON.values())
    extract = study.write("policies.csv", f"{header}\n1,{PERSON['postcode']},F,2015-01-01,,Quillfeather,{person}")
    study.configure(f'extracts = [{{ path = "policies.csv" }}]\nretries = {{ wait_seconds = 1 }}\n[study]\n{PERIOD}')
    variables = environment(PREFECT_API_URL=served.url, PREFECT_HOME=study.folder / "client")
    with extract.open() as writer:
        fcntl.flock(writer, fcntl.LOCK_EX)
        with subprocess.Popen(command("run", study.file), env=variables, stderr=subprocess.PIPE, text=True) as process:
            assert "locked" in process.stderr.readline()
            writer.close()
            printed = process.stderr.read()
    assert process.returncode == 3
    assert "Traceback" not in printed
    assert not (study.folder / "client/prefect.db").exists()
    (run,) = served.runs_of(study)
    assert run["state_type"] == "FAILED"
    wait_until(lambda: served.tasks_of(run, "FAILED") == {"hash_inputs", "validate_policies"})
    assert sum(task["name"].startswith("validate") for task in served.of_run("task_runs", run)) == 1
    (summary,) = (one for one in served.of_run("artifacts", run) if one["type"] == "markdown")
    assert "unknown_status" in summary["data"]
    served.assert_nothing_personal(study, printed)


def test_a_flow_can_be_called_from_python(served, study):
    study.run("1,1950-01-01,F,2015-01-01,2015-12-31,death")
    assert version_from_python(study.file, PREFECT_API_URL=served.url, PREFECT_HOME=study.folder / "client") == 1


@pytest.mark.trial
def test_runs_missed_while_down_are_made_up_in_order_with_their_own_dates(served, study):
    this_year = datetime.now(UTC).year
    study.write(f"reserves_{this_year}.csv", "age,expectancy\n0,4\n1,4\n")
    study.configure('schedule = { cron = "0 0 1 1 *" }\nreserves = { path = "reserves_{date:%Y}.csv" }')
    log, client = study.folder / "serve.log", {"PREFECT_API_URL": served.url, "PREFECT_HOME": study.folder / "client"}
    with serving(log, study.file, stop=signal.SIGINT, **client):
        assert f"reserve_refresh/test: next run {this_year + 1}-01-01 00:00 UTC\n" in log.read_text()
    # As if that had been two new years ago.
    recorded(
        served.study.folder / "home",
        f"UPDATE deployment_schedule SET updated = '{this_year - 2}-06-01 00:00:00' WHERE schedule LIKE '%0 0 1 1%'",
    )
    with serving(log, study.file, **client):
        wait_until(lambda: len(served.runs_of(study)) == 2)
    assert [(run["expected_start_time"][:10], run["state_type"]) for run in served.runs_of(study)] == [
        (f"{this_year - 1}-01-01", "FAILED"),
        (f"{this_year}-01-01", "COMPLETED"),
    ]
    assert f"reserves_{this_year - 1}.csv: cannot read" in log.read_text()
    assert open_version(study.store).table("gauntlet")["hazard"].to_list() == pytest.approx([0.25, 0.25])


def test_a_cluster_gives_one_machines_results_though_a_worker_is_killed(served, study):
    simulate_book(Book(lives=3000, bad_rows=8)).write_csv(study.folder / "book.csv")
    settings = f"""
        extracts = [{{ path = "book.csv" }}]
        models = [{{ name = "basic", laws = ["gompertz", "makeham_beard"], formula = "Age + sex" }}]
        [study]\n{PERIOD}\nfactors = ["region"]
    """
    alone = study.run_settings(f'store = "alone"{settings}')
    home = study.folder / "client"
    with running_cluster(study.folder, PREFECT_HOME=home) as cluster:
        study.configure(f'dask_scheduler = "{cluster.address}"\npartitions = 3{settings}')
        cluster.kill_first_to_write("policy_to_life", study.folder / "killed")
        done = lifestudy("run", study.file, PREFECT_API_URL=served.url, PREFECT_HOME=home)
        assert done.returncode == 0, done.stderr
        assert len(cluster.client.nthreads()) == 1
        assert_same_results(alone, open_version(study.store))
        (run,) = served.runs_of(study)
        wait_until(lambda: {"merge_partition", "expose_partition"} <= served.tasks_of(run, "COMPLETED"))

        # Without Prefect too. A fault met on a worker is still the user's own message.
        rows = "\n".join(f"{number},1950-01-01,F,2015-01-01,,in_force,AB123,east" for number in range(101))
        study.write("book.csv", f"{HEADER},national_id,region\n{rows}")
        done = lifestudy("run", study.file, "--direct")
        assert (done.returncode, "max_policies_per_life" in done.stderr) == (3, True)


def test_a_served_study_fires_on_schedule_and_psql_reads_its_rates(served):
    study = served.study
    wait_until(lambda: served.runs_of(study))
    run = served.runs_of(study)[0]
    assert (run["state_type"], run["auto_scheduled"]) == ("COMPLETED", True), run["state"]["message"]
    assert version_numbers(study.store) == [1]

    query = "SELECT qx FROM current_fitted_rates ORDER BY age"
    psql = [served.pricing.server.programs / "psql", "-XAt", served.pricing.url, "-c", query]
    read = subprocess.run(psql, env=environment(PGPASSWORD=PASSWORD), capture_output=True, text=True, check=True)
    stored = open_version(study.store).table("fitted_rates").sort("age")["qx"]
    assert list(map(float, read.stdout.split())) == stored.to_list() != []

    steps = {"read_extracts", "validate_policies", "build_lives", "fit_models", "write_version", "publish_version"}
    wait_until(lambda: served.tasks_of(run, "COMPLETED") >= steps)
    (artifact,) = served.of_run("artifacts", run)
    assert artifact["key"] == "summary-test"
    for words in ("test, version 1", "the best law is gompertz", "Published version 1"):
        assert words in artifact["data"]
        assert words in (study.folder / "serve.log").read_text()
    served.assert_nothing_personal(study)
