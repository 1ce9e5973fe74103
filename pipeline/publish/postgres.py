"""PostgreSQL, through psycopg."""

import math
import random
import time
from collections.abc import Iterable, Sequence
from importlib.util import find_spec
from typing import Any

import polars as pl
import sqlalchemy

from pipeline.core.errors import PublishError, missing_package
from pipeline.core.wording import listing
from pipeline.publish.database import Database, key_name, name_list
from pipeline.publish.destination import Destination
from pipeline.publish.layout import Layout

PUBLISHERS_LOCK = int.from_bytes(b"lifestud")
_MOST_KEY_COLUMNS = 32
_PASSING_STATES = ("08", "40", "53", "55P03", "57")
"""A lost connection, a deadlock, a lack of resources, a lock not granted, and a server that is stopping."""
_LASTING_REFUSALS = ("authentication failed", "no password", "does not exist", "pg_hba.conf", "denied", "invalid ")
"""A failure to connect has no code, only words."""
_OTHER_READERS = """
    SELECT DISTINCT CAST(CAST(ev_class AS regclass) AS text) FROM pg_depend JOIN pg_rewrite ON pg_rewrite.oid = objid
    LEFT JOIN pg_attribute ON attrelid = refobjid AND attnum = refobjsubid
    WHERE ev_class IS DISTINCT FROM to_regclass(:view)
        AND (refobjid = to_regclass(:view) OR refobjid = to_regclass(:table) AND attname = :column)
"""
_GRANTS = """
    SELECT concat('GRANT ', privilege_type, ' ON ', quote_ident(relname), ' TO ',
        CASE grantee WHEN 0 THEN 'PUBLIC' ELSE CAST(CAST(grantee AS regrole) AS text) END,
        CASE WHEN is_grantable THEN ' WITH GRANT OPTION' END)
    FROM pg_class, aclexplode(relacl) WHERE pg_class.oid = to_regclass(:view)
"""


class PostgreSQL(Database):
    """The first schema on a PostgreSQL connection's search path."""

    types = Database.types | {"number": "DOUBLE PRECISION"}
    columns_query = """
        SELECT relname, attname, format_type(atttypid, NULL)
        FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace JOIN pg_attribute ON attrelid = pg_class.oid
        WHERE nspname = current_schema() AND attnum > 0 AND NOT attisdropped ORDER BY attnum
    """

    @classmethod
    def engine(cls, destination: Destination, *, writing: bool) -> sqlalchemy.Engine:
        if not find_spec("psycopg"):
            raise missing_package("Publishing to PostgreSQL", "'psycopg[binary]'")
        defaults = {"connect_timeout": math.ceil(destination.wait_seconds), "application_name": "lifestudy"}
        # A publisher whose server vanishes without a word must not wait for hours.
        defaults |= {"keepalives_idle": 60, "keepalives_interval": 10, "keepalives_count": 6}
        return sqlalchemy.create_engine(
            destination.url.set(drivername="postgresql+psycopg"),
            connect_args=defaults | destination.options | {"client_encoding": "utf8", "prepare_threshold": None},
            # Under a stricter default, a publisher that had waited its turn would not see the one before.
            isolation_level="READ COMMITTED" if writing else "REPEATABLE READ",
            poolclass=sqlalchemy.NullPool,
            use_native_hstore=False,
        )

    @classmethod
    def is_transient(cls, error: BaseException) -> bool:
        import psycopg

        if state := getattr(error, "sqlstate", None):
            return bool(state.startswith(_PASSING_STATES))
        return isinstance(error, psycopg.OperationalError) and not any(sign in str(error) for sign in _LASTING_REFUSALS)

    def begin(self, *, writing: bool) -> None:
        self.run("SET LOCAL standard_conforming_strings = on; SET LOCAL extra_float_digits = 3")
        self.run(f"SET LOCAL lock_timeout = {math.ceil(1000 * self.destination.wait_seconds)}")
        if writing:
            self.run(f"SELECT pg_advisory_xact_lock({PUBLISHERS_LOCK})")

    def load(self, table: str, rows: pl.DataFrame) -> None:
        driver: Any = self.connection.connection.driver_connection
        statement = f"COPY {table} ({name_list(rows.columns)}) FROM STDIN (FORMAT csv)"
        with driver.cursor() as cursor, cursor.copy(statement) as copy:
            for chunk in rows.iter_slices():
                copy.write(chunk.write_csv(include_header=False))

    def role(self) -> str | None:
        return str(self.execute("SELECT session_user").scalar_one())

    def lock(self, layouts: Sequence[Layout], views: Iterable[str]) -> None:
        """Take every lock or none, giving way before the server would end a waiting reader as deadlocked."""
        # LOCK on a view would also lock the table of versions, which every reader of every view needs.
        steps = [
            f"ALTER VIEW {layout.view} RESET (check_option);" * (layout.view in views) + f"LOCK {layout.name};"
            for layout in layouts
        ]
        settings = self.execute("SELECT name, setting FROM pg_settings WHERE name LIKE '%_timeout'")
        limits = {name: int(milliseconds) for name, milliseconds in settings}
        deadline = time.monotonic() + self.destination.wait_seconds
        while steps:
            # Some order, and some length of wait, suits any pattern of readers.
            random.shuffle(steps)
            patience = math.ceil(limits["deadlock_timeout"] * 0.5 * 0.05 ** random.random())
            try:
                with self.connection.begin_nested():
                    self.run(f"SET LOCAL statement_timeout = {patience}")
                    self.run(f"DO $$ BEGIN {' '.join(steps)} END $$")
                    self.run(f"SET LOCAL statement_timeout = {limits['statement_timeout']}")
                return
            except sqlalchemy.exc.OperationalError as error:
                if error.connection_invalidated or time.monotonic() > deadline:
                    raise
            time.sleep(patience / 1000)

    def drop_key(self, table: str) -> None:
        self.run(f"ALTER TABLE {table} DROP CONSTRAINT IF EXISTS {key_name(table)}")
        super().drop_key(table)

    def allow_fractions(self, layout: Layout, column: str) -> None:
        """No view may read a column while its type changes. Ours is made again with its grants."""
        readers = self.execute(_OTHER_READERS, table=layout.name, view=layout.view, column=column).scalars().all()
        if readers:
            raise PublishError(
                f"{self.destination}: {layout.name}.{column} must change type to hold fractions, which these views "
                f"prevent: {listing(readers)}. Drop them, publish, and make them again; or use another schema."
            )
        grants = self.execute(_GRANTS, view=layout.view).scalars().all()
        query = self.execute("SELECT pg_get_viewdef(to_regclass(:view))", view=layout.view).scalar()
        self.run(f"DROP VIEW IF EXISTS {layout.view}")
        super().allow_fractions(layout, column)
        for statement in [f"CREATE VIEW {layout.view} AS {query}", *grants] if query else ():
            self.run(statement)

    def add_key(self, layout: Layout) -> None:
        name, columns = key_name(layout.name), [column.name for column in layout.key]
        if len(columns) > _MOST_KEY_COLUMNS:
            self.run(f"CREATE INDEX {name} ON {layout.name} (study, version)")
            return
        nulls = "NULLS NOT DISTINCT" if (self.connection.dialect.server_version_info or ()) >= (15,) else ""
        self.run(f"ALTER TABLE {layout.name} ADD CONSTRAINT {name} UNIQUE {nulls} ({name_list(columns)})")
