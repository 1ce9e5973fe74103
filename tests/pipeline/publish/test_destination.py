"""URLs, paths and passwords."""

import logging
import sys
import traceback
from urllib.parse import quote

import pytest

from flows.commands.publish import publications
from flows.prefect.secret_blocks import publish_with_secrets
from pipeline.core.errors import InputError, PublishError
from pipeline.publish.destination import find_destination
from pipeline.settings.loading import load_configuration
from tests.support.postgres import PASSWORD, PASSWORD_VARIABLE
from tests.support.pricing import everything
from tests.support.studies import lifestudy

SERVER = "postgresql://me@127.0.0.1:1/rates"


def configured(study, lines):
    return load_configuration(study.configure(f'[reserves]\npath = "none.csv"\n[publish]\n{lines}'))


def chain(error):
    """The text of an error and of all that led to it, whether or not a traceback would show them."""
    return f"{error!r} {error} {chain(error.__cause__)} {chain(error.__context__)}" if error else ""


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ('to = "postgresql://me:hunter2@127.0.0.1/rates"', "would put a password"),
        ('to = "postgresql://me:hun/ter2@127.0.0.1/rates"', "would put a password"),
        ('to = "postgresql://127.0.0.1/rates?pass%77ord=hunter2"', "would put a password"),
        ('to = "host=127.0.0.1 password=hunter2"', "write it as postgresql://"),
        ('to = "mysql://me:hunter2@127.0.0.1/rates"', "write it as postgresql://"),
        ('password = "hunter2"', "unknown key publish.password"),
        ('password_variable = "hunter2!"', "should match pattern"),
        ('password_variable = "A"\npassword_secret = "b"', "not both"),
        ("max_changed_cells = 0.1", "does nothing without tolerance"),
    ],
)
def test_wrong_settings_are_refused_without_echo(study, lines, words):
    with pytest.raises(InputError, match=words) as fault:
        configured(study, lines)
    assert "ter2" not in "".join(traceback.format_exception(fault.value))


@pytest.mark.parametrize(
    ("to", "words"),
    [
        ("me:hunter2@127.0.0.1/rates", "not a database URL"),
        ("postgresql://me:hunter2/rates", "not a database URL"),
        ("postgresql://me:a@hunter2@127.0.0.1/rates", "has an @ in its password"),
        ("postgresql://me:a@hunter2/b@127.0.0.1/rates", "has an @ in its password"),
        ("sqlite://pricing.db", "not a database URL"),
        ("duckdb:///:memory:", "must name a file"),
        ("duckdb:///pricing.db?token=hunter2", "must name a file"),
        ("sqlite:///no/such/folder.db", "a folder that exists"),
        (None, "names no database"),
    ],
)
def test_wrong_urls_are_refused_without_echo(study, to, words):
    with pytest.raises(InputError, match=words) as fault:
        find_destination(configured(study, ""), to, str)
    assert "hunter2" not in chain(fault.value)


def test_paths_start_from_the_settings_file_or_the_current_folder(study, monkeypatch):
    configuration = configured(study, 'to = "sqlite:///pricing.db"')
    (study.folder / "here").mkdir()
    monkeypatch.chdir(study.folder / "here")
    assert find_destination(configuration, None, str).file == study.folder / "pricing.db"
    assert find_destination(configuration, "duckdb:///a b.db", str).file == study.folder / "here" / "a b.db"
    with pytest.raises(InputError, match="no such database"):
        publications(study.file)


def test_the_settings_password_goes_only_to_the_settings_server(study):
    configuration = configured(study, f'to = "{SERVER}"\npassword_secret = "pricing"')
    for to, password in (
        (None, "PRICING"),
        (SERVER + "_test", "PRICING"),
        (SERVER.replace(":1/", ":2/"), None),
        (SERVER + "?port=2", None),
        (SERVER + "?user=you", None),
        (SERVER.replace("me@", "me:hunter2@"), "hunter2"),
        (SERVER + "?password=hunter2", "hunter2"),
    ):
        destination = find_destination(configuration, to, str.upper)
        assert destination.options.get("password") == password
        assert not password or password not in f"{destination} {destination!r}"


def test_a_password_is_in_no_message_log_or_table(postgres_store, postgres, monkeypatch, capsys, caplog):
    caplog.set_level(logging.DEBUG)
    for name in ("sqlalchemy", "psycopg"):
        caplog.set_level(logging.DEBUG, name)
    postgres_store.add()
    monkeypatch.setenv(PASSWORD_VARIABLE, "hush-wrong")
    with pytest.raises(PublishError, match="password authentication failed") as wrong:
        publish_with_secrets(postgres_store.configuration, 1)
    monkeypatch.delenv(PASSWORD_VARIABLE)
    with pytest.raises(PublishError, match=f"stored, but not published.*{PASSWORD_VARIABLE}") as unset:
        publish_with_secrets(postgres_store.configuration, 1)
    assert type(wrong.value) is type(unset.value) is PublishError and wrong.value.__context__ is None
    to = postgres.url.replace("@", f":{quote(PASSWORD, safe='')}@")
    postgres_store.publish(to=to)
    publications(postgres_store.file, to=to)
    printed = capsys.readouterr().out
    assert "Published version 1" in printed and "COMMIT" in caplog.text
    shown = (chain(wrong.value), printed, caplog.text, everything(postgres), postgres.server.log.read_text())
    assert "hush" not in str(shown)


def test_a_file_that_is_no_database_is_left_alone(sqlite_store, tmp_path):
    sqlite_store.add()
    (path := tmp_path / "notes.txt").write_text("notes\n" * 100)
    for kind in ("sqlite", "duckdb"):
        with pytest.raises(PublishError, match="refused") as fault:
            sqlite_store.publish(to=f"{kind}:///{path}")
        assert type(fault.value) is PublishError and path.read_text() == "notes\n" * 100
    (path := tmp_path / "rates.csv").write_text("age,qx\n60,0.01\n")
    with pytest.raises(InputError, match="not a database"):
        sqlite_store.publish(to=f"duckdb:///{path}")


def test_a_missing_driver_says_how_to_install_it(sqlite_store, monkeypatch):
    sqlite_store.add()
    monkeypatch.setitem(sys.modules, "psycopg", None)
    with pytest.raises(InputError, match=r"pip install 'psycopg\[binary\]'"):
        sqlite_store.publish(to=SERVER)


def test_the_command_exits_with_4_when_held_and_imports_no_prefect(sqlite_store):
    sqlite_store.run()
    sqlite_store.add(edit=lambda manifest: manifest["settings"]["study"].update(end="2018-12-31"))
    result = lifestudy("publish", sqlite_store.file, PYTHONPROFILEIMPORTTIME=1)
    assert (result.returncode, result.stdout) == (4, "")
    assert "Error: Version 2 of test awaits approval" in result.stderr and "Traceback" not in result.stderr
    assert " sqlalchemy\n" in result.stderr
    assert " prefect\n" not in result.stderr
