"""The step cache: finished steps, saved so that the next run of the study need not do them again.

A cached step is whatever it changed in the work folder: hard links to its files, and files of the frames that it held
in memory. Only the study's `sole_writer` may use them. They hold personal data, so each user has a private folder.
"""

import os
import shutil
import time
from collections.abc import Collection, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

from pydantic import BaseModel

from pipeline.partitions.frames import write_frame
from pipeline.run.input_hashes import InputHashes
from pipeline.store.lineage import IdSource, carried_on, current_id_source
from pipeline.store.manifest import LifeIdRecord, file_hash
from pipeline.store.work import Work, remove_path

CACHE_DAYS = 7
_IDENTIFYING = ("chunks", "policies", "previous_ids")
"""What holds names, postcodes and ids in a work folder, and is not needed once lives are built."""
_PREFIX, _RECORD, _FILES = ".kept-", "step.json", "files"


class _Record(BaseModel):
    key: str
    files: dict[str, str | None]
    """The SHA-256 of each file written, and None for a folder or for identifying rows that stayed in memory."""
    removed: list[str]
    life_ids: LifeIdRecord | None
    id_source: IdSource | None
    """What it carried on, if it gave out life ids."""


Survey = dict[str, object]
"""The files and folders of a work folder at one moment, each with something that changes whenever it does."""


class StepCache:
    """This user's cached steps of a study, less any that are too old, only half saved, or no longer allowed."""

    def __init__(self, work: Work) -> None:
        self._work = work
        self._folder = work.configuration.study_folder / f"{_PREFIX}{os.getuid() if hasattr(os, 'getuid') else 0}"
        self._records: dict[str, _Record] = {}
        self._is_usable: dict[str, bool] = {}
        for path in self._folder.glob(f"*/{_RECORD}"):
            with suppress(OSError, ValueError):
                if abs(time.time() - path.stat().st_mtime) < CACHE_DAYS * 86_400:
                    self._records[path.parent.name] = _Record.model_validate_json(path.read_bytes())
        self.retain(list(self._records) if work.settings.keep_steps else ())

    def holds(self, step: str, key: str) -> bool:
        """Whether the step is cached under this key, undamaged, and is what a fresh run would give."""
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
            work.remove(work.folder / name)
        for name in record.files:
            if (path := self._path(step, name)).exists() or not _is_identifying(name):
                _link(path, work.folder / name)
        if (life_ids := self._life_ids(record)) and life_ids is not record.life_ids:
            work.put(life_ids)
            work.warn("life_ids", [])

    def survey(self) -> Survey:
        """The work folder as it is now, with what is held in memory or waits to be written."""
        work = self._work
        paths = set(work.folder.rglob("*")) - {work.record_path(InputHashes), *work.memory.stamps}
        stamps = {path: _stamp(path) for path in paths} | work.memory.stamps
        return {path.relative_to(work.folder).as_posix(): stamp for path, stamp in sorted(stamps.items())}

    def save(self, step: str, key: str, before: Survey) -> None:
        """Save what has changed since `before`. The record is written last, so a step is saved whole or not at all."""
        after, work = self.survey(), self._work
        written = [name for name, stamp in after.items() if name not in before or before[name] != stamp]
        life_ids = work.get(LifeIdRecord) if work.record_path(LifeIdRecord).name in written else None
        ids_from = current_id_source(work.configuration.study_folder) if life_ids else None
        self._folder.mkdir(0o700, exist_ok=True)
        self._folder.chmod(0o700)
        self._path(step, "").mkdir(parents=True)
        frames, queued = {}, []
        for name in written:
            if (path := work.folder / name) not in work.memory.stamps:
                _link(path, self._path(step, name))
            elif path not in work.memory.frames:
                queued.append(name)
            elif not _is_identifying(name):
                frames[name] = work.memory.frames[path]
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            files = dict(zip(written, pool.map(partial(self._digest, step), written), strict=True))

        def finish() -> None:
            for name in queued:
                _link(work.folder / name, self._path(step, name))
            for name, frame in frames.items():
                write_frame(self._path(step, name), frame)
            files.update({name: self._digest(step, name) for name in (*queued, *frames)})
            removed = [name for name in before if name not in after]
            record = _Record(key=key, files=files, removed=removed, life_ids=life_ids, id_source=ids_from)
            (self._folder / step / _RECORD).write_text(record.model_dump_json(), encoding="utf-8")

        work.memory.later(finish)

    def discard(self, steps: Iterable[str]) -> None:
        """Remove these steps, where they are cached."""
        for step in steps:
            self._records.pop(step, None)
            remove_path(self._folder / step / _RECORD)
            remove_path(self._folder / step)
        with suppress(OSError):
            self._folder.rmdir()

    def retain(self, steps: Collection[str]) -> None:
        """Remove every other step."""
        self.discard([path.name for path in self._folder.glob("*") if path.name not in steps])

    def discard_incomplete(self) -> None:
        """Remove the steps whose identifying frames have been forgotten, or were only ever in memory."""
        for step, record in list(self._records.items()):
            if not all(self._path(step, name).exists() for name in record.files):
                self.discard([step])

    def forget_identities(self) -> None:
        """Remove every name, postcode and national id from the work folder and the cache."""
        for folder in (self._work.folder, *self._folder.glob(f"*/{_FILES}")):
            for name in _IDENTIFYING:
                self._work.remove(folder / name)

    def _path(self, step: str, name: str) -> Path:
        return self._folder / step / _FILES / name

    def _digest(self, step: str, name: str) -> str | None:
        return file_hash(path) if (path := self._path(step, name)).is_file() else None

    def _is_sound(self, step: str) -> bool:
        """Cached files are not flushed to the disk, so a power cut can leave them wrong."""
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
        id_source = current_id_source(self._work.configuration.study_folder)
        if id_source == record.id_source:
            return record.life_ids
        results = {name.removeprefix(f"{self._work.results.name}/"): digest for name, digest in record.files.items()}
        return carried_on(record.life_ids, results, id_source) if id_source else None


def clear_step_cache(study_folder: Path) -> list[Path]:
    """Remove every user's step cache, and return the folders that this user could not remove."""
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
