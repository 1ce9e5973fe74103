"""The `lifestudy` command. Each command imports what it needs, so that `--help` is quick."""

import io
import shlex
import signal
import sys
from pathlib import Path
from types import FrameType
from typing import TYPE_CHECKING, Annotated

import typer

from flows import comparing, modelling, publishing, reporting, serving, storing
from flows.options import Config, Direct, VersionOption, pairs
from flows.output import Format, FormatOption, print_frame
from flows.statuses import status_4_once_stored
from flows.tuning import tune_process
from pipeline.core.errors import InputError, LifestudyError

if TYPE_CHECKING:
    from pipeline.store.versions import Version

app = typer.Typer(
    help="Mortality experience studies, from policy extracts to versioned result tables.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


@app.command()
def demo(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write.")] = Path("lifestudy-demo"),
    direct: Direct = False,
) -> None:
    """Simulate a portfolio and its claims, and run both flows on them."""
    from flows.terminal import progress, say

    with progress("Simulating a book"):
        from flows.demo import write_demo
        from flows.running import run_and_summarise

        files = write_demo(folder)
    with status_4_once_stored():
        run_and_summarise(files, direct=direct)
    say(f"\nNext, try: lifestudy show {shlex.quote(str(files[0]))} model_fits")


@app.command()
def init(
    extracts: Annotated[list[Path], typer.Argument(metavar="EXTRACT...", help="Files of policies, or patterns.")],
    out: Annotated[Path | None, typer.Option(help="A new file; default the extract's name with .toml, here.")] = None,
    encoding: Annotated[str | None, typer.Option(help="The text encoding, such as cp1252.")] = None,
    sheet: Annotated[str | None, typer.Option(help="The sheet of a workbook.")] = None,
    cells: Annotated[str | None, typer.Option("--range", help="The sheet's cells, such as B7:H900.")] = None,
    member: Annotated[str | None, typer.Option(help="The file to read in a zip archive.")] = None,
    delimiter: Annotated[str | None, typer.Option(help="The character between fields, if unusual.")] = None,
) -> None:
    """Draft settings from files' columns and values, for you to confirm."""
    from flows.terminal import say
    from pipeline.drafting.draft import write_draft

    options = {"encoding": encoding, "sheet": sheet, "range": cells, "member": member, "delimiter": delimiter}
    out = write_draft(extracts, out, {key: value for key, value in options.items() if value is not None})
    say(f"Wrote {out}. Confirm its lines and assign any codes that it lists.")
    say(f"Then run: lifestudy check {shlex.quote(str(out))}")


@app.command()
def check(config: Config, day: serving.RunDate = None) -> None:
    """Read and validate the input, and write no version."""
    from flows.running import check_input

    check_input(config, day)


@app.command()
def link(config: Config) -> None:
    """Only merge records into lives. They need no status or cover dates."""
    from flows.linking import run_link
    from flows.summary import report
    from pipeline.settings.loading import load_configuration

    configuration = load_configuration(config)
    with status_4_once_stored():
        report(configuration, run_link(configuration))


@app.command()
def versions(config: Config, version: VersionOption = None, form: FormatOption = Format.TABLE) -> None:
    """List the stored versions."""
    from pipeline.settings.loading import find_study_folder
    from pipeline.store.versions import list_versions

    print_frame(list_versions(find_study_folder(config), version), form)


@app.command()
def show(
    config: Config,
    table: Annotated[str | None, typer.Argument(help="The table. Without it, the tables are listed.")] = None,
    version: VersionOption = None,
    form: FormatOption = Format.TABLE,
) -> None:
    """Print a stored table."""
    stored = _open(config, version)
    print_frame(stored.contents() if table is None else stored.table(table), form)


@app.command()
def query(
    config: Config,
    sql: Annotated[str, typer.Argument(help="One SELECT in DuckDB's SQL, with the tables as views.")],
    version: VersionOption = None,
    form: FormatOption = Format.TABLE,
) -> None:
    """Run SQL on the stored tables."""
    from pipeline.store.query import query_version

    print_frame(query_version(_open(config, version), sql), form)


@app.command()
def movement(config: Config, version: VersionOption = None, form: FormatOption = Format.TABLE) -> None:
    """Show how the gauntlet moved from the version before."""
    from pipeline.reserves.movement import gauntlet_movement, previous_gauntlet

    stored = _open(config, version)
    previous = previous_gauntlet(stored)
    if previous is None:
        raise InputError(f"No version before {stored.folder} has a gauntlet. Run another refresh first.")
    print_frame(gauntlet_movement(stored, previous), form)


@app.command()
def export(
    config: Config,
    life_table: Annotated[str, typer.Argument(help="The life table's name.")],
    out: Annotated[Path, typer.Option(help="A new .csv file, or .xml for XTbML.")],
    where: Annotated[list[str] | None, typer.Option(metavar="COLUMN=VALUE", help="Keep only such cells.")] = None,
    version: VersionOption = None,
) -> None:
    """Write a life table as CSV or XTbML."""
    from flows.terminal import say
    from pipeline.core.wording import count
    from pipeline.life_tables.export import export_life_table

    cells = export_life_table(_open(config, version), life_table, pairs(where, "--where"), out)
    say(f"Wrote {count(cells, 'table')} to {out}.")


for module in (reporting, comparing, storing, publishing, serving):
    app.add_typer(module.commands)
app.command("fit-rates")(modelling.fit_rates)
app.add_typer(modelling.simulate, name="simulate")


def _open(config: Path, version: int | None) -> "Version":
    from pipeline.settings.loading import find_study_folder
    from pipeline.store.versions import open_version

    return open_version(find_study_folder(config), version)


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
    from flows.terminal import complain

    complain("Error", message, "bold red")
    sys.exit(status)
