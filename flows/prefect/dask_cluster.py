"""A Dask cluster as the place where partitions are worked. Only paths and counts pass through it, never rows."""

import importlib.util
import ipaddress
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from pipeline.core.errors import InputError, LifestudyError, TransientError, missing_package
from pipeline.partitions.mapping import mapping_with
from pipeline.partitions.partition import Partition
from pipeline.store.manifest import describe_code
from pipeline.store.work import Work

if TYPE_CHECKING:
    from distributed import Client

_CONNECTING_SECONDS = 10
_AWAITING_WORKERS_SECONDS = 120


@contextmanager
def on_cluster(work: Work) -> Iterator[None]:
    """Work every partition on the settings' scheduler, if they name one: within a flow, as Prefect tasks."""
    with ExitStack() as stack:
        if work.settings.extracts and (address := work.settings.dask_scheduler):
            as_tasks = _is_in_flow()
            client = stack.enter_context(_connect(address, as_tasks))
            stack.enter_context(_loss_reported(address))
            _check_workers(client, work, as_tasks)
            stack.enter_context(mapping_with(partial(_map, client, as_tasks)))
        yield


def _is_in_flow() -> bool:
    context = sys.modules.get("prefect.context")
    return context is not None and context.FlowRunContext.get() is not None


def _connect(address: str, as_tasks: bool) -> "Client":
    if importlib.util.find_spec("prefect_dask") is None:
        raise missing_package("dask_scheduler", "prefect-dask")
    from distributed import Client

    kind: Callable[..., Client] = Client
    if as_tasks:
        from prefect_dask.client import PrefectDaskClient

        kind = PrefectDaskClient
    try:
        return kind(address, timeout=_CONNECTING_SECONDS, set_as_default=False)
    except OSError:
        raise TransientError(f"No Dask scheduler answers at {address}. Start it, or correct dask_scheduler.") from None
    except (TypeError, ValueError) as error:
        raise InputError(f"dask_scheduler: {address} cannot be used ({error}). Correct it.") from None


@contextmanager
def _loss_reported(address: str) -> Iterator[None]:
    """Dask tells of a lost scheduler in several ways, according to what it was doing."""
    from distributed.client import ClosedClientError, FutureCancelledError
    from distributed.comm.core import CommClosedError

    try:
        yield
    except (ClosedClientError, CommClosedError, FutureCancelledError):
        raise TransientError(
            f"The Dask scheduler at {address} stopped, or cancelled the work. Start it if need be, and run again: "
            "finished steps are reused."
        ) from None


def _check_workers(client: "Client", work: Work, as_tasks: bool) -> None:
    address = work.settings.dask_scheduler
    try:
        client.wait_for_workers(1, timeout=_AWAITING_WORKERS_SECONDS)
    except TimeoutError:
        raise TransientError(f"The scheduler at {address} has no worker. Run: dask worker {address}") from None
    answers = client.run(_look_around, work.folder, on_error="return")
    for worker, answer in answers.items():
        if answer == (False, describe_code()):
            raise InputError(
                f"The Dask worker {worker} cannot open {work.folder}. Mount the store at the same path on every "
                "machine, and run the workers as the user who runs the study."
            )
        if answer != (True, describe_code()):
            raise InputError(f"The Dask worker {worker} lacks this very Lifestudy and its libraries. Install them.")
    if as_tasks:
        from prefect.settings import get_current_settings

        if _is_loopback(get_current_settings().api.url or "//localhost") and not all(map(_is_loopback, answers)):
            raise InputError(
                "The Dask workers cannot reach a Prefect server on this machine's loopback. Set PREFECT_API_URL to "
                "an address that they can reach, or run with --direct."
            )


def _look_around(folder: Path) -> tuple[bool, object]:
    try:
        return any(folder.iterdir()), describe_code()
    except OSError:
        return False, describe_code()


def _is_loopback(url: str) -> bool:
    host = urlsplit(url).hostname or ""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _map(client: "Client", as_tasks: bool, function: "partial[Any]", partitions: Sequence[Partition]) -> Iterator[Any]:
    """Dask gives a dead worker's partitions to another, which is safe because their files appear whole."""
    from distributed import KilledWorker

    name = function.func.__name__.strip("_")
    calls: list[Callable[[], Any]] = [partial(function, partition) for partition in partitions]
    if as_tasks:
        from flows.prefect.tasks import as_task

        calls = [as_task(name, "One partition of a step", call) for call in calls]
    futures = [client.submit(call, pure=False) for call in calls]
    try:
        while futures:
            yield futures[0].result()
            futures.pop(0)
    except KilledWorker:
        raise LifestudyError(
            f"Several Dask workers died on one partition, in {name}. They may be short of memory: give each one "
            "thread and at least memory_limit, or lower that."
        ) from None
    finally:
        if client.status == "running":
            client.cancel(futures)
