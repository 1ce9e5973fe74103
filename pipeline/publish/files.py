"""SQLite and DuckDB: databases that are one file, with one writer at a time."""

import sqlite3
import threading
import time
from importlib.util import find_spec
from typing import Any

import duckdb
import polars as pl
import sqlalchemy

from pipeline.core.errors import InputError, missing_package
from pipeline.publish.database import Database, key_name, name_list
from pipeline.publish.destination import Destination
from pipeline.publish.layout import Layout


class SQLite(Database):
    """An SQLite file, whose journal mode is left as its owner set it."""

    types = Database.types | {"integer": "INTEGER", "number": "REAL"}
    # Asking for the columns of a user's broken view would fail.
    columns_query = """
        SELECT lower(t.name), c.name, c.type FROM sqlite_master t, pragma_table_info(t.name) c WHERE t.type = 'table'
        UNION ALL SELECT lower(name), '', '' FROM sqlite_master WHERE type = 'view'
    """

    @classmethod
    def engine(cls, destination: Destination, *, writing: bool) -> sqlalchemy.Engine:
        # Left to itself, the driver begins no transaction before CREATE or ALTER.
        arguments = {"isolation_level": None, "timeout": destination.wait_seconds}
        return sqlalchemy.create_engine(destination.url, connect_args=arguments, poolclass=sqlalchemy.NullPool)

    @classmethod
    def is_transient(cls, error: BaseException) -> bool:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        return code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED, sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)

    def begin(self, *, writing: bool) -> None:
        # Without spilling, readers are shut out only for the commit.
        self.run("PRAGMA cache_spill = off")
        self.run("BEGIN IMMEDIATE" if writing else "BEGIN")

    def load(self, table: str, rows: pl.DataFrame) -> None:
        statement = f"INSERT INTO {table} ({name_list(rows.columns)}) VALUES ({', '.join('?' * rows.width)})"
        for chunk in rows.iter_slices():
            self.connection.exec_driver_sql(statement, chunk.rows())

    def allow_fractions(self, layout: Layout, column: str) -> None:
        """SQLite keeps a fraction as it is in a column declared INTEGER."""

    def replace_view(self, name: str, query: str) -> None:
        """SQLite expands `*` each time that a view is read."""
        self.run(f"CREATE VIEW IF NOT EXISTS {name} AS {query}")

    def comment(self, subject: str, text: str) -> None:
        """SQLite has no comments."""


class DuckDB(Database):
    """A DuckDB file, which no other process can have open while it is written."""

    types = Database.types | {"text": "VARCHAR"}
    columns_query = """
        SELECT lower(table_name), column_name, data_type FROM duckdb_columns()
        WHERE database_name = current_database() AND schema_name = current_schema() AND NOT internal
        ORDER BY column_index
    """
    turn = threading.Lock()

    @classmethod
    def engine(cls, destination: Destination, *, writing: bool) -> sqlalchemy.Engine:
        if not find_spec("duckdb_engine"):
            raise missing_package("Publishing to DuckDB", "duckdb-engine")
        config = {"autoinstall_known_extensions": False, "autoload_known_extensions": False}
        engine = sqlalchemy.create_engine(
            destination.url, connect_args={"read_only": not writing, "config": config}, poolclass=sqlalchemy.NullPool
        )

        @sqlalchemy.event.listens_for(engine, "do_connect")
        def wait_for_the_file(dialect: sqlalchemy.Dialect, _: object, arguments: Any, keywords: Any) -> Any:
            deadline = time.monotonic() + destination.wait_seconds
            while True:
                try:
                    return dialect.connect(*arguments, **keywords)
                except duckdb.Error as error:
                    if not cls.is_transient(error) or time.monotonic() > deadline:
                        raise
                time.sleep(0.05)

        return engine

    @classmethod
    def is_transient(cls, error: BaseException) -> bool:
        signs = ("conflict", "set lock", "another process", "different configuration", "could not write")
        passing = duckdb.IOException | duckdb.TransactionException | duckdb.ConnectionException
        return isinstance(error, passing) and any(sign in str(error).lower() for sign in signs)

    def begin(self, *, writing: bool) -> None:
        self.run("SET enable_progress_bar = false")
        # DuckDB opens a CSV, JSON or Parquet file as a view in memory, where a commit would keep nothing.
        if not self.execute("SELECT path FROM duckdb_databases() WHERE database_name = current_database()").scalar():
            raise InputError(f"{self.destination} is named as a file of data, not a database. End its name in .duckdb.")

    def load(self, table: str, rows: pl.DataFrame) -> None:
        driver: Any = self.connection.connection.driver_connection
        driver.register("lifestudy_rows", rows.to_arrow())
        self.run(f"INSERT INTO {table} ({name_list(rows.columns)}) SELECT * FROM lifestudy_rows")
        driver.unregister("lifestudy_rows")

    def drop_key(self, table: str) -> None:
        """DuckDB enforces a dropped index until the commit, so the table is copied, with the user's own indexes."""
        query = "SELECT sql FROM duckdb_indexes() WHERE schema_name = current_schema() AND table_name = :table"
        indexes = self.execute(f"{query} AND index_name <> :key", table=table, key=key_name(table)).scalars().all()
        self.run(f"CREATE OR REPLACE TABLE {table} AS SELECT * FROM {table}")
        for index in indexes:
            self.run(index)
