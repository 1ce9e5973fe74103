"""Running, serving and checking studies from the command line."""

from collections.abc import Sequence
from contextlib import ExitStack
from datetime import date
from pathlib import Path

from flows.steps import POLICY_CHECKS, Step, flow_name, input_checks, run_steps
from flows.summary import print_summary, reject_lines
from flows.terminal import note, say, warn
from flows.unattended import run_and_publish
from pipeline.core.errors import Faults, InputError, LifestudyError
from pipeline.core.wording import count
from pipeline.lives.deduplication.decisions import open_decisions
from pipeline.lives.policies.shuffle import resolve_decisions
from pipeline.partitions.partition import partitions_of
from pipeline.settings.base import refuse_repeats
from pipeline.settings.loading import Configuration, load_configuration
from pipeline.settings.schedule import Schedule
from pipeline.store.work import Work, work_folder
from pipeline.validation.rejects import all_rejects, rejected_rows, rejects_file, write_rejects_file

_UNDATED = "no setting follows the run's date"
_DATING = "Add study.rolling, or put {date} in a path."


def run_and_summarise(files: Sequence[Path], *, direct: bool, day: date | None = None, force: bool = False) -> None:
    """Run each settings file in turn."""
    _run_each([_load_for(file, day) for file in files], direct=direct, force=force)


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

    from flows.deployments import serve_deployments

    serve_deployments(studies)


def _schedule_of(configuration: Configuration) -> Schedule:
    if configuration.settings.schedule is None:
        raise InputError(f'{configuration.file} has no schedule. Add [schedule], with a cron such as "30 6 5 * *".')
    return configuration.settings.schedule


def _load_for(file: Path, day: date | None) -> Configuration:
    configuration = load_configuration(file, day)
    if day and configuration.day is None:
        warn([f"{file}: {_UNDATED}, so --date changes nothing. {_DATING}"])
    return configuration


def _run_each(configurations: Sequence[Configuration], *, direct: bool, force: bool) -> None:
    with ExitStack() as stack:
        if not direct:
            from flows.orchestrated import FLOWS
            from flows.server import prefect_server

            stack.enter_context(prefect_server())
        for configuration in configurations:
            if configuration.day:
                note(f"Running for {configuration.day}")
            if direct:
                run_and_publish(configuration, print_summary, force=force)
            else:
                flow = FLOWS[flow_name(configuration.settings)]
                flow(str(configuration.file), configuration.day, force, verbose=True)


def _check_decisions(work: Work) -> None:
    # The order of rows without a policy id does not matter here, as no decision may name one.
    resolve_decisions(work, partitions_of(work, "policies"), ())


def _check_each_input(work: Work) -> None:
    """A fault in one input does not hide those of the others, nor the warnings so far."""
    faults, decisions = Faults(), work.settings.deduplication.decisions
    for steps in input_checks(work.settings):
        needs_decisions = decisions and POLICY_CHECKS[0] in steps
        with faults.noted():
            run_steps([*steps, Step(_check_decisions, "Checking decisions")] if needs_decisions else steps, work)
    if decisions and work.settings.extracts and faults.errors:
        with faults.noted():
            open_decisions(work, decisions)
    try:
        faults.raise_all()
    except LifestudyError as error:
        warn([warning for warning in work.warnings() if warning not in str(error)])
        raise


def check_input(file: Path, day: date | None = None) -> None:
    """Read and validate, and write no version."""
    configuration = _load_for(file, day)
    with work_folder(configuration) as work:
        _check_each_input(work)
        rejects = all_rejects(work)
        rows = sum(record.rows for record in work.inputs())
        say(f"Read {count(rows, 'row')} and rejected {rejected_rows(rejects).height:,}.")
        for line in reject_lines(rejects, configuration.settings.study.decrement):
            say(line)
        warn(work.warnings())
        if rejects.height:
            say(f"Rejects: {write_rejects_file(work, rejects)}")
        else:
            rejects_file(work).unlink(missing_ok=True)
