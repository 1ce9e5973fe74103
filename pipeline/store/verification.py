"""Checking stored files against their manifests."""

from contextlib import suppress
from pathlib import Path

from pipeline.core.errors import InputError
from pipeline.store.manifest import Manifest, file_hash, matches_checksum
from pipeline.store.versions import MANIFEST, NewerFormatError, Version, open_version, version_folder, version_numbers


def find_faults(version: Version) -> list[str]:
    """Each way in which a version is not as it was written."""
    manifest, folder = version.manifest, version.folder
    faults = []
    if has_changed_manifest(version):
        faults.append(f"{MANIFEST} has changed")
    if folder != version_folder(folder.parent, manifest.version):
        faults.append(f"{MANIFEST} is that of version {manifest.version}")
    expected = {f"{name}.parquet": table.sha256 for name, table in manifest.tables.items()} | manifest.files
    present = {path.name for path in folder.iterdir()} - {MANIFEST}
    for name in sorted(expected.keys() | present):
        if name not in present:
            faults.append(f"{name} is missing")
        elif name not in expected:
            faults.append(f"{name} is extra")
        elif fault := _difference(folder / name, expected[name]):
            faults.append(f"{name} {fault}")
    return faults


def has_changed_manifest(version: Version) -> bool:
    """Whether the manifest fails its own checksum."""
    manifest = version.manifest
    # A manifest from before checksums has no fingerprint and no files either.
    is_sealed = bool(manifest.checksum is not None or manifest.fingerprint or manifest.files)
    return is_sealed and not matches_checksum((version.folder / MANIFEST).read_bytes(), manifest.checksum or "")


def _difference(path: Path, digest: str) -> str | None:
    try:
        return None if path.is_file() and file_hash(path) == digest else "has changed"
    except OSError as error:
        return f"cannot be read ({error.strerror})"


def verify_versions(study_folder: Path, number: int | None = None) -> dict[str, list[str]]:
    """The faults of one version, or of every version and every gap in their numbers, by the folder's name."""
    stored = version_numbers(study_folder)
    if not stored or number not in (None, *stored):
        open_version(study_folder, number)  # It says that there is no such version.
    found, last = {}, 0
    for checked in stored if number is None else [number]:
        if number is None and checked > last + 1:
            ends = dict.fromkeys(version_folder(study_folder, end).name for end in (last + 1, checked - 1))
            found[" to ".join(ends)] = ["missing"]
        last = checked
        try:
            faults = find_faults(open_version(study_folder, checked))
        except NewerFormatError:
            raise
        except InputError:
            faults = [f"{MANIFEST} is missing or damaged"]
        found[version_folder(study_folder, checked).name] = faults
    return found


def version_before(study_folder: Path, manifest: Manifest) -> Version | None:
    """The one to compare a version with: the latest earlier one of its flow that is undamaged."""
    for number in reversed(version_numbers(study_folder)):
        with suppress(InputError):
            if number < manifest.version:
                other = open_version(study_folder, number)
                if other.manifest.flow == manifest.flow and not find_faults(other):
                    return other
    return None
