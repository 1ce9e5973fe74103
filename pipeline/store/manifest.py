"""The manifest: what a version holds, and what it was made from."""

import hashlib
import os
import platform
import re
from contextlib import suppress
from datetime import date, datetime
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from pydantic import BaseModel

_INDIRECT_LIBRARIES = ("pandas", "pyarrow")
_BLANK = "0" * 64


class MatchedFile(BaseModel):
    """One of the files that a pattern matches, with the number that its first row has in the whole input."""

    path: str
    sha256: str
    first_row: int
    rows: int = 0


class InputRecord(BaseModel):
    """An input file, hashed from the very bytes that were parsed."""

    source: str
    path: str
    sha256: str
    bytes: int
    rows: int
    parts: list[MatchedFile] = []


class TableRecord(BaseModel):
    """A stored table."""

    sha256: str
    rows: int


class CodeRecord(BaseModel):
    """The code that ran. The hash tells apart two builds with one version number."""

    version: str
    sha256: str
    libraries: dict[str, str]


class SystemRecord(BaseModel):
    """Extracts that share policy ids, with the `system` that the settings gave them, if any."""

    name: str | None
    sources: list[str]


class LifeIdRecord(BaseModel):
    """What the next version needs, beside `policy_lives`, to carry on the life ids."""

    carried_from: int | None
    highest: int
    """The highest id given out by this version or any before it."""
    systems: list[SystemRecord]
    fingerprint: str | None
    """Of all the rows together, where some lives have no policy id by which to find them again."""
    first_untraceable: int
    """The id from which those lives are numbered."""


class Manifest(BaseModel):
    """The content of `manifest.json`."""

    format_version: int
    name: str
    version: int
    flow: str
    created_at: datetime
    run_date: date | None = None
    """The date that the run was for, if its settings follow that date."""
    as_at: str | None = None
    """The latest of the dates that its extracts take from their names or columns."""
    code: CodeRecord
    settings: dict[str, Any]
    inputs: list[InputRecord]
    standard_tables: list[InputRecord] = []
    lookups: list[InputRecord] = []
    """Look-up files, and the indexes by which amounts were revalued."""
    decisions: InputRecord | None = None
    life_ids: LifeIdRecord | None = None
    tables: dict[str, TableRecord]
    warnings: list[str]
    files: dict[str, str] = {}
    """The SHA-256 of each file that is not a table."""
    fingerprint: str | None = None
    """Of the inputs, settings and code. A run with the same one has the same results."""
    checksum: str | None = None
    """The SHA-256 of the manifest itself, with zeros in this place. It comes last."""

    @property
    def files_read(self) -> list[InputRecord]:
        """The inputs of every kind."""
        return [*self.inputs, *self.lookups, *self.standard_tables, *filter(None, [self.decisions])]


def file_hash(path: Path) -> str:
    """A file's SHA-256, in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def manifest_bytes(manifest: Manifest) -> bytes:
    """The content of `manifest.json`, with its checksum filled in."""
    blank = (manifest.model_copy(update={"checksum": _BLANK}).model_dump_json(indent=2) + "\n").encode()
    return hashlib.sha256(blank).hexdigest().encode().join(blank.rsplit(_BLANK.encode(), 1))


def matches_checksum(content: bytes, checksum: str) -> bool:
    """Whether a manifest's bytes are those that were written."""
    blank = _BLANK.encode().join(content.rsplit(checksum.encode() or b" ", 1))
    return hashlib.sha256(blank).hexdigest() == checksum


@cache
def source_hash(package: Path) -> str:
    """One hash for a package's code and templates."""
    digest = hashlib.sha256()
    for folder, inner, names in os.walk(package):
        inner[:] = sorted(set(inner) - {"__pycache__"})
        place = Path(folder).relative_to(package).as_posix()
        for name in sorted(name for name in names if not name.startswith(".")):
            with suppress(FileNotFoundError):
                digest.update(
                    f"{place}/{name} {hashlib.sha256(Path(folder, name).read_bytes()).hexdigest()}\n".encode()
                )
    return digest.hexdigest()


@cache
def describe_code() -> CodeRecord:
    """The version and source hash of the pipeline, and the versions of Python and of the libraries that it uses."""
    required = (line for line in metadata.requires("lifestudy") or () if not re.search(r"extra == .dev.", line))
    libraries = {"python": platform.python_version()}
    for name in sorted({*(re.split(r"[^\w.-]", line)[0] for line in required), *_INDIRECT_LIBRARIES}):
        with suppress(metadata.PackageNotFoundError):
            libraries[name] = _installed_version(name)
    return CodeRecord(
        version=metadata.version("lifestudy"), sha256=source_hash(Path(__file__).parents[1]), libraries=libraries
    )


def _installed_version(name: str) -> str:
    """`metadata.version` parses the package's whole README as an email, which takes several times as long."""
    package = metadata.distribution(name)
    found = re.search(r"^Version: (\S+)", package.read_text("METADATA") or "", re.MULTILINE)
    return found[1] if found else package.version
