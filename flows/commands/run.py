"""The commands that draft, check and run studies, now or on a schedule."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from flows.commands.options import (
    CellRange,
    Config,
    Delimiter,
    Direct,
    Encoding,
    Member,
    Sheet,
    SkipLines,
    advice_as_flags,
)
from flows.terminal.exit_status import status_4_once_stored
from flows.terminal.output import print_summary, progress, say

if TYPE_CHECKING:
    from flows.prefect.embedded_server import EmbeddedServer

commands = typer.Typer()


def _date(text: str) -> date:
    with suppress(ValueError):
        if (day := date.fromisoformat(text)).year >= 1800:
            return day
    raise typer.BadParameter("write dates from 1800 on as year-month-day, such as 2019-12-31")


def _date_option(flag: str, meaning: str) -> Any:
    return typer.Option(flag, parser=_date, metavar="DATE", help=meaning)


RunDate = Annotated[date | None, _date_option("--date", "The date that the period and paths follow; default today.")]
Force = Annotated[bool, typer.Option("--force", help="Make a new version even if nothing has changed.")]


@contextmanager
def _server_unless(direct: bool) -> Iterator["EmbeddedServer | None"]:
    """The context of a run. The server comes before any heavy import, so that the two processes start side by side."""
    from flows.prefect.embedded_server import EmbeddedServer

    with status_4_once_stored(), nullcontext() if direct else EmbeddedServer() as server:
        yield server


@commands.command()
def demo(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write.")] = Path("lifestudy-demo"),
    direct: Direct = False,
) -> None:
    """Simulate a portfolio and its claims, and run both flows on them."""

    with _server_unless(direct) as server:
        with progress("Simulating a book"):
            from flows.commands.dispatch import run_and_summarise
            from flows.study.demo import write_demo

            files = write_demo(folder)
        run_and_summarise(files, server)
    say(f"\nNext, try: lifestudy show {shlex.quote(str(files[0]))} model_fits")


@commands.command()
def init(
    extracts: Annotated[list[Path], typer.Argument(metavar="EXTRACT...", help="Files of policies or cells.")],
    out: Annotated[Path | None, typer.Option(help="A new file; default the extract's name with .toml, here.")] = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    cells: CellRange = None,
    member: Member = None,
    delimiter: Delimiter = None,
    skip_lines: SkipLines = None,
    rows: Annotated[Literal["policies", "cells"] | None, typer.Option(help="What a row is, if in doubt.")] = None,
) -> None:
    """Draft settings from files' columns and values, for you to confirm."""
    from pipeline.drafting.draft import write_draft

    options = {"encoding": encoding, "sheet": sheet, "range": cells, "member": member, "delimiter": delimiter}
    given = {key: value for key, value in (*options.items(), ("skip_lines", skip_lines)) if value is not None}
    with advice_as_flags(*options, "skip_lines"):
        out = write_draft(extracts, out, given, rows)
    say(f"Wrote {out}. Confirm its lines, and make any choices that it lists.")
    say(f"Then run: lifestudy check {shlex.quote(str(out))}")


@commands.command()
def check(config: Config, day: RunDate = None) -> None:
    """Read and validate the input, and write no version."""
    from flows.commands.dispatch import load_for_date
    from flows.study.input_check import check_input

    check_input(load_for_date(config, day))


@commands.command()
def link(config: Config) -> None:
    """Only merge records into lives. They need no status or cover dates."""
    from flows.prefect.dask_cluster import on_cluster
    from flows.study.link import run_link
    from flows.study.summary import summarise
    from pipeline.settings.loading import load_configuration
    from pipeline.store.versions import open_version

    configuration = load_configuration(config)
    with status_4_once_stored():
        print_summary(summarise(open_version(configuration.study_folder, run_link(configuration, on_cluster))))


@commands.command()
def run(config: Config, direct: Direct = False, day: RunDate = None, force: Force = False) -> None:
    """Run the annual study, or the reserve refresh if there are no extracts."""
    with _server_unless(direct) as server:
        from flows.commands.dispatch import run_and_summarise

        run_and_summarise([config], server, day=day, force=force)


@commands.command()
def backfill(
    config: Config,
    first: Annotated[date, _date_option("--from", "The first date.")],
    last: Annotated[date | None, _date_option("--to", "The last date; default today.")] = None,
    direct: Direct = False,
    force: Force = False,
) -> None:
    """Run the schedule's past dates, oldest first."""
    with _server_unless(direct) as server:
        from flows.commands.dispatch import run_past_dates

        run_past_dates(config, first, last, server, force=force)


@commands.command()
def serve(configs: Annotated[list[Path], typer.Argument(metavar="CONFIG...", help="The settings files.")]) -> None:
    """Run the settings' schedules through Prefect, until stopped."""
    from flows.commands.dispatch import serve_schedules

    serve_schedules(configs)
