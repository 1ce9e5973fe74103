"""The last step of a run: its results become a version, whole or not at all."""

import os
from datetime import UTC, datetime
from pathlib import Path

import polars as pl

from pipeline.store.lineage import refuse_if_overtaken
from pipeline.store.manifest import FORMAT_VERSION, Manifest, TableRecord, describe_code, file_hash
from pipeline.store.versions import version_folder, version_numbers
from pipeline.store.work import Work
from pipeline.tables.records import Rejects
from pipeline.validation.rejects import all_rejects, rejects_file, write_rejects_by_rule


def write_version(work: Work) -> None:
    """Add the manifest and rename the results into place under the next free number."""
    work.write_result(Rejects, all_rejects(work))
    write_rejects_by_rule(work)
    study_folder = work.configuration.study_folder
    manifest = _describe(work)
    for path in work.results.iterdir():
        _seal(path)
    while True:
        manifest.version = max(version_numbers(study_folder), default=0) + 1
        refuse_if_overtaken(manifest, study_folder)
        target = version_folder(study_folder, manifest.version)
        path = work.results / "manifest.json"
        path.unlink(missing_ok=True)
        path.write_text(manifest.model_dump_json(indent=2) + "\n", encoding="utf-8")
        _seal(path)
        _flush_folder(work.results)
        work.note("version", manifest.version)
        try:
            work.results.rename(target)
            break
        except OSError:
            # A rename never replaces a folder with files in it: another run has just taken the number.
            if not target.exists():
                raise
    _flush_folder(study_folder)
    rejects_file(work).unlink(missing_ok=True)


def _describe(work: Work) -> Manifest:
    return Manifest(
        format_version=FORMAT_VERSION,
        name=work.settings.name,
        version=0,
        flow=work.notes()["flow"],
        created_at=datetime.now(UTC).replace(microsecond=0),
        code=describe_code(),
        settings=work.settings.model_dump(mode="json"),
        inputs=work.inputs(),
        standard_tables=work.notes().get("standard_files", []),
        decisions=work.notes().get("decisions"),
        life_ids=work.notes().get("life_ids"),
        tables={
            path.stem: TableRecord(
                sha256=file_hash(path), rows=pl.scan_parquet(path, glob=False).select(pl.len()).collect().item()
            )
            for path in sorted(work.results.iterdir())
            if path.suffix == ".parquet"
        },
        warnings=work.warnings(),
    )


def _seal(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())
    path.chmod(path.stat().st_mode & ~0o222)


def _flush_folder(folder: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
