"""Sending studies to a direct run, a Prefect flow or a schedule."""

from collections.abc import Sequence
from contextlib import ExitStack
from datetime import date
from pathlib import Path

from flows.prefect.dask_cluster import on_cluster
from flows.prefect.secret_blocks import publish_with_secrets
from flows.steps import flow_name
from flows.study.summary import print_summary
from flows.study.whole_run import run_and_publish
from flows.terminal.output import note, warn
from pipeline.core.errors import InputError
from pipeline.settings.base import refuse_repeats
from pipeline.settings.loading import Configuration, load_configuration
from pipeline.settings.schedule import Schedule

_UNDATED = "no setting follows the run's date"
_DATING = "Add study.rolling, or put {date} in a path."


def run_and_summarise(files: Sequence[Path], *, direct: bool, day: date | None = None, force: bool = False) -> None:
    """Run each settings file in turn."""
    _run_each([load_for_date(file, day) for file in files], direct=direct, force=force)


def run_past_dates(file: Path, first: date, last: date | None, *, direct: bool, force: bool) -> None:
    """Run each date on which the schedule came due. The first failure stops it, so that versions stay in order."""
    configuration = load_configuration(file)
    if configuration.day is None:
        raise InputError(f"{file}: {_UNDATED}, so every date would give the same study. {_DATING}")
    days = _schedule_of(configuration).due_dates(first, min(last or date.max, configuration.day))
    if not days:
        raise InputError(f"{file}: no run came due from {first} to {last or 'today'}. Check the dates and the cron.")
    _run_each([load_configuration(file, day) for day in days], direct=direct, force=force)


def serve_schedules(files: Sequence[Path]) -> None:
    """Check every settings file, then serve them all."""
    studies = [(own, _schedule_of(own)) for own in map(load_configuration, files)]
    try:
        refuse_repeats((own.settings.name for own, _ in studies), "The study name")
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


def _run_each(configurations: Sequence[Configuration], *, direct: bool, force: bool) -> None:
    with ExitStack() as stack:
        if not direct:
            from flows.prefect.server import prefect_server
            from flows.prefect.study_flows import FLOWS

            stack.enter_context(prefect_server())
        for configuration in configurations:
            if configuration.day:
                note(f"Running for {configuration.day}")
            if direct:
                run_and_publish(configuration, print_summary, publish_with_secrets, on_cluster, force=force)
            else:
                flow = FLOWS[flow_name(configuration.settings)]
                flow(str(configuration.file), configuration.day, force, verbose=True)
