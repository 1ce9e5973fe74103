"""Passwords held by Prefect, which is imported only if one is asked for."""

from contextlib import nullcontext
from typing import TYPE_CHECKING

from pipeline.core.errors import InputError, TransientError

if TYPE_CHECKING:
    from pipeline.settings.loading import Configuration


def read_secret(name: str) -> str:
    """The value of a Prefect Secret block, from the running flow's server or else the usual one."""
    from prefect.blocks.system import Secret
    from prefect.context import FlowRunContext, TaskRunContext

    from flows.prefect.server import prefect_server

    with nullcontext() if FlowRunContext.get() or TaskRunContext.get() else prefect_server():
        try:
            return str(Secret.load(name, _sync=True).get())  # type: ignore[call-arg, union-attr]
        except ValueError:
            fault = InputError(f"Prefect has no Secret block named {name}. Make it, or correct password_secret.")
        except Exception as error:
            fault = TransientError(f"Prefect did not give the secret {name} ({type(error).__name__}). Try again later.")
    raise fault


def publish_with_secrets(configuration: "Configuration", number: int) -> None:
    """Publish a run's version to a database whose password may be in a Secret block."""
    from flows.study.publication import publish_stored

    publish_stored(configuration, number, read_secret)
