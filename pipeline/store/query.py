"""SQL over a stored version."""

import glob

import duckdb
import polars as pl

from pipeline.core.database import connect, fetch, view_parquet
from pipeline.core.errors import InputError
from pipeline.core.wording import listing
from pipeline.store.versions import Version


def query_version(version: Version, sql: str) -> pl.DataFrame:
    """Run one SELECT, in which each table is a view. It can change nothing, and read no other file."""
    paths = {name: version.table_path(name) for name in version.manifest.tables}
    with connect() as connection:
        try:
            statements = connection.extract_statements(sql)
            if [statement.type for statement in statements] != [duckdb.StatementType.SELECT]:
                raise InputError("A query is one SELECT statement, because stored versions never change.")
            for name, path in paths.items():
                view_parquet(connection, name, path)
            allowed = [form for path in paths.values() for form in (str(path), glob.escape(str(path)))]
            connection.execute("SET allowed_paths = ?", [allowed])
            connection.execute("SET enable_external_access = false")
            connection.execute("SET lock_configuration = true")
            return fetch(connection, sql)
        except (duckdb.Error, pl.exceptions.PolarsError) as error:
            raise InputError(f"The query failed: {error}\nThe tables are {listing(paths, 40)}.") from None
