"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from pipeline.core.errors import InputError

Config = Annotated[Path, typer.Argument(metavar="CONFIG", help="The settings file.")]
Direct = Annotated[bool, typer.Option("--direct", help="Run the same steps without Prefect.")]
VersionOption = Annotated[int | None, typer.Option("--version", help="A stored version; default the latest.")]


def pairs(texts: list[str] | None, option: str) -> dict[str, str]:
    """The values of a repeated NAME=VALUE option."""
    if any("=" not in text for text in texts or ()):
        raise InputError(f"{option} takes NAME=VALUE.")
    return {name.strip(): value for name, _, value in (text.partition("=") for text in texts or ())}
