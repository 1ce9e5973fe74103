import pytest

from pipeline.simulation.book import Book, simulate_book
from tests.support.postgres import postgres, postgres_server  # noqa: F401
from tests.support.pricing import FileDatabase, Store
from tests.support.studies import PERIOD, Study

SETTINGS = f"""
[study]
{PERIOD}
min_age = 70
max_age = 80
[[extracts]]
path = "policies.csv"
as_at = 2020-06-30
[[models]]
name = "basic"
laws = ["gompertz", "perks"]
formula = "Age + sex"
selected = "gompertz"
rate_ages = [70, 79]
[[graduations]]
name = "smooth"
[[life_tables]]
name = "fitted"
model = "basic"
interest = 0.04
[reserves]
path = "expectancies.csv"
"""


@pytest.fixture(scope="session")
def original(tmp_path_factory):
    """A real version, with every kind of rate."""
    study = Study(tmp_path_factory.mktemp("original"))
    simulate_book(Book(lives=2000)).write_csv(study.folder / "policies.csv")
    study.write("expectancies.csv", "age,expectancy\n0,4.1\n1,5.6\n2,6.4\n")
    return study.run_settings(SETTINGS)


@pytest.fixture(params=["postgresql", "sqlite", "duckdb"])
def database(request, tmp_path):
    if request.param == "postgresql":
        return request.getfixturevalue("postgres")
    return FileDatabase(request.param, tmp_path / "pricing.db")


@pytest.fixture
def store(tmp_path, original, database):
    return Store(tmp_path, original, database)


@pytest.fixture
def sqlite_store(tmp_path, original):
    """For what is the same in every database."""
    return Store(tmp_path, original, FileDatabase("sqlite", tmp_path / "pricing.db"))


@pytest.fixture
def postgres_store(tmp_path, original, postgres):  # noqa: F811
    return Store(tmp_path, original, postgres)
