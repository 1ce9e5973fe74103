"""The content hashes of everything that a run will read, taken before it decides what to do again.

An input is noted as its path with the SHA-256 of each of its files. Where they cannot be known beforehand, as for a
pipe, it has None instead, and is like no other input.
"""

import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path

from pydantic import BaseModel

from pipeline.core.errors import InputError, TransientError
from pipeline.extracts.sources.storage import changed_while_read, matching_files, read_bytes, refuse_if_locked
from pipeline.settings.expected import TableFile
from pipeline.settings.sources import Source
from pipeline.store.records import InputFiles, Record
from pipeline.store.work import Work


class HashedInput(Record):
    """An input's path, with the SHA-256 of each of its files; None if they cannot be known beforehand."""

    path: str
    files: dict[str, str] | None


class InputHashes(Record):
    """The inputs of each section of the settings."""

    by_section: dict[str, list[HashedInput]]


def hash_inputs(work: Work) -> None:
    """Note the hashes of each section's inputs. A file that several settings name is hashed once."""
    found: dict[tuple[str, str | None], dict[str, str] | None] = {}
    hashes: dict[str, list[HashedInput]] = {}
    for section, value in work.settings:
        for source in sources_in(value):
            if (identity := (source.path, source.query)) not in found:
                found[identity] = _hashes_of(source, work.configuration.locate)
            hashes.setdefault(section, []).append(HashedInput(path=source.path, files=found[identity]))
    work.put(InputHashes(by_section=hashes))


def refuse_changed_inputs(work: Work) -> None:
    """Whatever has been read so far must be what was hashed, or its results would be filed under the wrong inputs."""
    hashes = work.get(InputHashes).by_section
    for record in work.files(*InputFiles.__subclasses__()):
        files = {file.path: file.sha256 for file in record.parts} or {record.path: record.sha256}
        hashed = [entry.files for entries in hashes.values() for entry in entries if entry.path == record.path]
        if files in hashed or None in hashed:
            continue
        if not any(source.query and source.path == record.path for source in sources_in(work.settings)):
            raise changed_while_read(record.path)
        # A live database may never answer alike twice, yet each answer is whole. It is used, and never reused.
        unknown = HashedInput(path=record.path, files=None)
        for entries in hashes.values():
            entries[:] = [unknown if entry.path == record.path else entry for entry in entries]
        work.put(InputHashes(by_section=hashes))


def sources_in(value: object) -> Iterator[Source]:
    """Every input named anywhere within some settings."""
    if isinstance(value, Source):
        yield value
    if isinstance(value, BaseModel | dict | list):
        for part in value if isinstance(value, list) else dict(value).values():
            yield from sources_in(part)


def _hashes_of(source: Source, locate: Callable[[str], Path]) -> dict[str, str] | None:
    try:
        if source.query:
            from pipeline.extracts.formats.queries import hash_query

            return {source.path: hash_query(source, locate)}
        if isinstance(source, TableFile) and source.path.lower().startswith("soa:"):
            from pipeline.expected.loading import soa_path

            paths = {source.path: soa_path(source.path)}
        else:
            paths = matching_files(locate(source.path), source.path)
        if not all(path.is_file() for path in paths.values()):
            return None
        return {name: _hash_file(path, source) for name, path in paths.items()}
    except TransientError:
        raise
    except (InputError, OSError):
        # The step that reads it will report this, along with the faults of the other inputs.
        return None


def _hash_file(path: Path, source: Source) -> str:
    try:
        with path.open("rb") as file:
            refuse_if_locked(file)
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        # The reader knows which faults may pass, and how to word them.
        return hashlib.sha256(read_bytes(path, source)).hexdigest()
