"""Readers, rival publishers, locks, crashes and kills."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from threading import Barrier, Event

import pytest
from sqlalchemy import make_url

from flows.prefect.secret_blocks import publish_with_secrets
from pipeline.core.errors import TransientPublishError
from pipeline.publish.destination import Destination
from pipeline.publish.files import DuckDB, SQLite
from pipeline.publish.postgres import PostgreSQL
from tests.support.pricing import FEW_TABLES, Store, everything, with_factor
from tests.support.studies import command

VIEWS = [f"current_{name}" for name in FEW_TABLES]
LOADERS = {"postgresql": PostgreSQL, "sqlite": SQLite, "duckdb": DuckDB}


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def connect_beside_publisher(database):
    """A client. DuckDB lets it in only from the publisher's process, and with the publisher's configuration."""
    if not database.url.startswith("duckdb"):
        return database.connect()
    return DuckDB.engine(Destination(make_url(database.url), 60), writing=True).raw_connection()


def look(client, views, *, at_once):
    """The version and size of each view, in one statement or in one snapshot."""
    parts = [f"SELECT '{view}', min(version), max(version), count(*) FROM {view}" for view in views]
    if at_once:
        return frozenset(client.execute(" UNION ALL ".join(parts)).fetchall())
    client.execute("BEGIN ISOLATION LEVEL REPEATABLE READ" if "psycopg" in type(client).__module__ else "BEGIN")
    rows = frozenset(client.execute(part).fetchall()[0] for part in parts)
    client.execute("COMMIT")
    return rows


def test_polling_readers_see_one_whole_version(store, database):
    """They read the views in opposite orders, while every other version adds a column to two tables."""
    store.run()
    for number in range(2, 6):
        change = with_factor(f"factor {number // 2}", list("abcde"[:number]))
        store.add(exposure=change, fitted_rates=change)
    whole = {
        frozenset((f"current_{name}", n, n, table.rows) for name, table in store.version(n).manifest.tables.items()): n
        for n in range(1, 6)
    }
    done, seen = Event(), [[], [], []]

    def poll(sights, views, at_once):
        with closing(connect_beside_publisher(database)) as client:
            while not done.wait(0.002):
                sights.append(whole[look(client, views, at_once=at_once)])

    with ThreadPoolExecutor() as pool:
        styles = ((VIEWS, True), (VIEWS, False), (VIEWS[::-1], False))
        readers = [pool.submit(poll, sights, *style) for sights, style in zip(seen, styles, strict=True)]
        try:
            for number in (1, 2, 3, 4, 5, 2):
                store.publish(version=number)
                wait_until(lambda n=number: any(r.done() for r in readers) or all(s[-1:] == [n] for s in seen))
        finally:
            done.set()
    for reader, sights in zip(readers, seen, strict=True):
        reader.result()
        assert set(sights) == {1, 2, 3, 4, 5}


def test_a_reader_between_any_two_tables_sees_the_old_version(store, database, monkeypatch):
    store.run()
    kind, sights = LOADERS[database.url.partition(":")[0]], []
    load = kind.load
    with closing(connect_beside_publisher(database)) as client:
        old = look(client, VIEWS, at_once=True)

        def load_and_look(*arguments):
            load(*arguments)
            sights.append(look(client, VIEWS, at_once=True))

        monkeypatch.setattr(kind, "load", load_and_look)
        store.run()
    assert sights == [old] * 5 and store.shown() == [2]


def test_a_migration_gives_way_to_a_reader_it_would_deadlock(postgres_store, postgres):
    postgres_store.run()
    postgres_store.add(exposure=with_factor("smoker"), fitted_rates=with_factor("smoker"))
    with postgres.connect() as reader, postgres.connect() as watcher, ThreadPoolExecutor() as pool:
        with reader.transaction():
            reader.execute("SELECT * FROM current_fitted_rates")
            publishing = pool.submit(postgres_store.publish)
            both = "SELECT count(DISTINCT granted) = 2 FROM pg_locks WHERE mode = 'AccessExclusiveLock'"
            wait_until(lambda: watcher.execute(both).fetchone()[0])
            assert reader.execute("SELECT DISTINCT version FROM current_exposure").fetchall() == [(1,)]
        publishing.result()
    assert postgres_store.shown() == [2] and "deadlock" not in postgres.server.log.read_text()


def test_publishers_at_once_take_turns(store, original, database, tmp_path):
    other = Store(tmp_path, original, database, name="other")
    store.add(exposure=with_factor("smoker"))
    other.add(exposure=with_factor("region"))
    start = Barrier(3)

    def publish(publisher):
        start.wait()
        publisher.publish()

    with ThreadPoolExecutor() as pool:
        list(pool.map(publish, [store, other, store]))
    assert store.log().height == other.log().height == 1
    cells = original.table("exposure").height
    query = "SELECT count(*), count(smoker), count(region) FROM current_exposure"
    assert database.sql(query) == [(4 * cells, 2 * cells, 2 * cells)]


@contextmanager
def locked(database):
    if database.url.startswith("duckdb"):
        hold = "import duckdb, sys; held = duckdb.connect(sys.argv[1], read_only=True); print(flush=True); input()"
        with subprocess.Popen([sys.executable, "-c", hold, database.path], stdin=-1, stdout=-1) as holder:
            holder.stdout.readline()
            yield
            holder.communicate(b"\n")
        return
    with closing(database.connect()) as client:
        client.execute("BEGIN")
        client.execute("SELECT * FROM current_exposure").fetchall()
        yield


def test_a_locked_database_is_worth_a_retry(store, database):
    store.run()
    store.configure("wait_seconds = 0.1")
    with locked(database), pytest.raises(TransientPublishError, match="Try again"):
        store.run(exposure=with_factor("smoker"))
    assert store.shown() == [1]
    publish_with_secrets(store.configuration, 2)
    assert store.shown() == [2]


@contextmanager
def stalled_load(database):
    """Make the COPY of fitted rates, the last table, stall half way. Gives a function that waits for that."""
    database.sql(
        "CREATE FUNCTION stall() RETURNS trigger AS 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NEW; END' "
        "LANGUAGE plpgsql; CREATE TRIGGER stall BEFORE INSERT ON fitted_rates FOR EACH ROW WHEN (NEW.sex = 'M') "
        "EXECUTE FUNCTION stall()"
    )
    stalled = "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'advisory' AND query LIKE 'COPY fitted_rates%'"
    with closing(database.connect()) as client:
        client.execute("SELECT pg_advisory_lock(1)")
        yield lambda: wait_until(lambda: client.execute(stalled).fetchall())


def test_stopping_postgres_in_mid_load_loses_nothing(postgres_store, postgres):
    postgres_store.run()
    before = everything(postgres)
    postgres_store.add(["gauntlet", *FEW_TABLES], exposure=with_factor("smoker"))
    with ThreadPoolExecutor() as pool, stalled_load(postgres) as wait:
        publishing = pool.submit(publish_with_secrets, postgres_store.configuration, 2)
        wait()
        postgres.server.stop()
        with pytest.raises(TransientPublishError):
            publishing.result()
    with pytest.raises(TransientPublishError, match="is down"):
        postgres_store.publish()
    postgres.server.start()
    assert everything(postgres) == before
    postgres_store.publish()
    assert postgres_store.shown() == postgres_store.shown("gauntlet") == [2]


def test_killing_the_publisher_in_mid_load_loses_nothing(postgres_store, postgres):
    postgres_store.run()
    before = everything(postgres)
    postgres_store.add(["gauntlet", *FEW_TABLES], exposure=with_factor("smoker"))
    with stalled_load(postgres) as wait, subprocess.Popen(command("publish", postgres_store.file)) as publisher:
        try:
            wait()
        finally:
            publisher.kill()
    assert everything(postgres) == before
    postgres_store.publish()
    assert postgres_store.shown() == postgres_store.shown("gauntlet") == [2]
