"""A Dask scheduler that cannot be used. test_serving.py has the runs on a real one."""

import pytest

from flows.prefect import dask_cluster
from pipeline.core.errors import TransientError
from tests.support.dask_cluster import running_cluster
from tests.support.studies import HEADER, PERIOD, free_port


@pytest.fixture
def workers(tmp_path):
    with running_cluster(tmp_path) as cluster:
        yield cluster


def test_a_scheduler_lost_during_a_run_is_worth_a_retry(workers, study, monkeypatch):
    map_on_cluster = dask_cluster._map

    def map_without_scheduler(*arguments):
        workers.scheduler.kill()
        return map_on_cluster(*arguments)

    monkeypatch.setattr(dask_cluster, "_map", map_without_scheduler)
    study.write("book.csv", f"{HEADER}\n1,1950-01-01,F,2015-01-01,,in_force")
    with pytest.raises(TransientError, match="stopped, or cancelled the work"):
        study.run_settings(f'dask_scheduler = "{workers.address}"\n[study]\n{PERIOD}\n[[extracts]]\npath = "book.csv"')


def test_a_scheduler_that_is_down_is_worth_a_retry(study, monkeypatch):
    monkeypatch.setattr(dask_cluster, "_CONNECTING_SECONDS", 0.2)
    study.write("book.csv", f"{HEADER}\n1,1950-01-01,F,2015-01-01,,in_force")
    with pytest.raises(TransientError, match="No Dask scheduler answers"):
        study.run_settings(f'dask_scheduler = "tcp://127.0.0.1:{free_port()}"\n[[extracts]]\npath = "book.csv"')
