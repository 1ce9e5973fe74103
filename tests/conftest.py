import os
from pathlib import Path

import pytest

from flows.process import tune_process
from pipeline.partitions import sizing
from tests.support.studies import REPOSITORY, Study


def pytest_addoption(parser):
    parser.addoption("--partitions", type=int, help="Work every study that runs in process in this many parts.")


def pytest_configure(config):
    tune_process()
    if count := config.getoption("partitions"):
        sizing.LEAST_PARTITIONS = count


@pytest.fixture
def study(tmp_path):
    return Study(tmp_path)


@pytest.fixture(scope="session")
def shared() -> Path:
    """The public data and reference values, which are kept beside the checkout."""
    folder = REPOSITORY.parent / "shared"
    if not (folder / "data").is_dir():
        reason = "needs the public data sets in ../shared"
        pytest.fail(reason) if os.environ.get("CI") == "true" else pytest.skip(reason)
    return folder
