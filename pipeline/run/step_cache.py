"""Finished steps, kept so that the next run of the study need not do them again.

A kept step is whatever it changed in the work folder: its notes, and hard links to its files. Only the study's
`sole_writer` may use them. They hold personal data, so each user has a private folder of them.
"""

import os
import shutil
import time
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path

from pydantic import BaseModel

from pipeline.run.input_hashes import InputHashes
from pipeline.store.lineage import Heritage, carried_on, current_heritage
from pipeline.store.manifest import LifeIdRecord, file_hash
from pipeline.store.work import Work

KEPT_DAYS = 7
_IDENTIFYING = ("chunks", "policies", "previous_ids")
"""What holds names, postcodes and ids in a work folder, and is not needed once lives are built."""
_PREFIX, _RECORD, _FILES = ".kept-", "step.json", "files"


class _Record(BaseModel):
    key: str
    files: dict[str, str | None]
    """The SHA-256 of each file written, and None for each folder made."""
    removed: list[str]
    life_ids: LifeIdRecord | None
    heritage: Heritage | None
    """What it inherited, if it gave out life ids."""


Survey = dict[str, tuple[int, int, int] | None]
"""The files and folders of a work folder at one moment."""


class StepCache:
    """This user's kept steps of a study, less any that are too old, only half kept, or no longer allowed."""

    def __init__(self, work: Work) -> None:
        self._work = work
        self._folder = work.configuration.study_folder / f"{_PREFIX}{os.getuid() if hasattr(os, 'getuid') else 0}"
        self._records: dict[str, _Record] = {}
        self._is_usable: dict[str, bool] = {}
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
        if step not in self._is_usable:
            self._is_usable[step] = self._is_sound(step) and bool(not record.life_ids or self._life_ids(record))
        return self._is_usable[step]

    def restore(self, step: str) -> None:
        """Do to the work folder what a step that it `holds` did."""
        record, work = self._records[step], self._work
        for name in record.removed:
            _remove(work.folder / name)
        for name in record.files:
            if (path := self._path(step, name)).exists() or not _is_identifying(name):
                _link(path, work.folder / name)
        if (life_ids := self._life_ids(record)) and life_ids is not record.life_ids:
            work.put(life_ids)
            work.warn("life_ids", [])

    def survey(self) -> Survey:
        """The work folder as it is now."""
        folder = self._work.folder
        paths = sorted(set(folder.rglob("*")) - {self._work.record_path(InputHashes)})
        return {path.relative_to(folder).as_posix(): _stamp(path) for path in paths}

    def keep(self, step: str, key: str, before: Survey) -> None:
        """Keep what has changed since `before`. The record is written last, so a step is kept whole or not at all."""
        after, work = self.survey(), self._work
        written = {name: stamp for name, stamp in after.items() if name not in before or before[name] != stamp}
        life_ids = work.get(LifeIdRecord) if work.record_path(LifeIdRecord).name in written else None
        self._folder.mkdir(0o700, exist_ok=True)
        self._folder.chmod(0o700)
        self._path(step, "").mkdir(parents=True)
        for name in written:
            _link(work.folder / name, self._path(step, name))
        record = _Record(
            key=key,
            files={name: file_hash(work.folder / name) if stamp else None for name, stamp in written.items()},
            removed=[name for name in before if name not in after],
            life_ids=life_ids,
            heritage=current_heritage(work.configuration.study_folder) if life_ids else None,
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

    def _life_ids(self, record: _Record) -> LifeIdRecord | None:
        """What the step would now record of the life ids, if it gave any out and that can be known."""
        if record.life_ids is None:
            return None
        heritage = current_heritage(self._work.configuration.study_folder)
        if heritage == record.heritage:
            return record.life_ids
        results = {name.removeprefix(f"{self._work.results.name}/"): digest for name, digest in record.files.items()}
        return carried_on(record.life_ids, results, heritage) if heritage else None


def forget_identities(folder: Path) -> None:
    """Remove the names, postcodes and national ids from a work folder."""
    for name in _IDENTIFYING:
        _remove(folder / name)


def clear_step_cache(study_folder: Path) -> list[Path]:
    """Remove every user's kept steps, and return the folders that this user could not remove."""
    for folder in study_folder.glob(f"{_PREFIX}*"):
        shutil.rmtree(folder, ignore_errors=True)
    return sorted(study_folder.glob(f"{_PREFIX}*"))


def _is_identifying(name: str) -> bool:
    return name.partition("/")[0] in _IDENTIFYING


def _stamp(path: Path) -> tuple[int, int, int] | None:
    status = path.stat()
    return None if path.is_dir() else (status.st_ino, status.st_size, status.st_mtime_ns)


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
