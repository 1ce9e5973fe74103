"""A settings file as plain TOML, which can be read without building the settings' models."""

import os
import tomllib
from pathlib import Path
from typing import Any

from pipeline.core.errors import InputError

DEFAULT_STORE = "results"


def read_toml(file: Path) -> dict[str, Any]:
    """The file's content, unchecked."""
    try:
        return tomllib.loads(file.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{file}: cannot read the settings ({error.strerror}). Check the path.") from None
    except UnicodeDecodeError:
        raise InputError(f"{file}: the settings are not UTF-8 text. Save the file as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{file}: not valid TOML: {error}. Text needs quotes, and a Windows path single quotes."
        ) from None


def locate(file: Path, path: str) -> Path:
    """The place that a path in the settings file means."""
    return file.parent / os.path.expanduser(path)  # noqa: PTH111 (Path raises on an unknown ~name)


def existing_study_folder(file: Path) -> Path | None:
    """The folder that the file's `store` and `name` give, if there is one. No other setting is checked."""
    content = read_toml(file)
    folder = locate(file.absolute(), str(content.get("store", DEFAULT_STORE))) / str(content.get("name"))
    return folder if os.path.isdir(folder) else None  # noqa: PTH112 (Path raises on a name that is too long)
