"""A folder of simulated files, with the settings that study them."""

from collections.abc import Iterable
from pathlib import Path

import polars as pl

from pipeline.core.errors import InputError
from pipeline.simulation.book import write_extract

Files = Iterable[tuple[str, pl.DataFrame]]
"""Each file's name and rows. They are made one at a time, so that a long history fits in memory."""


def write_folder(folder: Path, files: Files, settings: str) -> Path:
    """Write to a new or empty folder, and return the settings file."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # A file left from another book could match the settings' pattern.
        if any(folder.iterdir()):
            raise InputError(f"{folder} is not empty, and nothing is overwritten. Choose a new folder.")
        for name, rows in files:
            write_extract(rows, folder / name)
        (folder / "study.toml").write_text(settings, encoding="utf-8")
    except OSError as error:
        raise InputError(f"{folder}: cannot write there ({error.strerror}). Choose another folder.") from None
    return folder / "study.toml"
