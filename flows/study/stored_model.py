"""A stored version's model, with the lives that it was fitted to."""

import json
from pathlib import Path

import numpy as np

from flows.steps import EXPOSURE, POLICY_CHECKS, run_steps
from flows.terminal.output import progress
from pipeline.core.errors import InputError
from pipeline.core.wording import suggestion
from pipeline.fitting.data.cells import NO_LIVES
from pipeline.fitting.outputs.tables import ModelResults
from pipeline.fitting.stage import fit_one_model
from pipeline.lives.persistent_ids.previous_ids import CarryIdsFrom
from pipeline.settings.loading import Configuration, find_study_folder
from pipeline.settings.study import Settings
from pipeline.store.records import DecisionFiles, LookupFiles
from pipeline.store.versions import Version, open_version
from pipeline.store.work import work_folder


def restore_model(file: Path, number: int | None, name: str | None) -> ModelResults:
    """Read the extracts again under the version's own settings, since the store holds no dates.

    They must be the very files that the version read, and must give the fits that it stores.
    """
    version = open_version(find_study_folder(file), number)
    settings = Settings.model_validate_json(json.dumps(version.manifest.settings))
    if settings.experience:
        raise InputError(f"{version.folder}: {NO_LIVES}")
    models = {model.name: model for model in settings.models}
    if not models:
        raise InputError(f"{version.folder} has no model. Add [[models]] to the settings, and run the study.")
    if name is None and len(models) == 1:
        name = next(iter(models))
    if name not in models:
        raise InputError(f"Name one of the version's models with --model. {suggestion(name or '', models)}")
    here = settings.model_copy(update={"store": str(version.folder.parents[1])})
    with work_folder(Configuration(here, file.absolute())) as work:
        # Spells are in the order of their life ids, which a later version may have changed.
        work.put(CarryIdsFrom(version=version.manifest.version))
        run_steps(POLICY_CHECKS[:1], work)
        lookups = work.files(LookupFiles)
        read = zip(work.inputs(), version.manifest.inputs, strict=False)
        for now, then in (*read, *zip(lookups, version.manifest.lookups, strict=True)):
            if now.sha256 != then.sha256:
                raise InputError(f"{now.path} has changed since {version.folder.name}. Run the study again first.")
        run_steps([*POLICY_CHECKS[1:], *EXPOSURE], work)
        if (decisions := version.manifest.decisions) and decisions.sha256 != work.files(DecisionFiles)[0].sha256:
            raise InputError(f"{decisions.path} has changed since {version.folder.name}. Run the study again first.")
        with progress("Fitting laws"):
            results = fit_one_model(work, models[name])
    _check_same_fits(results, version)
    return results


def _check_same_fits(results: ModelResults, version: Version) -> None:
    stored = {(row["model"], row["law"]): row["log_likelihood"] for row in version.table("model_fits").to_dicts()}
    for fitted in results.by_cause:
        for law, fit in fitted.fits.items():
            if not np.isclose(fit.value, stored.get((fitted.name, law)) or -np.inf, rtol=0, atol=1e-3):
                raise InputError(
                    f"This Lifestudy does not reproduce the {law} fit in {version.folder.name}. Run the study again."
                )
