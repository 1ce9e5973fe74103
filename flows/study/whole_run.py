"""A whole run, with or without Prefect: make the version, summarise it, publish it, and retry what may pass."""

import io
import time
from collections.abc import Callable
from contextlib import redirect_stdout
from datetime import UTC, datetime
from typing import TypeVar

from flows.runner import Cluster
from flows.steps import Runner, run_here, run_or_reuse
from flows.terminal.output import Summary, progress, warn
from pipeline.core.errors import InputError, TransientError, TransientPublishError
from pipeline.settings.loading import Configuration, load_configuration
from pipeline.settings.schedule import Retries
from pipeline.store.versions import open_version

Result = TypeVar("Result")


def run_and_publish(
    configuration: Configuration,
    tell: Callable[[Summary], None],
    publisher: Callable[[Configuration, int], None],
    cluster: Cluster,
    runner: Runner = run_here,
    *,
    force: bool = False,
) -> int:
    """Return the version's number. The summary is told first, since the version is stored even if publishing fails."""
    settings = configuration.settings
    outcome = _with_retries(lambda: run_or_reuse(configuration, runner, cluster, force=force), settings.retries)
    # The summary needs Pandera, which the steps import while the extracts are read.
    from flows.study.summary import summarise

    summary = summarise(open_version(configuration.study_folder, outcome.version))
    if not outcome.is_new:
        summary.lines.append(
            f"No new version was needed: version {outcome.version} has the same inputs, settings and code. "
            "--force makes one anyway."
        )
    tell(summary)
    if not (settings.publish and settings.publish.to):
        return outcome.version
    if _is_superseded(configuration):
        later = f"A run later than {configuration.day} has come due, so version {outcome.version} is not published."
        tell(Summary([f"{later} To make it current, use `lifestudy publish --version {outcome.version}`."]))
        return outcome.version
    with progress("Publishing"), redirect_stdout(io.StringIO()) as said:
        _with_retries(lambda: publisher(configuration, outcome.version), settings.retries)
    tell(Summary(said.getvalue().splitlines()))
    return outcome.version


def _is_superseded(configuration: Configuration) -> bool:
    """Whether the schedule has moved on to other inputs or another period, which an old run must not displace."""
    schedule = configuration.settings.schedule
    if schedule is None or configuration.day is None:
        return False
    latest = schedule.last_due(datetime.now(UTC))
    if latest <= configuration.day:
        return False
    try:
        return load_configuration(configuration.file, latest).settings != configuration.settings
    except InputError:
        # The file has been edited since, into something that cannot vouch for this run.
        return True


def _with_retries(attempt: Callable[[], Result], retries: Retries) -> Result:
    for number, wait in enumerate(retries.waits, 1):
        try:
            return attempt()
        except (TransientError, TransientPublishError) as error:
            warn([f"{error} Trying again in {wait:g} s ({number} of {retries.times})."])
        time.sleep(wait)
    return attempt()
