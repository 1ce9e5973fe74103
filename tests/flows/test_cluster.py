"""A Dask scheduler that cannot be used. test_serving.py has the runs on a real one."""

import pytest

from flows import cluster
from pipeline.errors import TransientError
from tests.support.studies import HEADER, free_port


def test_a_scheduler_that_is_down_is_worth_a_retry(study, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECTING_SECONDS", 0.2)
    study.write("book.csv", f"{HEADER}\n1,1950-01-01,F,2015-01-01,,in_force")
    with pytest.raises(TransientError, match="No Dask scheduler answers"):
        study.run_settings(f'dask_scheduler = "tcp://127.0.0.1:{free_port()}"\n[[extracts]]\npath = "book.csv"')
