"""Studies as Prefect deployments, run one at a time until the process is told to stop."""

import asyncio
import contextlib
import io
import re
import signal
import time
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any, cast
from uuid import UUID

import httpx
from prefect import Flow
from prefect.client.orchestration import get_client
from prefect.client.schemas.filters import FlowRunFilter
from prefect.client.schemas.objects import FlowRun, State
from prefect.client.schemas.schedules import CronSchedule
from prefect.client.schemas.sorting import FlowRunSort
from prefect.exceptions import ObjectNotFound
from prefect.runner import Runner
from prefect.schedules import Cron
from prefect.states import Scheduled

from flows.prefect.embedded_server import EmbeddedServer
from flows.prefect.server import prefect_server
from flows.prefect.study_flows import FLOWS
from flows.steps import flow_name
from flows.terminal.output import complain, note, say
from pipeline.core.errors import LifestudyError
from pipeline.core.wording import count
from pipeline.settings.loading import Configuration
from pipeline.settings.schedule import Schedule

# Prefect's scheduler gives this tag to the runs that it creates.
_ON_SCHEDULE = "auto-scheduled"
_REQUEUE_SECONDS = 15
_LATEST_FIRST = FlowRunSort.EXPECTED_START_TIME_DESC


class _Runner(Runner):
    """Prefect's own, stopped just as a run completes, may record that run as cancelled."""

    deployments: Sequence[UUID] = ()

    async def cancel_all(self) -> None:
        unfinished = {"deployment_id": {"any_": self.deployments}, "state": {"type": {"any_": ["PENDING", "RUNNING"]}}}
        with contextlib.suppress(httpx.HTTPError):
            async with get_client() as client:
                if not await client.read_flow_runs(flow_run_filter=FlowRunFilter.model_validate(unfinished), limit=1):
                    return
        await super().cancel_all()


def serve_deployments(studies: Sequence[tuple[Configuration, Schedule]]) -> None:
    """Register the studies and run them, until SIGINT or SIGTERM."""
    with EmbeddedServer(scheduling=True) as embedded, prefect_server(embedded) as address:
        # One run at a time keeps late runs in order. Left unpaused, a schedule keeps the runs that it misses.
        runner = _Runner(name="lifestudy", limit=1, prefetch_seconds=0, pause_on_shutdown=False)
        try:
            runner.deployments = [_register(runner, configuration, schedule) for configuration, schedule in studies]
            note(f"Serving through {address}. Stop with Ctrl-C.")
            signal.signal(signal.SIGINT, runner.handle_sigterm)
            # The runner prints a traceback for each failure to reach the server.
            with contextlib.redirect_stdout(io.StringIO()):
                asyncio.run(runner.start())
        except (httpx.HTTPError, RuntimeError, ExceptionGroup):
            raise LifestudyError(
                f"The Prefect server at {address} stopped answering, or refused a deployment. Check it and serve "
                "again; the runs missed meanwhile are then made up."
            ) from None
    note("Stopped.")


def _register(runner: Runner, configuration: Configuration, schedule: Schedule) -> UUID:
    name, flow = configuration.settings.name, FLOWS[flow_name(configuration.settings)]
    now = datetime.now(UTC)
    # Registering drops the queued runs, and the scheduler takes a moment to queue them again. Let an imminent one pass.
    if (seconds := (next(schedule.times_after(now)) - now).total_seconds()) < _REQUEUE_SECONDS:
        time.sleep(max(seconds, 0) + 0.1)
        now = datetime.now(UTC)
    missed = _queue_missed_runs(f"{flow.name}/{name}", schedule, now)
    deployment = runner.add_flow(
        flow.with_options(on_running=[_announce], on_failure=[_report_failure]),
        name=name,
        schedules=[Cron(cron, timezone=schedule.timezone) for cron in schedule.plain_crons],
        parameters={"config": str(configuration.file), "verbose": True},
    )
    catching_up = f", after {count(missed, 'missed run')}" * bool(missed)
    say(f"{flow.name}/{name}: next run {next(schedule.times_after(now)):%Y-%m-%d %H:%M %Z}{catching_up}", flush=True)
    return cast(UUID, deployment)


def _queue_missed_runs(name: str, schedule: Schedule, now: datetime) -> int:
    """A server keeps only a few runs ahead, so add one for each later date that passed while it was down."""
    with get_client(sync_client=True) as client:
        try:
            deployment = client.read_deployment_by_name(name)
        except ObjectNotFound:
            return 0
        active = {
            (entry.schedule.cron, entry.schedule.timezone)
            for entry in deployment.schedules
            if entry.active and isinstance(entry.schedule, CronSchedule)
        }
        if deployment.paused or active != {(cron, schedule.timezone) for cron in schedule.plain_crons}:
            return 0
        known = client.read_flow_runs(flow_run_filter=_due_by(deployment.id, now), sort=_LATEST_FIRST, limit=1)
        moments = [*(entry.updated for entry in deployment.schedules), *(run.expected_start_time for run in known)]
        since = max(filter(None, moments))
        for due in schedule.due_between(since, now).values():
            client.create_flow_run_from_deployment(
                deployment.id, state=Scheduled(scheduled_time=due), tags=[_ON_SCHEDULE], idempotency_key=f"{name} {due}"
            )
        return len(client.get_scheduled_flow_runs_for_deployments([deployment.id], now))


def _due_by(deployment: UUID, moment: datetime) -> FlowRunFilter:
    return FlowRunFilter.model_validate(
        {
            "deployment_id": {"any_": [deployment]},
            "tags": {"all_": [_ON_SCHEDULE]},
            "expected_start_time": {"before_": moment},
        }
    )


def _announce(flow: Flow[Any, Any], flow_run: FlowRun, state: State[Any]) -> None:
    """This runs in the run's own process. Ctrl-C is left to the server of deployments, which cancels the run."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    note(f"Running {flow_run.parameters.get('config')}, due {flow_run.expected_start_time:%Y-%m-%d %H:%M} UTC")


def _report_failure(flow: Flow[Any, Any], flow_run: FlowRun, state: State[Any]) -> None:
    complain("Error", re.sub(r"^Flow run encountered an exception: \w+: ", "", str(state.message)), "bold red")
