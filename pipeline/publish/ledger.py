"""Lifestudy's own tables in a database: what is published, what is current, and who did what."""

import getpass
import hashlib
import os
import socket
from datetime import UTC, datetime
from typing import Any

import polars as pl

from pipeline.publish.database import Database
from pipeline.publish.layout import declared_layout
from pipeline.store.manifest import Manifest
from pipeline.tables.base import Table, column, stack

PUBLISHED, APPROVED, ROLLED_BACK, REPAIRED, HELD = "published", "approved", "rolled_back", "repaired", "held"


class _Stamped(Table):
    study: str = column("The study's name")
    version: int = column("The version's number")
    run_date: str = column("The date that its run was for, if the settings follow that date", nullable=True)


class Versions(_Stamped):
    """One row per version that has been loaded."""

    _name = "lifestudy_versions"
    _key = ("study", "version")

    is_current: bool = column("Whether the current_ views show this version of the study")
    flow: str = column("What made the version")
    created_at: str = column("When it was made, in UTC")
    period_end: str = column("The last day studied; null without dates", nullable=True)
    as_at: str = column("The date of its input, where the settings give one", nullable=True)
    fingerprint: str = column("A hash of its tables, which tells it from the same number in another store")


class Log(_Stamped):
    """One row per thing done to a study's publication."""

    _name = "lifestudy_log"
    _key = ("study", "entry")

    entry: int = column("The order of the study's entries, from 1")
    recorded_at: str = column("When, in UTC")
    action: str = column("published, held, approved, rolled_back or repaired")
    previous_version: int = column("The version that was current until then", nullable=True)
    actor: str = column("The login and machine that did it")
    database_user: str = column("The PostgreSQL role that it used", nullable=True)
    detail: str = column("Why it was held; or the approver's reason, and the gates passed over", nullable=True)


class Columns(Table):
    """One row per column that Lifestudy has made. It touches no table that is not listed here."""

    _name = "lifestudy_columns"
    _key = ("table_name", "column_name")

    table_name: str = column("The table")
    column_name: str = column("The column")
    kind: str = column("integer, number, boolean or text")
    is_key: bool = column("Whether it is among the columns that identify a row")
    description: str = column("What it holds")


LEDGER = (Versions, Log, Columns)


def read_ledger(database: Database, table: type[Table], **equal: object) -> pl.DataFrame:
    """Rows of one of these tables, in the order of its key."""
    return database.read(table._name, declared_layout(table).columns, **equal).sort(table._key)


def append(database: Database, table: type[Table], rows: list[dict[str, Any]]) -> None:
    """Add rows to one of these tables."""
    database.load(table._name, stack(table, [pl.DataFrame(rows)]))


def fingerprint(manifest: Manifest) -> str:
    """A hash that two versions share only if their tables are the same."""
    lines = sorted(f"{name} {table.sha256}\n" for name, table in manifest.tables.items())
    return hashlib.sha256("".join(lines).encode()).hexdigest()


def describe_version(manifest: Manifest, study: str, run_date: str | None) -> dict[str, Any]:
    """A version's row in `Versions`, before it is current."""
    days = [manifest.as_at, *(extract.get("as_at") for extract in manifest.settings.get("extracts", []))]
    return {
        "study": study,
        "version": manifest.version,
        "run_date": run_date,
        "is_current": False,
        "flow": manifest.flow,
        "created_at": _instant(manifest.created_at),
        "period_end": manifest.settings.get("study", {}).get("end"),
        "as_at": max(filter(None, days), default=None),
        "fingerprint": fingerprint(manifest),
    }


class Ledger:
    """One study's record, as it stood when the transaction began."""

    def __init__(self, database: Database, study: str) -> None:
        self.database, self.study = database, study
        self.versions = {row["version"]: row for row in read_ledger(database, Versions, study=study).to_dicts()}
        self.current = next((row for row in self.versions.values() if row["is_current"]), None)
        self.entries = read_ledger(database, Log, study=study).to_dicts()

    @property
    def rollback(self) -> dict[str, Any] | None:
        """The entry that made the current version current, if that was a rollback."""
        moves = [entry for entry in self.entries if entry["action"] in (PUBLISHED, ROLLED_BACK)]
        return moves[-1] if moves and moves[-1]["action"] == ROLLED_BACK else None

    def run_dates(self, number: int) -> list[str]:
        """The dates of the runs that have tried to publish a version."""
        return [entry["run_date"] for entry in self.entries if entry["version"] == number and entry["run_date"]]

    def record(self, action: str, version: dict[str, Any], detail: str | None = None) -> None:
        """Add an entry. A scheduled run that is held again for the same reasons adds none."""
        entry = {key: version[key] for key in ("study", "version", "run_date")} | {"action": action, "detail": detail}
        if action == HELD and self.entries and entry.items() <= self.entries[-1].items():
            return
        entry |= {
            "entry": self.entries[-1]["entry"] + 1 if self.entries else 1,
            "recorded_at": _instant(datetime.now(UTC)),
            "previous_version": self.current and self.current["version"],
            "actor": f"{_login()}@{socket.gethostname()}",
            "database_user": self.database.role(),
        }
        append(self.database, Log, [entry])
        self.entries.append(entry)

    def make_current(self, version: dict[str, Any]) -> None:
        """Move every view at once. As this changes rows and no view, it neither waits for readers nor stops them."""
        if version["version"] not in self.versions:
            append(self.database, Versions, [version])
        self.database.execute(
            f"UPDATE {Versions._name} SET is_current = (version = :number) WHERE study = :study",
            number=version["version"],
            study=self.study,
        )


def _instant(moment: datetime) -> str:
    return f"{moment.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"


def _login() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        # A container may run under a number that has no name.
        return f"uid {os.getuid()}"
