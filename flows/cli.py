"""The `lifestudy` command."""

import io
import signal
import sys
from types import FrameType

import typer

from flows.commands import diff, fit_rates, publish, run, simulate, store
from flows.process import tune_process
from flows.terminal.output import complain
from pipeline.core.errors import LifestudyError

app = typer.Typer(
    help="Mortality experience studies, from policy extracts to versioned result tables.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


for module in (run, store, diff, publish, fit_rates):
    app.add_typer(module.commands)
app.add_typer(simulate.commands, name="simulate")


def _interrupt(number: int, frame: FrameType | None) -> None:
    raise KeyboardInterrupt


def main(arguments: list[str] | None = None) -> None:
    """Run the command, and turn each known fault into a message and its exit status."""
    tune_process()
    # As an exception, a request to stop clears the work folder and stops the embedded server.
    signal.signal(signal.SIGTERM, _interrupt)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(arguments, prog_name="lifestudy")
    except LifestudyError as error:
        _fail(str(error), error.exit_status)
    except SystemExit as stop:
        if stop.code != 128 + signal.SIGINT:
            raise
        _fail("Interrupted.", 1)
    except OSError as error:
        _fail(f"{error}. Check the disk's free space and the folder's permissions.", 1)


def _fail(message: str, status: int) -> None:

    complain("Error", message, "bold red")
    sys.exit(status)
