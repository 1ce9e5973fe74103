"""The Prefect flows, with one task to a step. Only paths pass through Prefect, never data."""

import datetime
from pathlib import Path

from prefect import flow
from prefect.context import FlowRunContext
from prefect.settings import get_current_settings

from flows.prefect.artifacts import leave_artifact
from flows.prefect.dask_cluster import on_cluster
from flows.prefect.secret_blocks import publish_with_secrets
from flows.prefect.server import flush_at_exit
from flows.prefect.tasks import as_task, discreetly
from flows.steps import ANNUAL_STUDY, RESERVE_REFRESH, Step, flow_name
from flows.study.whole_run import run_and_publish
from flows.terminal.output import Summary, print_summary
from pipeline.core.errors import InputError, LifestudyError
from pipeline.settings.loading import Configuration, load_configuration
from pipeline.store.work import Work

# No result is stored. Without a place for them, a flow would wait for the server to name one.
_UNUSED_STORAGE = get_current_settings().results.local_storage_path


def _run_step(step: Step, work: Work) -> None:
    as_task(step.name, step.label, lambda: step.run(work))()


def _publish(configuration: Configuration, number: int) -> None:
    as_task("publish_version", "Publishing", lambda: publish_with_secrets(configuration, number))()


def _scheduled_time() -> datetime.datetime | None:
    """When a deployment's run was due, however late it starts."""
    context = FlowRunContext.get()
    run = context.flow_run if context else None
    return run.expected_start_time if run and run.deployment_id else None


def _run_flow(name: str, config: str | Path, date: datetime.date | None, force: bool, verbose: bool) -> int:
    flush_at_exit()
    told: list[Summary] = []

    def tell(summary: Summary) -> None:
        told.append(summary)
        if verbose:
            print_summary(summary)

    study = None
    try:
        configuration = load_configuration(Path(config), date or _scheduled_time())
        study = configuration.settings.name
        if (described := flow_name(configuration.settings)) != name:
            # A refresh under a study's name would become its latest version, and hide its rates.
            raise InputError(f"{config} is for the flow {described}. Run that, or give {name} settings of its own.")
        return discreetly(lambda: run_and_publish(configuration, tell, _publish, on_cluster, _run_step, force=force))
    except (LifestudyError, OSError) as error:
        told.append(Summary([f"Error: {error}"]))
        raise
    finally:
        if told:
            leave_artifact(study, told)


@flow(name=ANNUAL_STUDY, persist_result=False, result_storage=_UNUSED_STORAGE)
def annual_study(
    config: str | Path, date: datetime.date | None = None, force: bool = False, verbose: bool = False
) -> int:
    """Run and publish the study that a settings file describes, and return its version's number.

    Args:
        config: The settings file.
        date: The run's date. The default is the day for which it was scheduled, or else today.
        force: Make a new version even if nothing has changed.
        verbose: Print the summary.
    """
    return _run_flow(ANNUAL_STUDY, config, date, force, verbose)


@flow(name=RESERVE_REFRESH, persist_result=False, result_storage=_UNUSED_STORAGE)
def reserve_refresh(
    config: str | Path, date: datetime.date | None = None, force: bool = False, verbose: bool = False
) -> int:
    """Turn reserves into hazards, from settings with no extracts. It takes and returns what `annual_study` does."""
    return _run_flow(RESERVE_REFRESH, config, date, force, verbose)


FLOWS = {ANNUAL_STUDY: annual_study, RESERVE_REFRESH: reserve_refresh}
