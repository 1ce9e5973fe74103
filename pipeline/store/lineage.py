"""The line of versions along which life ids are handed down."""

from pathlib import Path

import polars as pl

from pipeline.errors import InputError, LifestudyError
from pipeline.store.manifest import Manifest, file_hash
from pipeline.store.versions import Version, open_version, version_numbers


def latest_with_lives(study_folder: Path) -> Version | None:
    """The latest version that gave out life ids. A reserve refresh gives out none."""
    for number in reversed(version_numbers(study_folder)):
        try:
            version = open_version(study_folder, number)
        except InputError as error:
            raise InputError(f"Life ids cannot be carried from version {number}. {error}") from None
        if version.manifest.life_ids:
            return version
    return None


def inherited_table(version: Version, name: str) -> pl.DataFrame:
    """A table that the next version builds on."""
    return pl.read_parquet(inherited_path(version, name), glob=False, hive_partitioning=False)


def inherited_path(version: Version, name: str) -> Path:
    """Where such a table lies. It must be just as it was written."""
    path = version.folder / f"{name}.parquet"
    record = version.manifest.tables.get(name)
    if record is None or not path.is_file() or file_hash(path) != record.sha256:
        raise InputError(
            f"{path} is missing or has changed, so life ids cannot be carried from it. Restore it, or give "
            "the study another `name` to start its ids afresh."
        )
    return path


def refuse_if_overtaken(manifest: Manifest, study_folder: Path) -> None:
    """Two runs that build on one version could give the same new id to different lives."""
    if manifest.life_ids is None or (latest := latest_with_lives(study_folder)) is None:
        return
    theirs = latest.manifest
    if theirs.version != manifest.life_ids.carried_from and _ids_given(theirs) != _ids_given(manifest):
        raise LifestudyError(
            f"Another run wrote {latest.folder} from other policies while this one was running, so their life "
            "ids could clash. Run this one again."
        )


def _ids_given(manifest: Manifest) -> tuple[object, ...]:
    record = manifest.life_ids.model_dump(exclude={"carried_from"}) if manifest.life_ids else None
    return record, manifest.tables["policy_lives"].sha256
