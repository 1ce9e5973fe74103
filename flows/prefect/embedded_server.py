"""Prefect's embedded server, made to stay quiet and to end with the process that started it."""

import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import flows.prefect.environment  # noqa: F401

# isort: split
from prefect.server.api.server import SubprocessASGIServer
from prefect.settings import get_current_settings

# Its standard input is a pipe from the run, which closes however the run ends, even by SIGKILL.
_SERVE = """
import os, signal, sys, threading, uvicorn

def stop_with_parent():
    os.read(0, 1)
    signal.raise_signal(signal.SIGTERM)

threading.Thread(target=stop_with_parent, daemon=True).start()
uvicorn.run(
    "prefect.server.api.server:create_app", factory=True, host="127.0.0.1", port=int(sys.argv[1]),
    log_level="error", lifespan="on", timeout_graceful_shutdown=3,
)
"""


class EmbeddedServer(SubprocessASGIServer):
    """It writes to a log and not the terminal, and outlasts Ctrl-C long enough to record it."""

    scheduling = False
    """Whether it runs the scheduler, which Prefect's temporary servers leave out."""

    @property
    def log(self) -> Path:
        return get_current_settings().home / f"lifestudy-{'scheduler' if self.scheduling else 'server'}.log"

    def _run_uvicorn_command(self) -> "subprocess.Popen[Any]":
        own = {"PREFECT_UI_ENABLED": "0", "PREFECT__SERVER_FINAL": "1"}
        own["PREFECT__SERVER_EPHEMERAL"] = "" if self.scheduling else "1"
        self.log.parent.mkdir(parents=True, exist_ok=True)
        with self.log.open("wb") as log:
            return subprocess.Popen(
                [sys.executable, "-P", "-c", _SERVE, str(self.port)],
                env=os.environ | own | get_current_settings().to_environment_variables(exclude_unset=True),
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
