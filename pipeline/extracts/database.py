"""The rows of a database query. The transaction is never committed."""

import os
import re
from collections.abc import Callable, Sequence
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path

import polars as pl
import sqlalchemy

from pipeline.errors import InputError, TransientError
from pipeline.extracts.text import TextTable
from pipeline.settings.sources import Source

_PATIENCE_SECONDS = 30
# PostgreSQL would wait for a locked table for ever, unless the user has set a limit.
_LIMIT_LOCK_WAIT = (
    f"SELECT set_config('lock_timeout', '{_PATIENCE_SECONDS}s', true) WHERE current_setting('lock_timeout') = '0'"
)
# SQLSTATEs for a lost connection, a deadlock, too many connections, a lock not granted, and a shutdown.
_PASSING_STATES = ("08", "40001", "40P01", "53300", "55P03", "57P0")
# A connection that was never made has no SQLSTATE, only words.
_PASSING_WORDS = re.compile(
    r"(?i)connection refused|can't connect to|timeout expired|timed out|closed the connection|connection reset|"
    r"no route to host|unreachable|temporary failure|is the server running|too many (clients|connections)|"
    r"connection slots|database system is|database (table )?is locked|could not set lock|lock wait timeout"
)
_LASTING_WORDS = re.compile(r"(?i)authentication|password|pg_hba|does not exist|access denied|login failed")


def read_query(source: Source, query: str, locate: Callable[[str], Path]) -> TextTable:
    """Run the query on the database that `source.path` names."""
    try:
        engine = sqlalchemy.create_engine(_url(source, locate), poolclass=sqlalchemy.NullPool)
        with engine.connect() as connection:
            if engine.name == "postgresql":
                connection.exec_driver_sql(_LIMIT_LOCK_WAIT)
            result = connection.execution_options(no_parameters=True).exec_driver_sql(query)
            if not result.returns_rows:
                raise InputError(f"{source.path}: the query gives no table. Write one SELECT.")
            headers, rows = list(result.keys()), result.fetchall()
    except ImportError as error:
        raise InputError(f"{source.path}: its driver is missing. Run: pip install {error.name}") from None
    except (sqlalchemy.exc.SQLAlchemyError, ValueError) as error:
        if _may_pass(error):
            raise TransientError(
                f"{source.path}: the database is down or locked ({_reason(error, query)}). Try again later."
            ) from None
        raise InputError(
            f"{source.path}: the query failed ({_reason(error, query)}). Check `path`, `query` and any password."
        ) from None
    columns: list[Sequence[object]] = list(zip(*rows, strict=True)) if rows else [() for _ in headers]
    kinds = [set(map(type, values)) - {type(None)} for values in columns]
    return TextTable(
        source.path,
        headers,
        [pl.Series(list(map(_text, values)), dtype=pl.String) for values in columns],
        pl.int_range(1, len(rows) + 1, eager=True),
        pl.repeat(False, len(rows), eager=True),
        stored_dates=frozenset(n for n, own in enumerate(kinds) if own <= {date, datetime}),
        stored_numbers=frozenset(n for n, own in enumerate(kinds) if own <= {int, float, Decimal}),
    )


def _url(source: Source, locate: Callable[[str], Path]) -> sqlalchemy.URL:
    url = sqlalchemy.make_url(source.path)
    if url.get_backend_name() == "sqlite":
        file = locate(url.database or "")
        if not file.is_file():
            raise InputError(f"{file}: there is no such database. Its path starts from the settings file's folder.")
        patience = {key: value for key, value in url.query.items() if key == "timeout"}
        return url.set(database=file.absolute().as_uri(), query={"mode": "ro", "uri": "true", **patience})
    if url.drivername in ("postgresql", "postgresql+psycopg", "postgresql+psycopg2"):
        url = url.set(query={"connect_timeout": str(_PATIENCE_SECONDS), **url.query})
    if source.password_variable is None:
        return url
    if source.password_variable not in os.environ:
        raise InputError(f"{source.path}: set the environment variable {source.password_variable} to its password.")
    return url.set(password=os.environ[source.password_variable])


def _may_pass(error: Exception) -> bool:
    """Whether the database is down or locked. A wrong query or password will stay wrong."""
    if not isinstance(error, sqlalchemy.exc.DBAPIError):
        return False
    if state := getattr(error.orig, "sqlstate", None) or getattr(error.orig, "pgcode", None):
        return str(state).startswith(_PASSING_STATES)
    words = str(error.orig)
    return error.connection_invalidated or bool(_PASSING_WORDS.search(words) and not _LASTING_WORDS.search(words))


def _reason(error: Exception, query: str) -> str:
    """The driver's first line, less any quoted text that is not the query's own, as that may be a person's."""
    line = str(getattr(error, "orig", None) or error).partition("\n")[0]
    if isinstance(error, sqlalchemy.exc.DBAPIError) and error.statement is None:
        # No row has been read before a connection is made.
        return line.rpartition("failed: ")[2]
    return re.sub(r"""(["']).*\1""", lambda quoted: quoted[0] if quoted[0][1:-1] in query else "…", line)


def _text(value: object) -> str | None:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, date):
        return value.isoformat()[:10]
    if isinstance(value, float | Decimal):
        return re.sub(r"\.0*$", "", format(value, "f") if isinstance(value, Decimal) else repr(value))
    return bytes(value).hex() if isinstance(value, bytes | memoryview) else str(value).lower()
