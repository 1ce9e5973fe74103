"""The work folder: the files that one step of a run hands to the next.

It holds personal data, so only its owner can open it, and it is removed when the run ends.
A step replaces an earlier step's file by removing it first, as `Work` does, and never writes into it.
"""

import json
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar, get_args

import polars as pl
from pydantic import BaseModel

from pipeline.core.errors import InputError
from pipeline.settings.loading import Configuration
from pipeline.settings.study import Settings
from pipeline.store.disk import full_disk_reported
from pipeline.store.frames import FrameSchema
from pipeline.store.locks import locked
from pipeline.store.manifest import InputRecord
from pipeline.store.memory import Memory
from pipeline.store.records import ExtractFiles, InputFiles, ReserveFiles, Topic

if TYPE_CHECKING:
    from pipeline.tables.base import Table

_PREFIX = ".work-"
Facts = TypeVar("Facts", bound=BaseModel)


@dataclass(frozen=True)
class Work:
    """One run's settings and files. Writing anything again replaces it, so steps can be retried."""

    configuration: Configuration
    folder: Path
    memory: Memory = field(default_factory=lambda: Memory(is_on=False), compare=False, repr=False)

    @property
    def settings(self) -> Settings:
        return self.configuration.settings

    @property
    def results(self) -> Path:
        """The folder that becomes the version."""
        return self.folder / "version"

    @property
    def rejects_file(self) -> Path:
        """Where the rejects go when no version is written. The next version removes the file."""
        return self.configuration.study_folder / "rejects.csv"

    def path(self, schema: FrameSchema) -> Path:
        """Where an intermediate frame lies."""
        return self.folder / f"{schema.name}.parquet"

    def write(self, schema: FrameSchema, frame: pl.DataFrame) -> None:
        """Keep an intermediate frame for later steps."""
        schema.check(frame).write_parquet(_vacated(self.path(schema)), compression="lz4")

    def read(self, schema: FrameSchema, columns: Sequence[str] | None = None) -> pl.DataFrame:
        """An intermediate frame."""
        return pl.read_parquet(self.path(schema), columns=list(columns) if columns else None, glob=False)

    def write_result(self, table: "type[Table]", frame: pl.DataFrame, groups: Sequence[str] = ()) -> None:
        """Validate a result table and set it aside for the version."""
        from pipeline.tables.base import conform  # Pandera is imported while the extracts are read.

        self.write_conformed(table, [conform(table, frame, groups)])

    def write_conformed(self, table: "type[Table]", frames: Sequence[pl.DataFrame]) -> None:
        """Set aside rows that are already validated. The file may be written in the background."""
        path = self.result_path(table)
        self.memory.later(lambda: pl.concat(frames).rechunk().write_parquet(_vacated(path), compression_level=1), path)

    def result_path(self, table: "type[Table]") -> Path:
        """Where a result table will lie."""
        return self.results / f"{table._name}.parquet"

    def read_result(self, table: "type[Table]") -> pl.DataFrame:
        """A result table written by an earlier step."""
        self.memory.wait()
        return pl.read_parquet(self.result_path(table), glob=False)

    def remove(self, path: Path) -> None:
        """Remove a frame, a file or a folder of them, if it is there."""
        self.memory.drop(path)
        remove_path(path)

    def record_path(self, kind: type[BaseModel]) -> Path:
        """Where the record of a type lies."""
        return self.folder / f"{kind.__module__}.{kind.__name__}.json"

    def put(self, record: BaseModel) -> None:
        """Keep a record for later steps, in place of any other of its type."""
        _vacated(self.record_path(type(record))).write_text(record.model_dump_json(), encoding="utf-8")

    def get(self, kind: type[Facts]) -> Facts:
        """The record of this type that an earlier step left."""
        return kind.model_validate_json(self.record_path(kind).read_bytes())

    def find(self, kind: type[Facts]) -> Facts | None:
        """The same, for a record that only some runs have."""
        return self.get(kind) if self.record_path(kind).exists() else None

    def files(self, *kinds: type[InputFiles]) -> list[InputRecord]:
        """The files of these kinds that have been read so far."""
        return [file for record in map(self.find, kinds) if record for file in record.files]

    def inputs(self) -> list[InputRecord]:
        """The extracts and reserves read so far."""
        return self.files(ExtractFiles, ReserveFiles)

    def warn(self, topic: Topic, warnings: Iterable[str]) -> None:
        """Keep a topic's warnings for the manifest and the terminal, in place of any that it had."""
        _vacated(self.folder / f"{topic}.warnings").write_text(json.dumps(list(warnings)), encoding="utf-8")

    def warnings(self, *topics: Topic) -> list[str]:
        """The warnings so far on these topics, or on all."""
        paths = (self.folder / f"{topic}.warnings" for topic in topics or get_args(Topic))
        return [warning for path in paths if path.exists() for warning in json.loads(path.read_bytes())]


def _vacated(path: Path) -> Path:
    """The path, with nothing at it. A file there may be linked to the step cache, and must not be overwritten."""
    path.unlink(missing_ok=True)
    return path


def remove_path(path: Path) -> None:
    """Remove a file or folder, if it is there."""
    if path.is_dir():
        shutil.rmtree(path)
    elif path.exists():
        path.unlink()


@contextmanager
def work_folder(configuration: Configuration) -> Iterator[Work]:
    """A new work folder beside the study's versions, so that one rename can finish the run."""
    study_folder, memory = configuration.study_folder, Memory(is_on=not configuration.settings.dask_scheduler)
    work = Work(configuration, study_folder / f"{_PREFIX}{secrets.token_hex(8)}", memory)
    with ExitStack() as stack, full_disk_reported(study_folder):
        with _writing_to(study_folder):
            clear_abandoned_work(study_folder)
            # The lock comes first and goes last, so a folder whose lock is free has no live run.
            stack.enter_context(locked(work.folder.with_suffix(".lock"), on_wait=lambda: None))
            stack.callback(shutil.rmtree, work.folder, ignore_errors=True)
            stack.callback(memory.close)
            work.folder.mkdir(0o700)
        work.results.mkdir()
        yield work


@contextmanager
def sole_writer(study_folder: Path, on_wait: Callable[[], None]) -> Iterator[None]:
    """Wait until no other process is adding a version to the study or using its step cache, and keep them out."""
    with ExitStack() as stack:
        with full_disk_reported(study_folder), _writing_to(study_folder):
            stack.enter_context(locked(study_folder / ".lock", on_wait))
        yield


@contextmanager
def _writing_to(study_folder: Path) -> Iterator[None]:
    try:
        study_folder.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise InputError(
            f"{study_folder}: cannot write to the store ({error.strerror}). Set `store` to a writable folder."
        ) from None


def clear_abandoned_work(study_folder: Path) -> list[Path]:
    """Remove the work folders of killed runs, and return those that this user could not remove."""
    left = []
    for folder in sorted({path.with_suffix("") for path in study_folder.glob(f"{_PREFIX}*")}):
        with suppress(PermissionError, TimeoutError), locked(folder.with_suffix(".lock")):
            shutil.rmtree(folder, ignore_errors=True)
            left += [folder] if folder.exists() else []
    return left
