"""The commands for looking after the store."""

from typing import Annotated

import typer

from flows.options import Config
from pipeline.core.errors import DataCheckError, LifestudyError

commands = typer.Typer()


@commands.command()
def verify(
    config: Config,
    version: Annotated[int | None, typer.Option("--version", help="A stored version; default all.")] = None,
) -> None:
    """Check the stored files against their manifests."""
    from flows.terminal import say
    from pipeline.settings.loading import find_study_folder
    from pipeline.store.verification import verify_versions

    folder = find_study_folder(config)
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
    from flows.terminal import say
    from pipeline.core.wording import listing
    from pipeline.run.step_cache import clear_step_cache
    from pipeline.settings.loading import find_study_folder
    from pipeline.store.work import clear_abandoned_work, sole_writer

    folder = find_study_folder(config)
    if folder.is_dir():
        with sole_writer(folder, say_waiting):
            if left := clear_step_cache(folder) + clear_abandoned_work(folder):
                raise LifestudyError(f"Could not remove {listing(left)}. Ask the owner to run `lifestudy clean`.")
    say(f"{folder} holds no kept or abandoned work.")
