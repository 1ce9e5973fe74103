"""The last step of a run: its results become a version, whole or not at all."""

import os
import shutil
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

import polars as pl

from pipeline.estimates.plausibility import OWNERS, implausible_rates
from pipeline.exposure.unreported import allowance_warning
from pipeline.report.page import report_page
from pipeline.run.fingerprints import version_fingerprint
from pipeline.store.lineage import refuse_if_overtaken
from pipeline.store.manifest import LifeIdRecord, Manifest, TableRecord, describe_code, file_hash, manifest_bytes
from pipeline.store.records import DecisionFiles, LatestAsAt, LookupFiles, NewVersion, RunRecord, StandardTableFiles
from pipeline.store.verification import version_before
from pipeline.store.versions import FORMAT_VERSION, MANIFEST, Version, version_folder, version_numbers
from pipeline.store.work import Work
from pipeline.tables.late_reporting import UnreportedDeaths
from pipeline.tables.records import Rejects
from pipeline.validation.rejects import all_rejects, write_rejects_by_rule

REPORT = "report.html"


def write_version(work: Work) -> None:
    """Add the report and the manifest, and rename the results into place under the next free number."""
    work.write_result(Rejects, all_rejects(work))
    write_rejects_by_rule(work)
    work.memory.wait()
    work.warn("plausibility", _implausible_rates(work))
    if work.settings.study.late_reporting and work.result_path(UnreportedDeaths).exists():
        work.warn("late_reporting", [allowance_warning(work.read_result(UnreportedDeaths), work.settings)])
    study_folder = work.configuration.study_folder
    manifest = _describe(work)
    for name in manifest.tables:
        _seal(work.results / f"{name}.parquet")
    while True:
        manifest.version = max(version_numbers(study_folder), default=0) + 1
        refuse_if_overtaken(manifest, study_folder)
        target = version_folder(study_folder, manifest.version)
        page = report_page(Version(work.results, manifest), version_before(study_folder, manifest))
        _write_sealed(work.results / REPORT, page.encode())
        manifest.files = {REPORT: file_hash(work.results / REPORT)}
        _write_sealed(work.results / MANIFEST, manifest_bytes(manifest))
        _flush_folder(work.results)
        work.put(NewVersion(number=manifest.version))
        try:
            work.results.rename(target)
            break
        except OSError:
            # A rename never replaces a folder with files in it: another run has just taken the number.
            if not target.exists():
                raise
    _flush_folder(study_folder)
    work.rejects_file.unlink(missing_ok=True)


def _implausible_rates(work: Work) -> Iterator[str]:
    """What will hold the version when it is published."""
    settings = work.settings.model_dump(mode="json")
    for table in OWNERS:
        if (path := work.result_path(table)).exists():
            yield from implausible_rates(table, pl.scan_parquet(path, glob=False), settings)


def _describe(work: Work) -> Manifest:
    as_at = work.find(LatestAsAt)
    return Manifest(
        format_version=FORMAT_VERSION,
        name=work.settings.name,
        version=0,
        flow=work.get(RunRecord).flow,
        created_at=datetime.now(UTC).replace(microsecond=0),
        run_date=work.configuration.day,
        as_at=as_at.day.isoformat() if as_at else None,
        code=describe_code(),
        settings=work.settings.model_dump(mode="json"),
        inputs=work.inputs(),
        standard_tables=work.files(StandardTableFiles),
        lookups=work.files(LookupFiles),
        decisions=next(iter(work.files(DecisionFiles)), None),
        life_ids=work.find(LifeIdRecord),
        tables={
            path.stem: TableRecord(
                sha256=file_hash(path), rows=pl.scan_parquet(path, glob=False).select(pl.len()).collect().item()
            )
            for path in sorted(work.results.iterdir())
            if path.suffix == ".parquet"
        },
        warnings=work.warnings(),
        fingerprint=version_fingerprint(work),
    )


def _write_sealed(path: Path, content: bytes) -> None:
    path.unlink(missing_ok=True)
    path.write_bytes(content)
    _seal(path)


def _seal(path: Path) -> None:
    """Make the file durable, read-only and the version's own: harm to a shared file would harm several versions."""
    if path.stat().st_nlink > 1:
        shutil.copyfile(path, path.parent.with_name("unshared")).replace(path)
    path.chmod(path.stat().st_mode | 0o200)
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
