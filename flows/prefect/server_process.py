"""The embedded server's own process. It is run as a script, and imports nothing of Lifestudy's.

It prints its port and serves until its standard input closes. That is a pipe from the run, which closes however the
run ends, even by SIGKILL.
"""

import gc
import os
import signal
import socket
import sys
import threading


def _stop_with_parent() -> None:
    os.read(0, 1)
    signal.raise_signal(signal.SIGTERM)


def serve(log_name: str, scheduling: bool) -> None:
    """Serve on the loopback, unless the user's Prefect profile names a server. Errors go to a log in Prefect's home."""
    threading.Thread(target=_stop_with_parent, daemon=True).start()
    # Only the port may reach the run, though a plugin or a logging configuration may print.
    to_run = os.dup(1)
    os.dup2(2, 1)
    # Imports make objects that last, and searching them for cycles would be a third of the time to start.
    gc.disable()
    from prefect.settings import get_current_settings

    settings = get_current_settings()
    if settings.api.url:
        return
    # A request that comes before the server is ready waits in this socket's queue.
    listener = socket.create_server(("127.0.0.1", 0))
    # asyncio does not set this on a socket made so, and every answer would then wait 40 ms for an acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    os.write(to_run, b"%d\n" % listener.getsockname()[1])
    settings.home.mkdir(parents=True, exist_ok=True)
    with (settings.home / log_name).open("wb") as log:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(log.fileno(), stream.fileno())

    import uvicorn
    from prefect.server.api.server import create_app

    app = create_app(ephemeral=not scheduling)
    gc.freeze()
    gc.set_threshold(100_000)
    gc.enable()
    uvicorn.Server(uvicorn.Config(app, log_level="error", lifespan="on", timeout_graceful_shutdown=3)).run([listener])


if __name__ == "__main__":
    serve(sys.argv[1], "--scheduling" in sys.argv)
