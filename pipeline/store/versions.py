"""Finding and opening stored versions. Readers need no lock.

Polars and the manifest's models are imported where they are used, so that `show` and `query` start quickly.
"""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pipeline.core.errors import InputError
from pipeline.core.wording import listing, suggestion

if TYPE_CHECKING:
    import polars as pl

    from pipeline.store.manifest import Manifest

FORMAT_VERSION = 1
MANIFEST = "manifest.json"


class NewerFormatError(InputError):
    """A later Lifestudy wrote the version."""


@dataclass(frozen=True)
class StoredTables:
    """A version's tables, with the number of rows in each."""

    folder: Path
    rows: Mapping[str, int]

    def path(self, name: str) -> Path:
        """Where a table lies."""
        if name not in self.rows:
            raise InputError(f"{self.folder} has no table '{name}'. {suggestion(name, self.rows)}")
        path = self.folder / f"{name}.parquet"
        if not path.is_file():
            raise InputError(f"{path} is in the manifest but missing. Restore it, or run the study again.")
        return path

    def read(self, name: str) -> "pl.DataFrame":
        """A whole table."""
        import polars as pl

        path = self.path(name)
        try:
            return pl.read_parquet(path, glob=False)
        except (pl.exceptions.PolarsError, OSError):
            raise InputError(f"{path} is damaged. Restore it, or run the study again.") from None


@dataclass(frozen=True)
class Version:
    """One stored result."""

    folder: Path
    manifest: "Manifest"

    @property
    def tables(self) -> StoredTables:
        return StoredTables(self.folder, {name: table.rows for name, table in self.manifest.tables.items()})

    def table_path(self, name: str) -> Path:
        return self.tables.path(name)

    def table(self, name: str) -> "pl.DataFrame":
        return self.tables.read(name)


def version_folder(study_folder: Path, number: int) -> Path:
    """Where a version lies, or would lie."""
    return study_folder / f"v{number:04d}"


def version_numbers(study_folder: Path) -> list[int]:
    """The numbers of the stored versions, lowest first."""
    names = [path.name for path in study_folder.iterdir()] if study_folder.is_dir() else []
    return sorted(int(name[1:]) for name in names if re.fullmatch(r"v([0-9]{4}|[1-9][0-9]{4,})", name))


def open_version(study_folder: Path, number: int | None = None) -> Version:
    """A version by number, or the latest."""
    from pipeline.store.manifest import Manifest

    with _manifest_json(study_folder, number) as (folder, content):
        return Version(folder, Manifest.model_validate(content))


def open_tables(study_folder: Path, number: int | None = None) -> StoredTables:
    """Its tables alone, for which the rest of the manifest need not be checked."""
    with _manifest_json(study_folder, number) as (folder, content):
        return StoredTables(folder, {name: int(table["rows"]) for name, table in dict(content["tables"]).items()})


@contextmanager
def _manifest_json(study_folder: Path, number: int | None) -> Iterator[tuple[Path, Any]]:
    """A version's folder and its manifest's content. A key or value that the caller cannot use counts as damage."""
    numbers = version_numbers(study_folder)
    if not numbers:
        raise InputError(f"{study_folder} holds no version yet. Make one with `lifestudy run`.")
    if number is not None and number not in numbers:
        raise InputError(f"{study_folder} has no version {number}. It has {listing(reversed(numbers))}.")
    folder = version_folder(study_folder, numbers[-1] if number is None else number)
    path = folder / MANIFEST
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        if content["format_version"] > FORMAT_VERSION:
            raise NewerFormatError(
                f"{folder} is in store format {content['format_version']}, and this Lifestudy reads up to "
                f"format {FORMAT_VERSION}. Upgrade Lifestudy."
            )
        yield folder, content
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{path} is missing or damaged. Restore it, or choose another --version.") from None


def readable_versions(study_folder: Path) -> Iterator[Version]:
    """The versions whose manifests can be read, latest first. One in a newer format is refused, not passed over."""
    for number in reversed(version_numbers(study_folder)):
        try:
            yield open_version(study_folder, number)
        except NewerFormatError:
            raise
        except InputError:
            continue


def list_versions(study_folder: Path, number: int | None = None) -> "pl.DataFrame":
    """One row for each stored version, or for the one asked for."""
    import polars as pl

    rows = []
    for listed in version_numbers(study_folder) if number is None else [number]:
        with _manifest_json(study_folder, listed) as (_, manifest):
            created = f"{datetime.fromisoformat(manifest['created_at']):%Y-%m-%dT%H:%M:%SZ}"
            counts = sum(file["rows"] for file in manifest["inputs"]), len(manifest["warnings"])
            rows.append((int(manifest["version"]), created, manifest["flow"], *counts, manifest["code"]["version"]))
    columns = ["version", "created_at", "flow", "rows_read", "warnings", "code_version"]
    return pl.DataFrame(rows, schema=columns, orient="row")
