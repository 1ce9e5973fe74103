from pathlib import Path

import pytest

from pipeline.core.errors import InputError
from pipeline.extracts.sources.reader import read_file
from pipeline.settings.sources import Source
from tests.support.postgres import PASSWORD_VARIABLE, Database, postgres, postgres_server  # noqa: F401
from tests.support.studies import LENIENT, PERIOD


@pytest.fixture
def database(postgres):  # noqa: F811
    return postgres


def answer(url, query):
    return read_file(Source(path=url, query=query, password_variable=PASSWORD_VARIABLE), Path, ["death_date"]).table


def test_a_date_that_python_lacks_costs_only_its_row(study, database):
    query = (
        "SELECT date '1950-01-01' birth_date, date '2015-01-01' entry_date, column1::date death_date "
        "FROM (VALUES ('2017-03-24'), ('infinity'), ('20170-03-24'), ('2017-03-24 BC'), (NULL)) deaths"
    )
    version = study.run_settings(
        f'[study]\n{PERIOD}\n{LENIENT}[[extracts]]\npath = "{database.url}"\nquery = "{query}"\n'
        f'password_variable = "{PASSWORD_VARIABLE}"\nnone_markers = ["infinity"]'
    )
    assert version.table("rejects")["row", "rule"].rows() == [(row, "impossible_death_date") for row in (3, 4)]
    assert sorted(version.table("spells")["died"]) == [False, False, True]


def test_values_are_exact_whatever_the_databases_own_defaults(database):
    for setting in ("DateStyle = 'SQL, DMY'", "extra_float_digits = -3", "TimeZone = 'UTC'"):
        database.sql(f"ALTER DATABASE {database.name} SET {setting}")
    values = {
        "'01/07/2017 00:00+02'::timestamptz death_date": "2017-06-30",
        "'-infinity'::timestamp": "-infinity",
        "123456.5::real": "123456.5",
        "1200.000::numeric(9, 3)": "1200",
        "'D'::char(5)": "D",
        "true": "true",
    }
    table = answer(database.url.replace("postgresql", "postgres"), f"SELECT {', '.join(values)}")
    assert list(table.frame().row(0)) == list(values.values())
    assert "death_date has a time such as 23:00 on 1 row" in table.warnings[0]


def test_a_database_without_an_encoding_gives_text(database):
    database.sql("CREATE DATABASE legacy ENCODING 'SQL_ASCII' TEMPLATE template0")
    url, query = Database(database.server, "legacy").url, r"SELECT E'Z\xfcrich'"
    assert answer(url, "SELECT 'D'").columns[0].item() == "D"
    with pytest.raises(InputError, match="client_encoding=WIN1252"):
        answer(url, query)
    assert answer(f"{url}?client_encoding=WIN1252", query).columns[0].item() == "Zürich"
