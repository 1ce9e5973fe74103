"""The commands for the report."""

from pathlib import Path
from typing import Annotated

import typer

from flows.options import Config, VersionOption

commands = typer.Typer()


@commands.command()
def report(
    config: Config,
    out: Annotated[Path, typer.Option(metavar="PATH", help="A new .html file, or .xlsx for a workbook.")],
    version: VersionOption = None,
) -> None:
    """Rebuild a version's report, as a page or an Excel workbook."""
    from flows.terminal import say
    from pipeline.report.files import write_report
    from pipeline.settings.loading import find_study_folder

    manifest = write_report(find_study_folder(config), version, out).manifest
    say(f"Wrote {manifest.name}, version {manifest.version}, to {out}.")
