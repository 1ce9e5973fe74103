"""Running a database query. The transaction is never committed."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import sqlalchemy

from pipeline.core.errors import InputError, TransientError
from pipeline.settings.sources import Source

Result = sqlalchemy.CursorResult[Any]
_PATIENCE_SECONDS = 30
# PostgreSQL would wait for a locked table for ever, unless the user has set a limit.
_LIMIT_LOCK_WAIT = (
    f"SELECT set_config('lock_timeout', '{_PATIENCE_SECONDS}s', true) WHERE current_setting('lock_timeout') = '0'"
)
# A database's own defaults could round numbers, or write times in a way that the driver cannot read.
_STANDARD_OUTPUT = "SELECT set_config('DateStyle', 'ISO', true), set_config('extra_float_digits', '3', true)"
# SQLSTATEs for a lost connection, a deadlock, too many connections, a lock not granted, and a shutdown.
_PASSING_STATES = ("08", "40001", "40P01", "53300", "55P03", "57P0")
# A connection that was never made has no SQLSTATE, only words.
_PASSING_WORDS = re.compile(
    r"(?i)connection refused|can't connect to|timeout expired|timed out|closed the connection|connection reset|"
    r"no route to host|unreachable|temporary failure|is the server running|too many (clients|connections)|"
    r"connection slots|database system is|database (table )?is locked|could not set lock|lock wait timeout"
)
_LASTING_WORDS = re.compile(r"(?i)authentication|password|pg_hba|does not exist|access denied|login failed")


@contextmanager
def query_result(source: Source, locate: Callable[[str], Path]) -> Iterator[Result]:
    """A cursor on the answer, which stays with the server until it is fetched. Faults in fetching are worded too."""
    query, is_connected = source.query or "", False
    try:
        engine = sqlalchemy.create_engine(_url(source, locate), poolclass=sqlalchemy.NullPool)
        with engine.connect() as connection:
            is_connected = True
            if engine.name == "postgresql":
                connection.exec_driver_sql(_LIMIT_LOCK_WAIT)
                connection.exec_driver_sql(_STANDARD_OUTPUT)
            if engine.driver == "psycopg":
                from pipeline.extracts.formats.postgres_dates import keep_unreal_dates

                keep_unreal_dates(connection.connection.driver_connection)
            with connection.execution_options(no_parameters=True, stream_results=True).exec_driver_sql(query) as result:
                if not result.returns_rows or not result.keys():
                    raise InputError(f"{source.path}: the query gives no table. Write one SELECT.")
                yield result
    except ImportError as error:
        raise InputError(f"{source.path}: its driver is missing. Run: pip install {error.name}") from None
    except (sqlalchemy.exc.SQLAlchemyError, ValueError) as error:
        reason = _reason(error, query, is_connected)
        if _may_pass(error):
            raise TransientError(
                f"{source.path}: the database is down or locked ({reason}). Try again later."
            ) from None
        if "invalid byte sequence for encoding" in reason:
            raise InputError(
                f"{source.path}: its text is not UTF-8. Name its encoding in the URL, as in ?client_encoding=WIN1252."
            ) from None
        raise InputError(
            f"{source.path}: the query failed ({reason}). Check `path`, `query` and any password."
        ) from None


def _url(source: Source, locate: Callable[[str], Path]) -> sqlalchemy.URL:
    url = sqlalchemy.make_url(source.path)
    if url.get_backend_name() == "sqlite":
        file = locate(url.database or "")
        if not file.is_file():
            raise InputError(f"{file}: there is no such database. Its path starts from the settings file's folder.")
        patience = {key: value for key, value in url.query.items() if key == "timeout"}
        return url.set(database=file.absolute().as_uri(), query={"mode": "ro", "uri": "true", **patience})
    if url.drivername == "postgres":
        url = url.set(drivername="postgresql")
    if url.drivername in ("postgresql", "postgresql+psycopg", "postgresql+psycopg2"):
        # An SQL_ASCII database would otherwise send bytes in place of text.
        encoding = os.environ.get("PGCLIENTENCODING", "utf8")
        url = url.set(query={"connect_timeout": str(_PATIENCE_SECONDS), "client_encoding": encoding, **url.query})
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


def _reason(error: Exception, query: str, is_connected: bool) -> str:
    """The driver's first line, less any quoted text that is not the query's own, as that may be a person's."""
    line = str(getattr(error, "orig", None) or error).partition("\n")[0]
    if isinstance(error, sqlalchemy.exc.DBAPIError) and not is_connected:
        # No row has been read before a connection is made.
        return line.rpartition("failed: ")[2]
    return re.sub(r"""(["']).*\1""", lambda quoted: quoted[0] if quoted[0][1:-1] in query else "…", line)
