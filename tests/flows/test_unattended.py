"""Retries, and publishing as a run's last task."""

import fcntl
import sqlite3
from contextlib import closing
from datetime import date

import pytest

from flows.commands import run as serving
from flows.commands.dispatch import run_and_summarise, run_past_dates
from flows.commands.publish import publish
from flows.prefect.artifacts import as_markdown
from flows.prefect.tasks import discreetly
from flows.terminal.output import Summary
from pipeline.core.errors import DataCheckError, InputError, LifestudyError, PublishError, TransientError
from pipeline.store.versions import open_version, version_numbers
from tests.support.postgres import PASSWORD, PASSWORD_VARIABLE, postgres, postgres_server  # noqa: F401
from tests.support.studies import HEADER, PERIOD, lifestudy

ROW = "1,1950-01-01,F,2015-01-01,2015-12-31,death"
STUDY = f'[study]\n{PERIOD}\n[[extracts]]\npath = "policies.csv"\n'


@pytest.fixture
def waits(monkeypatch):
    """The waits between tries, which take no time. `waits.then` runs during the first."""

    class Waits(list):
        then = staticmethod(lambda: None)

        def sleep(self, seconds):
            self.append(seconds)
            if len(self) == 1:
                self.then()

    monkeypatch.setattr("flows.study.whole_run.time", noted := Waits())
    return noted


def run(study):
    run_and_summarise([study.file])


def test_a_locked_file_is_tried_again_and_bad_data_is_not(study, waits, capsys):
    study.configure(STUDY)
    with study.write("policies.csv", f"{HEADER}\n{ROW}").open() as writer:
        fcntl.flock(writer, fcntl.LOCK_EX)
        with pytest.raises(TransientError, match="locked"):
            run(study)
        assert waits == [10, 20, 40]
        assert "Trying again in 40 s (3 of 3)" in capsys.readouterr().err
        waits.clear()
        waits.then = writer.close
        run(study)
    study.write("policies.csv", f"{HEADER}\n{ROW.replace('1950', '2050')}")
    with pytest.raises(DataCheckError):
        run(study)
    assert (waits, version_numbers(study.store)) == ([10], [1])


def read_from(study, url, query="SELECT * FROM policies", more=""):
    study.configure(f'[study]\n{PERIOD}\n[[extracts]]\npath = "{url}"\nquery = "{query}"\n{more}')
    run(study)
    return open_version(study.store).table("exposure").select("deaths", "central_exposure").sum().row(0)


def test_a_locked_sqlite_source_is_tried_again(study, waits):
    with closing(sqlite3.connect(study.folder / "book.db", isolation_level=None)) as book:
        book.execute(f"CREATE TABLE policies ({HEADER})")
        book.execute("INSERT INTO policies VALUES (?, ?, ?, ?, ?, ?)", ROW.split(","))
        book.execute("BEGIN EXCLUSIVE")
        waits.then = book.rollback
        assert read_from(study, "sqlite:///book.db?timeout=0.01") == (1, 1.0)
    assert waits == [10]


def test_a_postgresql_source_is_tried_again_only_if_down_or_locked(study, postgres, waits, monkeypatch):  # noqa: F811
    postgres.sql(
        "CREATE TABLE policies AS SELECT 1 AS policy_id, date '1950-01-01' AS birth_date, 'F' AS sex, "
        "'death' AS status, 'Quillfeather' AS surname, date '2015-01-01' AS entry_date, "
        "timestamp '2015-12-31 10:00' AS exit_date"
    )
    login = {"more": f'password_variable = "{PASSWORD_VARIABLE}"'}
    postgres.server.stop()
    waits.then = postgres.server.start
    assert read_from(study, postgres.url, **login) == (1, 1.0)
    assert waits == [10]

    waits.clear()
    with postgres.connect() as other:
        other.execute("BEGIN; LOCK policies")
        waits.then = other.rollback
        assert read_from(study, postgres.url + "?options=-c%20lock_timeout%3D20", **login) == (1, 1.0)
    assert waits == [10]

    for url, query, password, words in (
        (postgres.url, "SELECT * FROM polices", PASSWORD, "does not exist"),
        (postgres.url, "SELECT surname::int FROM policies", PASSWORD, "invalid input"),
        (postgres.url + "_absent", "SELECT 1", PASSWORD, "does not exist"),
        (postgres.url, "SELECT 1", "mistaken", "authentication failed"),
    ):
        monkeypatch.setenv(PASSWORD_VARIABLE, password)
        with pytest.raises(InputError, match=words) as raised:
            read_from(study, url, query, **login)
        assert "Quillfeather" not in str(raised.value)
        assert password not in str(raised.value)
    assert waits == [10]


def test_a_failed_publish_is_status_4_and_heals_on_the_next_run(study, postgres, waits, capsys, monkeypatch):  # noqa: F811
    study.write("policies.csv", f"{HEADER}\n{ROW}")
    study.configure(f"{STUDY}{postgres.settings}[retries]\ntimes = 1\nwait_seconds = 0")
    postgres.server.stop()
    done = lifestudy("run", study.file, "--direct")
    assert done.returncode == 4
    assert "test, version 1" in done.stdout
    assert "(1 of 1)" in done.stderr
    assert "Traceback" not in done.stderr

    waits.clear()
    waits.then = postgres.server.start
    run(study)
    said = capsys.readouterr().out
    assert "No new version was needed" in said
    assert "Published version 1" in said
    assert postgres.sql("SELECT version, deaths FROM current_exposure") == [(1, 1)]

    monkeypatch.setenv(PASSWORD_VARIABLE, "mistaken")
    with pytest.raises(PublishError, match="authentication"):
        run(study)
    assert waits == [0]


def test_only_the_latest_date_of_a_backfill_is_published(study, capsys):
    study.write("policies.csv", f"{HEADER}\n{ROW}\n2,1990-01-01,F,2015-01-01,,in_force")
    study.configure("""
        schedule = { cron = "0 0 1 1 *" }
        study = { start = 2015-01-01, rolling = {} }
        extracts = [{ path = "policies.csv" }]
        publish = { to = "sqlite:///pricing.db" }
    """)
    run_past_dates(study.file, date(date.today().year - 2, 1, 1), None, force=False)
    latest = version_numbers(study.store)[-1]
    run_and_summarise([study.file], day=date(2020, 1, 1))
    assert f"version {latest + 1} is not published" in capsys.readouterr().out
    with closing(sqlite3.connect(study.folder / "pricing.db")) as pricing:
        assert pricing.execute("SELECT DISTINCT version FROM exposure").fetchall() == [(latest,)]
    assert latest > 1


def test_a_backfilled_refresh_is_known_as_old_and_any_fault_after_a_version_is_status_4(study, waits):
    for year in (2020, 2021, 2023):
        study.write(f"{year}.csv", "age,expectancy\n0,4\n1,5")
    study.configure('schedule = { cron = "0 0 1 1 *" }\nreserves = { path = "{date:%Y}.csv" }')
    to = f"sqlite:///{study.folder}/pricing.db"
    serving.run(study.file, day=date(2023, 1, 1))
    publish(study.file, to)
    with pytest.raises(PublishError, match=r"2022\.csv: cannot read.*\nVersions 2, 3 were stored"):
        serving.backfill(study.file, date(2020, 1, 1))
    with pytest.raises(InputError, match=r"2022\.csv: cannot read"):
        serving.backfill(study.file, date(2021, 1, 1))
    with pytest.raises(PublishError, match="run for 2021-01-01, before version 1's 2023-01-01"):
        publish(study.file, to)

    def interrupt():
        raise KeyboardInterrupt

    waits.then = interrupt
    study.configure(f'reserves = {{ path = "2023.csv" }}\npublish = {{ to = "{to}", wait_seconds = 0.01 }}')
    with closing(sqlite3.connect(study.folder / "pricing.db")) as pricing:
        pricing.execute("BEGIN EXCLUSIVE")
        with pytest.raises(PublishError, match=r"Interrupted\.\nVersion 4 was stored"):
            serving.run(study.file)


def test_users_text_in_an_artifact_stays_text():
    from markdown_it import MarkdownIt

    lines = ["```", "# Heading <script>x</script>", "`````", "![](image) *a* | b", "~~~"]
    (block,) = MarkdownIt().parse(as_markdown([Summary(lines, ["one\r````\n<b>"])]))
    assert block.type == "fence"
    assert block.content.splitlines() == [*lines, "Warning: one\\r````", "<b>"]


def test_an_unexpected_error_reaches_prefect_without_its_values():
    with pytest.raises(LifestudyError, match=r"Unexpected ValueError at .*test_unattended\.py") as raised:
        discreetly(lambda: int("Quillfeather"))
    assert "Quillfeather" not in str(raised.value)
    assert raised.value.__context__ is None
