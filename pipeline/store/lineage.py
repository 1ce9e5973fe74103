"""The version from which persistent life ids are carried on."""

from collections.abc import Mapping
from pathlib import Path

import polars as pl
from pydantic import BaseModel

from pipeline.core.errors import InputError, LifestudyError
from pipeline.store.manifest import LifeIdRecord, Manifest, file_hash
from pipeline.store.versions import Version, open_version, version_numbers


class IdSource(BaseModel):
    """All that a run takes from the version whose life ids it carries on."""

    version: int
    life_ids: LifeIdRecord
    files: dict[str, str]
    """The SHA-256 of each table that it reads."""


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


def current_id_source(study_folder: Path) -> IdSource | None:
    """What a run would inherit now."""
    latest = latest_with_lives(study_folder)
    if latest is None or latest.manifest.life_ids is None:
        return None
    names = ("policy_lives", "life_changes")
    files = {inherited_path(latest, name).name: latest.manifest.tables[name].sha256 for name in names}
    return IdSource(version=latest.manifest.version, life_ids=latest.manifest.life_ids, files=files)


def carried_on(record: LifeIdRecord, results: Mapping[str, str | None], id_source: IdSource) -> LifeIdRecord | None:
    """The record of a cached step that gave out life ids, as it would write it after `id_source`; None if unknown.

    It is known if that version has the step's own ids and `results`. Every life then inherits the id that it has,
    none merges or splits, and every policy is found again, so there is nothing to warn of.
    """
    same_ids = record.model_copy(update={"carried_from": id_source.life_ids.carried_from}) == id_source.life_ids
    if not same_ids or not id_source.files.items() <= results.items():
        return None
    return record.model_copy(update={"carried_from": id_source.version})
