"""What publishing needs of a database. Users' text reaches it only as a quoted name, a quoted comment or data."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar

import polars as pl
import sqlalchemy

from pipeline.publish.destination import Destination
from pipeline.publish.layout import Column, Layout

_DTYPES = {"integer": pl.Int64, "number": pl.Float64, "boolean": pl.Boolean, "text": pl.String}


def quoted(name: str, mark: str = '"') -> str:
    """A name as SQL; or, with an apostrophe for `mark`, a text."""
    return mark + name.replace(mark, mark * 2) + mark


def name_list(names: Iterable[str]) -> str:
    """Names as SQL."""
    return ", ".join(map(quoted, names))


def key_name(table: str) -> str:
    """The name of a table's key."""
    return f"lifestudy_key_{table.removeprefix('lifestudy_')}"


class Database(ABC):
    """An open transaction."""

    types: ClassVar = {"integer": "BIGINT", "number": "DOUBLE", "boolean": "BOOLEAN", "text": "TEXT"}
    """The database's name for each kind of column."""
    columns_query: ClassVar[str]
    """Gives the table, name and type of every column of every table and view in the schema, in order."""
    turn: ClassVar[AbstractContextManager[object]] = nullcontext()
    """Held around a transaction, where the database cannot make threads take turns."""

    def __init__(self, connection: sqlalchemy.Connection, destination: Destination) -> None:
        self.connection, self.destination = connection, destination

    @classmethod
    @abstractmethod
    def engine(cls, destination: Destination, *, writing: bool) -> sqlalchemy.Engine:
        """An engine that keeps no connection open."""

    @classmethod
    @abstractmethod
    def is_transient(cls, error: BaseException) -> bool:
        """Whether the driver's error may pass by itself."""

    @abstractmethod
    def begin(self, *, writing: bool) -> None:
        """Start a transaction that covers changes to tables too. A writing one shuts out other publishers."""

    @abstractmethod
    def load(self, table: str, rows: pl.DataFrame) -> None:
        """Add rows in bulk."""

    def run(self, statement: str) -> None:
        """Run SQL just as it is written: `%` and `:` mean nothing."""
        self.connection.exec_driver_sql(statement, execution_options={"no_parameters": True})

    def execute(self, statement: str, **values: object) -> sqlalchemy.CursorResult[*tuple[Any, ...]]:
        """Run SQL that has `:name` for each value, and no text of the user's."""
        return self.connection.execute(sqlalchemy.text(statement), values)

    def read(self, table: str, columns: Sequence[Column], **equal: object) -> pl.DataFrame:
        """The rows with the given values. Of `columns`, those that the table lacks are null."""
        result = self.execute(
            f"SELECT * FROM {table} WHERE {' AND '.join(f'{name} = :{name}' for name in equal) or 'true'}", **equal
        )
        values = dict(zip(map(str.casefold, result.keys()), zip(*result.all(), strict=True), strict=False))
        nulls = [None] * len(next(iter(values.values()), ()))
        # SQLite gives booleans as integers.
        return pl.DataFrame(
            [pl.Series(c.name, values.get(c.name.casefold(), nulls), _DTYPES[c.kind], strict=False) for c in columns]
        )

    def tables(self) -> dict[str, dict[str, str]]:
        """Each table and view, with the type of each of its columns."""
        tables: dict[str, dict[str, str]] = {}
        for table, name, kind in self.execute(self.columns_query):
            tables.setdefault(table, {})[name] = kind.upper()
        return tables

    def role(self) -> str | None:
        """The database's own name for whoever is connected."""
        return None

    def lock(self, layouts: Sequence[Layout], views: Iterable[str]) -> None:
        """Get ready to alter existing tables and `views`. A database with one lock for everything needs nothing."""
        return

    def drop_key(self, table: str) -> None:
        self.run(f"DROP INDEX IF EXISTS {key_name(table)}")

    def add_key(self, layout: Layout) -> None:
        """A unique index in which nulls are equal. In a plain one, a row with any null is never a repeat."""
        blanks = {"integer": "0", "number": "0", "boolean": "false", "text": "''"}
        parts = [
            quoted(c.name)
            if c.name in ("study", "version")
            else f"({quoted(c.name)} IS NULL), coalesce({quoted(c.name)}, {blanks[c.kind]})"
            for c in layout.key
        ]
        self.run(f"CREATE UNIQUE INDEX {key_name(layout.name)} ON {layout.name} ({', '.join(parts)})")

    def allow_fractions(self, layout: Layout, column: str) -> None:
        """Turn a column of whole numbers into one of any numbers. The table has no key at the time."""
        self.run(f"ALTER TABLE {layout.name} ALTER COLUMN {quoted(column)} TYPE {self.types['number']}")

    def replace_view(self, name: str, query: str) -> None:
        """Make or widen a view, keeping its grants and the views built on it."""
        self.run(f"CREATE OR REPLACE VIEW {name} AS {query}")

    def comment(self, subject: str, text: str) -> None:
        self.run(f"COMMENT ON {subject} IS " + quoted(text, "'"))
