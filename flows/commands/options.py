"""Arguments that several commands share."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from pipeline.core.errors import DataCheckError, InputError

Config = Annotated[Path, typer.Argument(metavar="CONFIG", help="The settings file.")]
Direct = Annotated[bool, typer.Option("--direct", help="Run the same steps without Prefect.")]
VersionOption = Annotated[int | None, typer.Option("--version", help="A stored version; default the latest.")]
Encoding = Annotated[str | None, typer.Option(help="The text encoding, unless it is UTF-8 or Windows-1252.")]
Sheet = Annotated[str | None, typer.Option(help="A workbook's sheet, if several could hold the data.")]
CellRange = Annotated[str | None, typer.Option("--range", help="The sheet's cells, such as B7:H900.")]
Member = Annotated[str | None, typer.Option(help="The file to read in a zip archive.")]
Delimiter = Annotated[str | None, typer.Option(help="The character between fields, if unusual.")]
SkipLines = Annotated[int | None, typer.Option(help="Lines at the top to pass over. Titles need none.")]


def pairs(texts: list[str] | None, option: str) -> dict[str, str]:
    """The values of a repeated NAME=VALUE option."""
    if any("=" not in text for text in texts or ()):
        raise InputError(f"{option} takes NAME=VALUE.")
    return {name.strip(): value for name, _, value in (text.partition("=") for text in texts or ())}


@contextmanager
def advice_as_flags(*settings: str) -> Iterator[None]:
    """For a command that has no settings file: word any fault's advice with the flags that stand for these settings."""
    try:
        yield
    except (InputError, DataCheckError) as error:
        raise type(error)(as_flags(str(error), settings)) from None


def as_flags(message: str, settings: Sequence[str]) -> str:
    """`encoding = "cp850"` becomes `--encoding cp850`."""
    message = re.sub(r'Name it under `columns`, as in \w+ = "My Column"', "Write it as its heading is written", message)
    message = message.replace("Choose under `columns`, as", "Choose one, as")
    for setting in settings:
        flag = "--" + setting.replace("_", "-")
        message = re.sub(rf'\b{setting} = (?:"([^"]*)"|(\d+))', rf"{flag} \1\2", message)
        message = re.sub(rf"\b{setting} = true|`{setting}`", flag, message)
        message = re.sub(rf"(?<![-\w']){setting}(?![\w'])", flag, message) if "_" in setting else message
    return message
