"""DuckDB, set up for closed networks and for paths with any characters in them."""

import glob
from pathlib import Path
from typing import TYPE_CHECKING

import duckdb

if TYPE_CHECKING:
    import polars as pl


def connect(spill_folder: Path | None = None) -> duckdb.DuckDBPyConnection:
    """An in-memory connection that downloads nothing, and spills only into the given folder."""
    connection = duckdb.connect(
        config={
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
            "temp_directory": str(spill_folder or ""),
        }
    )
    connection.execute("SET enable_progress_bar = false")
    return connection


def view_parquet(connection: duckdb.DuckDBPyConnection, name: str, path: Path) -> None:
    """Show one Parquet file as a view. A folder named like `year=2020` or `[old]` means nothing."""
    connection.read_parquet(glob.escape(str(path)), hive_partitioning=False).create_view(name)


def fetch(connection: duckdb.DuckDBPyConnection, query: str) -> "pl.DataFrame":
    """The result of a query, as a frame. Polars is imported late, as `lifestudy query` can do without it."""
    import polars as pl

    return pl.DataFrame(connection.sql(query))
