"""SQL over a stored version. Polars is imported only for a result that is wanted as a frame."""

import glob
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import duckdb

from pipeline.core.errors import InputError
from pipeline.core.wording import listing
from pipeline.store.versions import StoredTables

if TYPE_CHECKING:
    import polars as pl

_NO_DOWNLOADS_OR_SPILLING: dict[str, Any] = {
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "temp_directory": "",
}


def query_frame(tables: StoredTables, sql: str) -> "pl.DataFrame":
    """The whole result of one SELECT."""
    import polars as pl

    with _select(tables, sql, pl.exceptions.PolarsError) as result:
        return pl.DataFrame(result)


def query_head(tables: StoredTables, sql: str, most: int) -> tuple[list[str], list[tuple[Any, ...]], int]:
    """Its column names, its first rows, and the number of all its rows."""
    with _select(tables, sql) as result:
        # Python's dates and times cannot hold all of DuckDB's.
        casts = ("::VARCHAR" * str(kind).startswith(("DATE", "TIME")) for kind in result.types)
        rows = (
            result.project(", ".join(f"#{place}{cast}" for place, cast in enumerate(casts, 1)))
            .limit(most + 1)
            .fetchall()
        )
        return result.columns, rows[:most], result.shape[0] if len(rows) > most else len(rows)


@contextmanager
def _select(tables: StoredTables, sql: str, *other_errors: type[Exception]) -> Iterator[duckdb.DuckDBPyRelation]:
    """Each table is a view. The query can change nothing, and read no other file."""
    paths = {name: str(tables.path(name)) for name in tables.rows}
    with duckdb.connect(config=_NO_DOWNLOADS_OR_SPILLING) as connection:
        try:
            statements = connection.extract_statements(sql)
            if [statement.type for statement in statements] != [duckdb.StatementType.SELECT]:
                raise InputError("A query is one SELECT statement, because stored versions never change.")
            for name, path in paths.items():
                # A folder named like `year=2020` or `[old]` means nothing.
                connection.read_parquet(glob.escape(path), hive_partitioning=False).create_view(name)
            connection.execute("SET allowed_paths = ?", [[*paths.values(), *map(glob.escape, paths.values())]])
            connection.execute("SET enable_progress_bar = false; SET enable_external_access = false")
            connection.execute("SET lock_configuration = true")
            yield connection.sql(sql)
        except (duckdb.Error, *other_errors) as error:
            raise InputError(f"The query failed: {error}\nThe tables are {listing(paths, 40)}.") from None
