"""SQL over a stored version. Polars is imported only for a result that is wanted as a frame."""

import glob
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import duckdb

from pipeline.core.database import connect, view_parquet
from pipeline.core.errors import InputError
from pipeline.core.wording import listing
from pipeline.store.versions import StoredTables

if TYPE_CHECKING:
    import polars as pl

# Python's types cannot hold all of DuckDB's dates and times, and would show a month as 30 days.
_SHOWN_AS_TEXT = re.compile(r"\b(DATE|TIME|INTERVAL)|\[\d+\]$")


def query_frame(tables: StoredTables, sql: str) -> "pl.DataFrame":
    """The whole result of one SELECT."""
    import polars as pl

    with _select(tables, sql, pl.exceptions.PolarsError) as result:
        return pl.DataFrame(result)


def query_head(tables: StoredTables, sql: str, most: int) -> tuple[list[str], list[tuple[Any, ...]], int]:
    """Its column names, its first rows, and the number of all its rows."""
    with _select(tables, sql) as result:
        casts = ("::VARCHAR" if _SHOWN_AS_TEXT.search(str(kind)) else "" for kind in result.types)
        columns = ", ".join(f"#{place}{cast}" for place, cast in enumerate(casts, 1))
        rows = result.project(columns).limit(most + 1).fetchall()
        return result.columns, rows[:most], result.shape[0] if len(rows) > most else len(rows)


@contextmanager
def _select(
    tables: StoredTables, sql: str, other_error: type[Exception] = duckdb.Error
) -> Iterator[duckdb.DuckDBPyRelation]:
    """Each table is a view. The query can change nothing, and read no other file."""
    paths = {name: tables.path(name) for name in tables.rows}
    with connect() as connection:
        try:
            statements = connection.extract_statements(sql)
            if [statement.type for statement in statements] != [duckdb.StatementType.SELECT]:
                raise InputError("A query is one SELECT statement, because stored versions never change.")
            for name, path in paths.items():
                view_parquet(connection, name, path)
            allowed = [form for path in map(str, paths.values()) for form in (path, glob.escape(path))]
            connection.execute("SET allowed_paths = ?", [allowed])
            connection.execute("SET enable_external_access = false; SET lock_configuration = true")
            yield connection.sql(sql)
        except (duckdb.Error, other_error) as error:
            raise InputError(f"The query failed: {error}\nThe tables are {listing(paths, 40)}.") from None
