"""Stores of altered versions, and plain clients of the databases that they are published to."""

import json
import shutil
import sqlite3
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import duckdb
import polars as pl

from flows.commands.publish import publish
from flows.prefect.secret_blocks import publish_with_secrets
from pipeline.publish.destination import find_destination
from pipeline.publish.publication import publication_log
from pipeline.settings.loading import load_configuration
from pipeline.store.manifest import file_hash
from pipeline.store.versions import open_version, version_folder, version_numbers

FEW_TABLES = ("exposure", "model_fits", "fitted_rates")


@dataclass(frozen=True)
class FileDatabase:
    """An SQLite or DuckDB file, with the methods of `tests.support.postgres.Database`."""

    kind: str
    path: Path

    @property
    def url(self):
        return f"{self.kind}:///{self.path}"

    @property
    def settings(self):
        return f'[publish]\nto = "{self.url}"\n'

    def connect(self):
        if self.kind == "sqlite":
            return sqlite3.connect(self.path, isolation_level=None, timeout=60)
        return duckdb.connect(self.path)

    def sql(self, statement):
        with closing(self.connect()) as connection:
            return connection.execute(statement).fetchall()


class Store:
    """A study whose versions are copies of a real one, each changed as a test needs."""

    def __init__(self, folder, original, database, more="", name="test"):
        folder.mkdir(exist_ok=True)
        self.file, self.original, self.database, self.name = folder / f"{name}.toml", original, database, name
        self.configure(more)

    def configure(self, more):
        """`more` is further lines of [publish]."""
        self.file.write_text(f'name = "{self.name}"\n[reserves]\npath = "none.csv"\n{self.database.settings}{more}')
        self.configuration = load_configuration(self.file)

    def add(self, tables=FEW_TABLES, edit=None, **changes):
        """Store a version of some tables. `changes` are functions of a table's rows, and `edit` alters the manifest."""
        number = max(version_numbers(self.configuration.study_folder), default=0) + 1
        folder = version_folder(self.configuration.study_folder, number)
        folder.mkdir(parents=True)
        manifest = json.loads((self.original.folder / "manifest.json").read_text())
        manifest = {key: value for key, value in manifest.items() if key != "checksum"}
        manifest |= {"name": self.name, "version": number, "tables": {}}
        for name in dict.fromkeys([*tables, *changes]):
            path = folder / f"{name}.parquet"
            if name in changes:
                changes[name](self.original.table(name)).write_parquet(path)
            else:
                shutil.copyfile(self.original.table_path(name), path)
            manifest["tables"][name] = {"sha256": file_hash(path), "rows": pl.read_parquet(path).height}
        if edit:
            edit(manifest)
        (folder / "manifest.json").write_text(json.dumps(manifest))
        return number

    def version(self, number):
        return open_version(self.configuration.study_folder, number)

    def run(self, *tables, **changes):
        """Store a version and publish it, as an unattended run does."""
        publish_with_secrets(self.configuration, self.add(*tables, **changes))

    def publish(self, **options):
        """The command."""
        publish(self.file, **options)

    def log(self):
        return publication_log(find_destination(self.configuration, None, str), self.name)

    def shown(self, table="fitted_rates"):
        """The versions that a plain client finds in a view."""
        rows = self.database.sql(f"SELECT DISTINCT version FROM current_{table} WHERE study = '{self.name}'")
        return [number for (number,) in rows]


def scaled(column, factor):
    """A change that multiplies a column."""
    return lambda rows: rows.with_columns(pl.col(column) * factor)


def with_factor(name, levels=("a", "b")):
    """A change that splits every row by a new factor."""
    return lambda rows: rows.join(pl.DataFrame({name: levels}), how="cross")


def everything(database):
    """Every row of every table and view, for showing that nothing changed."""
    query = "SELECT table_name FROM information_schema.tables WHERE table_schema = current_schema()"
    if database.url.startswith("sqlite"):
        query = "SELECT name FROM sqlite_master WHERE type IN ('table', 'view')"
    with closing(database.connect()) as client:
        names = [name for (name,) in client.execute(query).fetchall()]
        return {name: sorted(map(repr, client.execute(f'SELECT * FROM "{name}"').fetchall())) for name in names}
