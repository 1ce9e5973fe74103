"""The commands that read stored versions and look after the store."""

from pathlib import Path
from typing import Annotated

import typer

from flows.commands.formats import ROWS_SHOWN, Format, FormatOption, print_frame, print_head
from flows.commands.options import Config, VersionOption, pairs
from flows.terminal.output import say
from pipeline.core.errors import DataCheckError, InputError, LifestudyError
from pipeline.core.wording import count, listing
from pipeline.settings.file import existing_study_folder
from pipeline.store.versions import list_versions, open_tables, open_version

commands = typer.Typer()


@commands.command()
def versions(config: Config, version: VersionOption = None, form: FormatOption = Format.TABLE) -> None:
    """List the stored versions."""
    print_frame(list_versions(_folder(config), version), form)


@commands.command()
def show(
    config: Config,
    table: Annotated[str | None, typer.Argument(help="The table. Without it, the tables are listed.")] = None,
    version: VersionOption = None,
    form: FormatOption = Format.TABLE,
) -> None:
    """Print a stored table."""
    import polars as pl

    tables = open_tables(_folder(config), version)
    contents = pl.DataFrame({"table": list(tables.rows), "rows": list(tables.rows.values())})
    print_frame(contents if table is None else tables.read(table), form)


@commands.command()
def query(
    config: Config,
    sql: Annotated[str, typer.Argument(help="One SELECT in DuckDB's SQL, with the tables as views.")],
    version: VersionOption = None,
    form: FormatOption = Format.TABLE,
) -> None:
    """Run SQL on the stored tables."""
    from pipeline.store.query import query_frame, query_head

    tables = open_tables(_folder(config), version)
    if form == Format.TABLE:
        print_head(*query_head(tables, sql, ROWS_SHOWN))
    else:
        print_frame(query_frame(tables, sql), form)


@commands.command()
def movement(config: Config, version: VersionOption = None, form: FormatOption = Format.TABLE) -> None:
    """Show how the gauntlet moved from the version before."""
    from pipeline.reserves.movement import gauntlet_movement, previous_gauntlet

    stored = open_version(_checked_folder(config), version)
    previous = previous_gauntlet(stored)
    if previous is None:
        raise InputError(f"No version before {stored.folder} has a gauntlet. Run another refresh first.")
    print_frame(gauntlet_movement(stored, previous), form)


@commands.command()
def export(
    config: Config,
    life_table: Annotated[str, typer.Argument(help="The life table's name.")],
    out: Annotated[Path, typer.Option(help="A new .csv or .xlsx file, or .xml for XTbML.")],
    where: Annotated[list[str] | None, typer.Option(metavar="COLUMN=VALUE", help="Keep only such cells.")] = None,
    select: Annotated[bool, typer.Option("--select", help="Select and ultimate rates, with durations across.")] = False,
    version: VersionOption = None,
) -> None:
    """Write a life table as CSV, Excel or XTbML, and print the settings that read it back."""
    from pipeline.life_tables.export import export_life_table
    from pipeline.life_tables.reading_back import reading_back

    stored = open_version(_checked_folder(config), version)
    exported = export_life_table(stored, life_table, pairs(where, "--where"), out, select=select)
    say(f"Wrote {count(len(exported.cells), 'table')} to {out}.")
    folder, factors = Path(config).resolve().parent, ["sex", *stored.manifest.settings["study"]["factors"]]
    path = out.resolve().relative_to(folder) if out.resolve().is_relative_to(folder) else out.resolve()
    say("\n".join(["", *reading_back(exported, path.as_posix(), factors)]))


@commands.command()
def report(
    config: Config,
    out: Annotated[Path, typer.Option(metavar="PATH", help="A new .html file, or .xlsx for a workbook.")],
    version: VersionOption = None,
) -> None:
    """Rebuild a version's report, as a page or an Excel workbook."""
    from pipeline.report.files import write_report

    manifest = write_report(_checked_folder(config), version, out).manifest
    say(f"Wrote {manifest.name}, version {manifest.version}, to {out}.")


@commands.command()
def verify(
    config: Config,
    version: Annotated[int | None, typer.Option("--version", help="A stored version; default all.")] = None,
) -> None:
    """Check the stored files against their manifests."""
    from pipeline.store.verification import verify_versions

    folder = _checked_folder(config)
    found = verify_versions(folder, version)
    for name, faults in found.items():
        say(f"{name}: {'FAILED' if faults else 'intact'}")
    if damaged := [f"  {name}: {fault}" for name, faults in found.items() for fault in faults]:
        remedy = "Restore the changed and missing files from a backup, and move the extra ones out."
        raise DataCheckError("\n".join([f"{folder} is not as it was written.", *damaged, remedy]))


@commands.command()
def clean(config: Config) -> None:
    """Remove the study's working files, which hold personal data. No version is touched."""
    from flows.runner import say_waiting
    from pipeline.run.step_cache import clear_step_cache
    from pipeline.store.work import clear_abandoned_work, sole_writer

    folder = _checked_folder(config)
    if folder.is_dir():
        with sole_writer(folder, say_waiting):
            if left := clear_step_cache(folder) + clear_abandoned_work(folder):
                raise LifestudyError(f"Could not remove {listing(left)}. Ask the owner to run `lifestudy clean`.")
    say(f"{folder} holds no step cache or abandoned work.")


def _folder(config: Path) -> Path:
    """Checking every setting would take longer than the command itself, so is done only to explain a missing folder."""
    return existing_study_folder(config) or _checked_folder(config)


def _checked_folder(config: Path) -> Path:
    from pipeline.settings.loading import find_study_folder

    return find_study_folder(config)
