"""Publishing one version: its gates, its rows and the move of the views, in one transaction."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from typing import Any

import polars as pl

from pipeline.core.errors import InputError, PublishError
from pipeline.publish import gates
from pipeline.publish.database import Database
from pipeline.publish.destination import Destination
from pipeline.publish.layout import Content, read_contents
from pipeline.publish.ledger import (
    APPROVED,
    HELD,
    PUBLISHED,
    REPAIRED,
    ROLLED_BACK,
    Ledger,
    Log,
    describe_version,
    fingerprint,
    read_ledger,
)
from pipeline.publish.migration import migrate, prepare_ledger, spelling
from pipeline.publish.transaction import in_transaction
from pipeline.settings.loading import Configuration
from pipeline.settings.publish import Publish
from pipeline.store.verification import has_changed_manifest
from pipeline.store.versions import open_version, version_folder
from pipeline.tables.base import stack


@dataclass(frozen=True)
class Outcome:
    """What a publication did. `action` is as in the log, or None if there was nothing to do."""

    action: str | None
    previous: int | None
    """The version that was current before."""
    rows: int = 0
    reasons: list[str] = field(default_factory=list)
    """What held the version, or would have without approval."""


class Publication:
    """A stored version, read and checked before any database is touched. `run_date` is that of a run that gave it."""

    def __init__(self, configuration: Configuration, number: int | None, run_date: date | None = None) -> None:
        self.configuration, self.study = configuration, configuration.settings.name
        self.version = open_version(configuration.study_folder, number)
        self.number = self.version.manifest.version
        if self.version.folder != version_folder(configuration.study_folder, self.number):
            raise PublishError(f"{self.version.folder} holds the manifest of version {self.number}. Restore it.")
        if self.version.manifest.checksum and has_changed_manifest(self.version):
            raise PublishError(
                f"The manifest in {self.version.folder} has changed, so nothing was published. Restore it."
            )
        self.run_dates = [day.isoformat() for day in (run_date, self.version.manifest.run_date) if day]
        self.contents = read_contents(self.version, self.study)

    def publish(self, destination: Destination, *, is_named: bool = False, approval: str | None = None) -> Outcome:
        """Make the version current, or log why it is held.

        `is_named` says that a person chose this very version, as against taking the latest or a run's own.
        """
        return in_transaction(destination, lambda database: self._apply(database, is_named, approval), writing=True)

    def _apply(self, database: Database, is_named: bool, approval: str | None) -> Outcome:
        prepare_ledger(database)
        ledger = Ledger(database, self.study)
        # A version that later runs have reused stands for the latest of their dates.
        run_date = max([*self.run_dates, *ledger.run_dates(self.number)], default=None)
        record = describe_version(self.version.manifest, self.study, run_date)
        previous = ledger.current["version"] if ledger.current else None
        if ledger.versions.get(self.number, record)["fingerprint"] != record["fingerprint"]:
            raise PublishError(
                f"{database.destination} already has another version {self.number} of {self.study}, from a different "
                "store. Publish from that store, or give this study another `name`."
            )
        reasons = [] if previous == self.number else list(self._reasons(record, ledger, is_named))
        if reasons and approval is None:
            ledger.record(HELD, record, " ".join(reasons))
            return Outcome(HELD, previous, reasons=reasons)
        is_migrated = migrate(database, [content.layout for content in self.contents.values()])
        names = spelling(database)
        loaded = [self._load(database, content, names[name]) for name, content in self.contents.items()]
        rows = sum(filter(None, loaded))
        if previous == self.number:
            if not is_migrated and all(count is None for count in loaded):
                return Outcome(None, previous)
            action = REPAIRED
        else:
            action = ROLLED_BACK if previous is not None and self.number < previous else PUBLISHED
            ledger.make_current(record)
        if reasons:
            ledger.record(APPROVED, record, f"{approval} [{' '.join(reasons)}]")
        ledger.record(action, record, None if reasons else approval)
        return Outcome(action, previous, rows, reasons)

    def _reasons(self, record: dict[str, Any], ledger: Ledger, is_named: bool) -> Iterator[str]:
        current = ledger.current
        if current and not is_named:
            if entry := ledger.rollback:
                yield f"{entry['actor']} rolled back to version {entry['version']} at {entry['recorded_at']}."
            elif self.number < current["version"] or self.number in ledger.versions:
                yield f"It has already been replaced by version {current['version']}."
        # A version that has been current has passed the gates, and a rollback must not wait.
        if current and self.number in ledger.versions:
            return
        yield from gates.failed_fits(self.contents, self.version.manifest.settings)
        yield from gates.implausible(self.contents, self.version.manifest.settings)
        if current:
            yield from self._unlike(current)
            yield from gates.out_of_order(record, current)
            yield from gates.moved_rates(self.contents, ledger, self.configuration.settings.publish or Publish())

    def _unlike(self, published: dict[str, Any]) -> Iterator[str]:
        """What the store's own copy of the published version shows, if it still has a readable one."""
        try:
            ours = open_version(self.configuration.study_folder, published["version"])
        except InputError:
            return
        if fingerprint(ours.manifest) != published["fingerprint"]:
            yield f"The published version {published['version']} is from a different store."
        elif ours.manifest.flow == self.version.manifest.flow:
            yield from gates.other_meanings(self.version.manifest, ours.manifest)

    def _load(self, database: Database, content: Content, names: dict[str, str]) -> int | None:
        """The rows loaded, or None if all were there. An administrator may have deleted an old version's."""
        rows = f"FROM {content.layout.name} WHERE study = :study AND version = :number"
        found = database.execute(f"SELECT count(*) {rows}", study=self.study, number=self.number).scalar_one()
        if found == content.rows.height:
            return None
        if found:
            database.execute(f"DELETE {rows}", study=self.study, number=self.number)
        database.load(content.layout.name, content.rows.rename(lambda name: names[name.casefold()]))
        return content.rows.height


def publication_log(destination: Destination, study: str) -> pl.DataFrame:
    """Who published, held or approved which version of a study, oldest first."""

    def read(database: Database) -> pl.DataFrame:
        return read_ledger(database, Log, study=study) if Log._name in database.tables() else stack(Log, [])

    if destination.file and not destination.file.exists():
        raise InputError(f"{destination}: there is no such database. Correct the URL, or publish to it first.")
    entries = in_transaction(destination, read, writing=False)
    return entries.select("recorded_at", "action", "version", "previous_version", "actor", "database_user", "detail")
