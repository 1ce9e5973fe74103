"""One transaction in any of the databases, with the drivers' errors put into words."""

from collections.abc import Callable
from typing import TypeVar

import sqlalchemy

from pipeline.core.errors import PublishError, TransientPublishError
from pipeline.publish.database import Database
from pipeline.publish.destination import Destination
from pipeline.publish.files import DuckDB, SQLite
from pipeline.publish.postgres import PostgreSQL

Result = TypeVar("Result")

_KINDS: dict[str, type[Database]] = {"postgresql": PostgreSQL, "sqlite": SQLite, "duckdb": DuckDB}
_DRIVERS = {"sqlalchemy", "psycopg", "sqlite3", "duckdb", "_duckdb"}


def in_transaction(destination: Destination, work: Callable[[Database], Result], *, writing: bool) -> Result:
    """Do the work and commit it, or do none of it."""
    kind = _KINDS[destination.url.drivername]
    try:
        with kind.turn, kind.engine(destination, writing=writing).begin() as connection:
            database = kind(connection, destination)
            database.begin(writing=writing)
            return work(database)
    except Exception as error:
        # A bulk load goes to the driver, whose errors SQLAlchemy does not wrap.
        if type(error).__module__.partition(".")[0] not in _DRIVERS:
            raise
        failure = _in_words(error, kind, destination)
    # Raised out here, it has no chain back to the driver's frames, which hold the password.
    raise failure


def _in_words(error: BaseException, kind: type[Database], destination: Destination) -> PublishError:
    if isinstance(error, sqlalchemy.exc.DBAPIError) and error.orig:
        error = error.orig
    reason = destination.without_passwords(str(error)).strip().partition("\n")[0].rstrip(".")
    if kind.is_transient(error):
        return TransientPublishError(f"{destination} is down, locked or full ({reason}). Try again later.")
    return PublishError(f"{destination} refused ({reason}). Check the URL, the password and the user's rights.")
