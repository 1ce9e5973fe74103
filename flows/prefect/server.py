"""The Prefect server that flows report to: the configured one, or else an embedded one."""

import atexit
import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from urllib.parse import urlsplit

from prefect.client.orchestration import get_client
from prefect.events.worker import EventsWorker
from prefect.logging.handlers import APILogWorker, PrefectConsoleHandler
from prefect.settings import get_current_settings, temporary_settings

from flows.prefect.embedded_server import EmbeddedServer
from flows.terminal.output import progress
from pipeline.core.errors import InputError, LifestudyError

_FLUSH_SECONDS = 120


def flush() -> None:
    """Send Prefect's queued logs and events, which it would otherwise lose to a stopped server, noisily."""
    APILogWorker.drain_all(timeout=_FLUSH_SECONDS)
    EventsWorker.drain_all(timeout=_FLUSH_SECONDS)


def flush_at_exit() -> None:
    """For a flow called from Python. Exit handlers run last first, so this precedes the server's stop."""
    atexit.unregister(flush)
    atexit.register(flush)


@contextmanager
def prefect_server(embedded: EmbeddedServer | None = None) -> Iterator[str]:
    """The address of the configured server, or else of an embedded one: that given, or one started for the purpose."""
    _keep_logs_off_the_terminal()
    with ExitStack() as stack:
        if url := get_current_settings().api.url:
            _check_reachable(url)
        else:
            url = _await_embedded(embedded or stack.enter_context(EmbeddedServer()))
            stack.enter_context(temporary_settings(_embedded_settings(url)))
        if embedded and embedded.scheduling and "PREFECT_LOGGING_LEVEL" not in os.environ:
            # Each scheduled run has a process of its own.
            os.environ["PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL"] = "CRITICAL"
        stack.callback(flush)
        yield _without_credentials(url)


def _without_credentials(url: str) -> str:
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}" if parts.netloc else "PREFECT_API_URL"


def _keep_logs_off_the_terminal() -> None:
    """They still reach the server. On the terminal they would put a traceback on every user's mistake."""
    if "PREFECT_LOGGING_LEVEL" not in os.environ:
        loggers = [logging.root, *logging.root.manager.loggerDict.values()]
        for handler in (handler for logger in loggers for handler in getattr(logger, "handlers", ())):
            if isinstance(handler, PrefectConsoleHandler):
                handler.setLevel(logging.CRITICAL + 1)


def _check_reachable(url: str) -> None:
    with get_client(sync_client=True) as client:
        try:
            reachable = client.hello().is_success
        except Exception:
            reachable = False
    if not reachable:
        raise InputError(
            f"No Prefect server answers at {_without_credentials(url)}. Start it, correct PREFECT_API_URL (which "
            "usually ends in /api), unset that to use the embedded server, or run with --direct."
        )


def _embedded_settings(url: str) -> dict[Any, Any]:
    """The server builds its routes as they are first asked for, and these two questions would wait for nearly all."""
    return {
        "api.url": url,
        "client.server_version_check_enabled": False,
        "client.csrf_support_enabled": get_current_settings().server.api.csrf_protection_enabled,
    }


def _await_embedded(server: EmbeddedServer) -> str:
    for name in ("no_proxy", "NO_PROXY"):
        os.environ[name] = ",".join(filter(None, [os.environ.get(name), "127.0.0.1"]))
    settings = get_current_settings()
    with progress("Starting Prefect's embedded server"):
        if url := server.await_url(settings.server.ephemeral.startup_timeout_seconds):
            return url
        raise LifestudyError(
            f"Prefect's embedded server did not start; its log is {settings.home / server.log_name}. Run with "
            "--direct, or set PREFECT_HOME to a new folder."
        )
