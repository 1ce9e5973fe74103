"""Starting and stopping Prefect's embedded server. Prefect is not imported here, so the server can be started first."""

import os
import subprocess
import sys
from contextlib import closing
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import Self

_STOPPING_SECONDS = 30
_FOR_ONE_RUN = {
    # Registering block types imports every Prefect collection. A block's type is registered when it is saved, too.
    "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
    "PREFECT_SERVER_MEMOIZE_BLOCK_AUTO_REGISTRATION": "false",
    # Tasks and events are then written every few seconds and on stopping, and none is left waiting behind a write.
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "10000",
    "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_BATCH_SIZE": "10000",
}


class EmbeddedServer:
    """A server's process, which starts while the caller does other work, and outlasts Ctrl-C long enough to record it.

    With `scheduling` it runs Prefect's scheduler too. None is started if PREFECT_API_URL names a server.
    """

    def __init__(self, *, scheduling: bool = False) -> None:
        self.scheduling = scheduling
        self.log_name = f"lifestudy-{'scheduler' if scheduling else 'server'}.log"
        self._process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        if not os.environ.get("PREFECT_API_URL"):
            script = Path(__file__).with_name("server_process.py")
            self._process = subprocess.Popen(
                [sys.executable, "-P", script, self.log_name, *["--scheduling"] * self.scheduling],
                env=({} if self.scheduling else _FOR_ONE_RUN) | os.environ | {"PREFECT_UI_ENABLED": "0"},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
        return self

    @property
    def is_running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def await_url(self, seconds: float) -> str | None:
        """The API's address once it answers, or None if the server fails or takes longer than that."""
        port = self._process.stdout.readline().strip() if self._process and self._process.stdout else b""
        try:
            with closing(HTTPConnection("127.0.0.1", int(port), timeout=seconds)) as connection:
                connection.request("GET", "/api/health")
                return f"http://127.0.0.1:{int(port)}/api" if connection.getresponse().status == 200 else None
        except (ValueError, OSError, HTTPException):
            return None

    def __exit__(self, *error: object) -> None:
        if self._process:
            try:
                # This closes its standard input.
                self._process.communicate(timeout=_STOPPING_SECONDS)
            except subprocess.TimeoutExpired:
                self._process.kill()
                self._process.wait()
