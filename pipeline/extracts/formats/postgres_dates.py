"""PostgreSQL's dates that Python has not, such as infinity. One of them must cost its row, and not the query."""

from typing import Any

import psycopg
from psycopg.abc import Buffer
from psycopg.adapt import Loader
from psycopg.pq import Format


def keep_unreal_dates(connection: Any) -> None:
    """Have a psycopg connection give them as the server's text."""
    for name in ("date", "timestamp", "timestamptz"):
        number = connection.adapters.types[name].oid
        connection.adapters.register_loader(number, _lenient(connection.adapters.get_loader(number, Format.TEXT)))


def _lenient(usual: type[Loader]) -> type[Loader]:
    class Lenient(Loader):
        def __init__(self, oid: int, context: Any = None) -> None:
            super().__init__(oid, context)
            self.usual = usual(oid, context)

        def load(self, data: Buffer) -> object:
            try:
                return self.usual.load(data)
            except psycopg.DataError:
                return bytes(data).decode()

    return Lenient
