"""The commands that run studies, now or on a schedule."""

from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Annotated, Any

import typer

from flows.options import Config, Direct
from flows.statuses import status_4_once_stored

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


@commands.command()
def run(config: Config, direct: Direct = False, day: RunDate = None, force: Force = False) -> None:
    """Run the annual study, or the reserve refresh if there are no extracts."""
    from flows.running import run_and_summarise

    with status_4_once_stored():
        run_and_summarise([config], direct=direct, day=day, force=force)


@commands.command()
def backfill(
    config: Config,
    first: Annotated[date, _date_option("--from", "The first date.")],
    last: Annotated[date | None, _date_option("--to", "The last date; default today.")] = None,
    direct: Direct = False,
    force: Force = False,
) -> None:
    """Run the schedule's past dates, oldest first."""
    from flows.running import run_past_dates

    with status_4_once_stored():
        run_past_dates(config, first, last, direct=direct, force=force)


@commands.command()
def serve(configs: Annotated[list[Path], typer.Argument(metavar="CONFIG...", help="The settings files.")]) -> None:
    """Run the settings' schedules through Prefect, until stopped."""
    from flows.running import serve_schedules

    serve_schedules(configs)
