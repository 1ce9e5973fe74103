"""Finished steps, kept so that the next run of the study need not do them again.

A kept step is whatever it changed in the work folder: its notes, and hard links to its files. Only the study's
`sole_writer` may use them. They hold personal data, so each user has a private folder of them.
"""

import os
import shutil
import time
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict

from pipeline.store.inputs import INPUT_HASHES
from pipeline.store.lineage import Heritage, carried_on, current_heritage
from pipeline.store.manifest import file_hash
from pipeline.store.work import Work

KEPT_DAYS = 7
_IDENTIFYING = ("blocks", "policies", "previous_ids")
"""What holds names, postcodes and ids in a work folder, and is not needed once lives are built."""
_PREFIX, _RECORD, _FILES = ".kept-", "step.json", "files"


class _Record(BaseModel):
    model_config = ConfigDict(ser_json_inf_nan="constants")

    key: str
    files: dict[str, str | None]
    """The SHA-256 of each file written, and None for each folder made."""
    removed: list[str]
    notes: dict[str, Any]
    heritage: Heritage | None
    """What it inherited, if it gave out life ids."""


@dataclass(frozen=True)
class Survey:
    """A work folder at one moment."""

    stamps: dict[str, tuple[int, int, int] | None]
    notes: dict[str, Any]


class KeptSteps:
    """This user's kept steps of a study, less any that are too old, only half kept, or no longer allowed."""

    def __init__(self, work: Work) -> None:
        self._work = work
        self._folder = work.configuration.study_folder / f"{_PREFIX}{os.getuid() if hasattr(os, 'getuid') else 0}"
        self._records: dict[str, _Record] = {}
        self._notes: dict[str, dict[str, Any] | None] = {}
        for path in self._folder.glob(f"*/{_RECORD}"):
            with suppress(OSError, ValueError):
                if abs(time.time() - path.stat().st_mtime) < KEPT_DAYS * 86_400:
                    self._records[path.parent.name] = _Record.model_validate_json(path.read_bytes())
        self.retain(list(self._records) if work.settings.keep_steps else ())

    def holds(self, step: str, key: str) -> bool:
        """Whether the step is kept under this key, undamaged, and is what a fresh run would give."""
        record = self._records.get(step)
        if record is None or record.key != key:
            return False
        if step not in self._notes:
            self._notes[step] = self._current_notes(record) if self._is_sound(step) else None
        return self._notes[step] is not None

    def restore(self, step: str) -> None:
        """Do to the work folder what a step that it `holds` did."""
        record, work = self._records[step], self._work
        for name in record.removed:
            _remove(work.folder / name)
        for name in record.files:
            if (path := self._path(step, name)).exists() or not _is_identifying(name):
                _link(path, work.folder / name)
        for name, value in (self._notes[step] or {}).items():
            work.note(name, work.notes().get(name, {}) | value if name == "warnings" else value)

    def survey(self) -> Survey:
        """The work folder as it is now."""
        folder = self._work.folder
        stamps = {path.relative_to(folder).as_posix(): _stamp(path) for path in sorted(folder.rglob("*"))}
        stamps.pop("notes.json", None)
        notes = self._work.notes()
        notes.pop(INPUT_HASHES, None)
        return Survey(stamps, notes)

    def keep(self, step: str, key: str, before: Survey) -> None:
        """Keep what has changed since `before`. The record is written last, so a step is kept whole or not at all."""
        after, work = self.survey(), self._work
        written, notes = _changed(before.stamps, after.stamps), _changed(before.notes, after.notes)
        if "warnings" in notes:
            notes["warnings"] = _changed(before.notes.get("warnings", {}), notes["warnings"])
        self._folder.mkdir(0o700, exist_ok=True)
        self._folder.chmod(0o700)
        self._path(step, "").mkdir(parents=True)
        for name in written:
            _link(work.folder / name, self._path(step, name))
        record = _Record(
            key=key,
            files={name: file_hash(work.folder / name) if stamp else None for name, stamp in written.items()},
            removed=[name for name in before.stamps if name not in after.stamps],
            notes=notes,
            heritage=current_heritage(work.configuration.study_folder) if "life_ids" in notes else None,
        )
        (self._folder / step / _RECORD).write_text(record.model_dump_json(), encoding="utf-8")

    def discard(self, steps: Iterable[str]) -> None:
        """Remove these steps, where they are kept."""
        for step in steps:
            self._records.pop(step, None)
            _remove(self._folder / step / _RECORD)
            _remove(self._folder / step)
        with suppress(OSError):
            self._folder.rmdir()

    def retain(self, steps: Collection[str]) -> None:
        """Remove every other step."""
        self.discard([path.name for path in self._folder.glob("*") if path.name not in steps])

    def discard_incomplete(self) -> None:
        """Remove the steps whose identifying files have been forgotten."""
        records = self._records.items()
        self.discard([step for step, own in records if not all(self._path(step, name).exists() for name in own.files)])

    def forget_identities(self) -> None:
        """Remove every kept name, postcode and national id."""
        for folder in self._folder.glob(f"*/{_FILES}"):
            forget_identities(folder)

    def _path(self, step: str, name: str) -> Path:
        return self._folder / step / _FILES / name

    def _is_sound(self, step: str) -> bool:
        """Kept files are not flushed to the disk, so a power cut can leave them wrong."""
        return all(
            (digest is None or file_hash(path) == digest)
            if (path := self._path(step, name)).exists()
            else _is_identifying(name)
            for name, digest in self._records[step].files.items()
        )

    def _current_notes(self, record: _Record) -> dict[str, Any] | None:
        if "life_ids" not in record.notes:
            return record.notes
        heritage = current_heritage(self._work.configuration.study_folder)
        if heritage == record.heritage:
            return record.notes
        results = {name.removeprefix(f"{self._work.results.name}/"): digest for name, digest in record.files.items()}
        return carried_on(record.notes, results, heritage) if heritage else None


def forget_identities(folder: Path) -> None:
    """Remove the names, postcodes and national ids from a work folder."""
    for name in _IDENTIFYING:
        _remove(folder / name)


def clear_kept_steps(study_folder: Path) -> list[Path]:
    """Remove every user's kept steps, and return the folders that this user could not remove."""
    for folder in study_folder.glob(f"{_PREFIX}*"):
        shutil.rmtree(folder, ignore_errors=True)
    return sorted(study_folder.glob(f"{_PREFIX}*"))


def _is_identifying(name: str) -> bool:
    return name.partition("/")[0] in _IDENTIFYING


def _stamp(path: Path) -> tuple[int, int, int] | None:
    status = path.stat()
    return None if path.is_dir() else (status.st_ino, status.st_size, status.st_mtime_ns)


def _changed(before: dict[str, Any], after: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in after.items() if name not in before or before[name] != value}


def _link(source: Path, target: Path) -> None:
    """Give a file a second name, or a copy where the file system has no hard links. Of a folder, make an empty one."""
    (target if source.is_dir() else target.parent).mkdir(parents=True, exist_ok=True)
    if not source.is_dir():
        target.unlink(missing_ok=True)
        try:
            target.hardlink_to(source)
        except OSError:
            shutil.copyfile(source, target)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    elif path.exists():
        path.unlink()
