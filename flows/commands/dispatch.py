"""Sending studies to a direct run, a Prefect flow or a schedule."""

import pkgutil
from collections.abc import Sequence
from contextlib import ExitStack
from datetime import date
from pathlib import Path

from flows.lazy_imports import LazyFunction
from flows.prefect.dask_cluster import on_cluster
from flows.prefect.embedded_server import EmbeddedServer
from flows.prefect.secret_blocks import publish_with_secrets
from flows.steps import all_steps, flow_name
from flows.study.whole_run import run_and_publish
from flows.terminal.output import note, print_summary, warn
from pipeline.core.errors import InputError
from pipeline.settings.base import refuse_repeats
from pipeline.settings.loading import Configuration, load_configuration
from pipeline.settings.schedule import Schedule

_UNDATED = "no setting follows the run's date"
_DATING = "Add study.rolling, or put {date} in a path."


def run_and_summarise(
    files: Sequence[Path], server: EmbeddedServer | None = None, *, day: date | None = None, force: bool = False
) -> None:
    """Run each settings file in turn: as a Prefect flow if there is a `server`, and otherwise directly."""
    _run_each([load_for_date(file, day) for file in files], server, force)


def run_past_dates(
    file: Path, first: date, last: date | None, server: EmbeddedServer | None = None, *, force: bool = False
) -> None:
    """Run each date on which the schedule came due. The first failure stops it, so that versions stay in order."""
    configuration = load_configuration(file)
    if configuration.day is None:
        raise InputError(f"{file}: {_UNDATED}, so every date would give the same study. {_DATING}")
    days = _schedule_of(configuration).due_dates(first, min(last or date.max, configuration.day))
    if not days:
        raise InputError(f"{file}: no run came due from {first} to {last or 'today'}. Check the dates and the cron.")
    _run_each([load_configuration(file, day) for day in days], server, force)


def serve_schedules(files: Sequence[Path]) -> None:
    """Check every settings file, then serve them all."""
    studies = [(configuration, _schedule_of(configuration)) for configuration in map(load_configuration, files)]
    try:
        refuse_repeats((configuration.settings.name for configuration, _ in studies), "The study name")
    except ValueError as error:
        raise InputError(f"{error}. Each becomes a deployment of that name.") from None

    from flows.prefect.deployments import serve_deployments

    serve_deployments(studies)


def _schedule_of(configuration: Configuration) -> Schedule:
    if configuration.settings.schedule is None:
        raise InputError(f'{configuration.file} has no schedule. Add [schedule], with a cron such as "30 6 5 * *".')
    return configuration.settings.schedule


def load_for_date(file: Path, day: date | None) -> Configuration:
    """The settings for a run on that date, with a warning if the date changes nothing."""
    configuration = load_configuration(file, day)
    if day and configuration.day is None:
        warn([f"{file}: {_UNDATED}, so --date changes nothing. {_DATING}"])
    return configuration


def _run_each(configurations: Sequence[Configuration], server: EmbeddedServer | None, force: bool) -> None:
    with ExitStack() as stack:
        if server:
            from flows.prefect.server import prefect_server
            from flows.prefect.study_flows import FLOWS

            if server.is_running:
                _import_ahead(configurations[0])
            stack.enter_context(prefect_server(server))
        for configuration in configurations:
            if configuration.day:
                note(f"Running for {configuration.day}")
            if server:
                flow = FLOWS[flow_name(configuration.settings)]
                flow(str(configuration.file), configuration.day, force, verbose=True)
            else:
                run_and_publish(configuration, print_summary, publish_with_secrets, on_cluster, force=force)


def _import_ahead(configuration: Configuration) -> None:
    """While the embedded server starts, import what the flow would otherwise import once it had started."""
    steps = (step.run.reference for step in all_steps(configuration.settings) if isinstance(step.run, LazyFunction))
    for name in (*steps, "prefect.flow_engine", "prefect.task_engine", "fastapi.encoders"):
        pkgutil.resolve_name(name)
