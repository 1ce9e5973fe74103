"""A real Dask scheduler with two worker processes, on loopback."""

import pytest

from flows import cluster
from pipeline.errors import DataCheckError, TransientError
from pipeline.simulation.book import Book, simulate_book
from tests.support.dask_cluster import running_cluster
from tests.support.sameness import assert_same_results
from tests.support.studies import HEADER, PERIOD, Study, free_port

SETTINGS = f"""
[study]
{PERIOD}
factors = ["region"]
[[extracts]]
path = "../book.csv"
[crude_rates]
[[models]]
name = "basic"
laws = ["gompertz", "makeham_beard", "lognormal"]
formula = "Age + sex"
"""


@pytest.fixture(scope="module")
def workers(tmp_path_factory):
    with running_cluster(tmp_path_factory.mktemp("dask")) as own:
        yield own


def test_a_cluster_gives_one_machines_results_though_a_worker_is_killed(workers, tmp_path):
    simulate_book(Book(lives=3000, bad_rows=8)).write_csv(tmp_path / "book.csv")
    alone, together = (Study(tmp_path / name) for name in ("alone", "together"))
    for study in (alone, together):
        study.folder.mkdir()
    top = f'dask_scheduler = "{workers.address}"\npartitions = 4\n'
    workers.kill_first_to_write("holdings", tmp_path / "killed")
    divided = together.run_settings(top + SETTINGS)
    assert len(workers.client.nthreads()) == 1
    assert_same_results(alone.run_settings(SETTINGS), divided)

    # A fault met on a worker is still the user's own message.
    rows = "\n".join(f"{number},1950-01-01,F,2015-01-01,,in_force,AB123" for number in range(101))
    (tmp_path / "book.csv").write_text(f"{HEADER},national_id\n{rows}")
    with pytest.raises(DataCheckError, match="max_policies_per_life"):
        together.run_settings(f'{top}[study]\n{PERIOD}\n[[extracts]]\npath = "../book.csv"')


def test_a_scheduler_lost_during_a_run_is_worth_a_retry(workers, study, monkeypatch):
    """This ends the cluster, so no later test can use it."""
    map_on_cluster = cluster._map

    def map_without_scheduler(*arguments):
        workers.scheduler.kill()
        return map_on_cluster(*arguments)

    monkeypatch.setattr(cluster, "_map", map_without_scheduler)
    study.write("book.csv", f"{HEADER}\n1,1950-01-01,F,2015-01-01,,in_force")
    with pytest.raises(TransientError, match="stopped, or cancelled the work"):
        study.run_settings(f'dask_scheduler = "{workers.address}"\n[study]\n{PERIOD}\n[[extracts]]\npath = "book.csv"')


def test_a_scheduler_that_is_down_is_worth_a_retry(study, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECTING_SECONDS", 0.2)
    study.write("book.csv", f"{HEADER}\n1,1950-01-01,F,2015-01-01,,in_force")
    with pytest.raises(TransientError, match="No Dask scheduler answers"):
        study.run_settings(f'dask_scheduler = "tcp://127.0.0.1:{free_port()}"\n[[extracts]]\npath = "book.csv"')
