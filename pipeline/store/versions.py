"""Finding and opening stored versions. Readers need no lock."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from pipeline.core.errors import InputError
from pipeline.core.wording import listing, suggestion
from pipeline.store.manifest import FORMAT_VERSION, MANIFEST, Manifest


class NewerFormatError(InputError):
    """A later Lifestudy wrote the version."""


@dataclass(frozen=True)
class Version:
    """One stored result."""

    folder: Path
    manifest: Manifest

    def contents(self) -> pl.DataFrame:
        """The tables and their sizes."""
        tables = self.manifest.tables
        return pl.DataFrame({"table": list(tables), "rows": [table.rows for table in tables.values()]})

    def table_path(self, name: str) -> Path:
        """Where a table lies."""
        if name not in self.manifest.tables:
            raise InputError(f"{self.folder} has no table '{name}'. {suggestion(name, self.manifest.tables)}")
        path = self.folder / f"{name}.parquet"
        if not path.is_file():
            raise InputError(f"{path} is in the manifest but missing. Restore it, or run the study again.")
        return path

    def table(self, name: str) -> pl.DataFrame:
        """A whole table."""
        path = self.table_path(name)
        try:
            return pl.read_parquet(path, glob=False)
        except (pl.exceptions.PolarsError, OSError):
            raise InputError(f"{path} is damaged. Restore it, or run the study again.") from None


def version_folder(study_folder: Path, number: int) -> Path:
    """Where a version lies, or would lie."""
    return study_folder / f"v{number:04d}"


def version_numbers(study_folder: Path) -> list[int]:
    """The numbers of the stored versions, lowest first."""
    names = [path.name for path in study_folder.iterdir()] if study_folder.is_dir() else []
    return sorted(int(name[1:]) for name in names if re.fullmatch(r"v([0-9]{4}|[1-9][0-9]{4,})", name))


def open_version(study_folder: Path, number: int | None = None) -> Version:
    """A version by number, or the latest."""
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
        return Version(folder, Manifest.model_validate(content))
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


def list_versions(study_folder: Path, number: int | None = None) -> pl.DataFrame:
    """One row for each stored version, or for the one asked for."""
    numbers = version_numbers(study_folder) if number is None else [number]
    rows = [
        (
            m.version,
            f"{m.created_at:%Y-%m-%dT%H:%M:%SZ}",
            m.flow,
            sum(f.rows for f in m.inputs),
            len(m.warnings),
            m.code.version,
        )
        for m in (open_version(study_folder, number).manifest for number in numbers)
    ]
    columns = ["version", "created_at", "flow", "rows_read", "warnings", "code_version"]
    return pl.DataFrame(rows, schema=columns, orient="row")
