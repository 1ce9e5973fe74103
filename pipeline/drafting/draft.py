"""The text of a draft settings file, and its writing."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from pipeline.core.errors import InputError
from pipeline.core.wording import count
from pipeline.drafting.cells.columns import find_cell_columns
from pipeline.drafting.cells.lines import cell_lines
from pipeline.drafting.cells.recognition import are_cells
from pipeline.drafting.fields import field_lines
from pipeline.drafting.files import DataFile, as_one, encoding_lines, find_files, read_files
from pipeline.drafting.history import history_lines, limit_lines
from pipeline.drafting.names import study_name
from pipeline.drafting.patterns import extracts_of
from pipeline.drafting.period import observed_period, period_lines, whole_period
from pipeline.drafting.quoting import quoted
from pipeline.drafting.systems import System, find_systems


def write_draft(
    extracts: Path | Sequence[Path], out: Path | None, options: Mapping[str, str | int], rows: str | None = None
) -> Path:
    """Write settings for some files or patterns to a new file, by default named after them, and return its path.

    `options` are settings needed to read the files, such as `encoding`. `rows` is `cells` or `policies`, for
    files that do not show which they hold.
    """
    paths = find_files([extracts] if isinstance(extracts, Path) else extracts)
    out = out or Path(f"{study_name(paths)}.toml")
    if os.path.lexists(out):
        raise InputError(f"{out} exists, and is never overwritten. Name a new file with --out.")
    try:
        text = _draft(read_files(paths, options), out, options, rows).encode()
        with out.open("xb") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"{out}: cannot write a new file there ({error.strerror}). Name another with --out.") from None
    return out


def _draft(files: list[DataFile], out: Path, options: Mapping[str, str | int], rows: str | None) -> str:
    settings = [f"{key} = {quoted(value) if isinstance(value, str) else value}" for key, value in options.items()]
    as_cells = [find_cell_columns(file, str(options.get("sheet", ""))) for file in files]
    is_grouped = rows == "cells" if rows else are_cells(as_cells)
    read = count(sum(file.rows for file in files), "row") + (f" in {len(files):,} files" if len(files) > 1 else "")
    lines = [
        f"# Drafted from {read}. Confirm every line, then run `lifestudy check`.",
        f"name = {quoted(study_name([file.path for file in files]))}",
        "",
        *(cell_lines(as_cells, out, settings) if is_grouped else _extract_lines(files, out, settings)),
    ]
    return "\n".join(lines)


def _extract_lines(files: list[DataFile], out: Path, settings: list[str]) -> list[str]:
    systems = find_systems(files)
    periods = [observed_period(system) for system in systems]
    study = whole_period(periods)
    has_dates = any(system.is_history for system in systems) or any("entry_date" in file.guesses for file in files)
    lines = period_lines(study) if has_dates else []
    for system, name, period in zip(systems, _system_names(systems), periods, strict=True):
        for extract in extracts_of(system, out):
            file = as_one([member.file for member in extract.members])
            lines += [
                "[[extracts]]",
                f"path = {quoted(extract.path)}",
                *settings,
                *encoding_lines([member.file for member in extract.members]),
                *(history_lines(extract, system, name) if system.is_history else _unlinked_lines(file, files)),
                *limit_lines(system, period, study),
                *field_lines(file, extract.members[0].kind),
            ]
    return lines


def _system_names(systems: list[System]) -> list[str]:
    names = [study_name([member.file.path for member in system.members]) for system in systems]
    return [name if names.count(name) == 1 else f"{name} {number}" for number, name in enumerate(names, 1)]


def _unlinked_lines(file: DataFile, files: list[DataFile]) -> list[str]:
    if len(files) == 1:
        return []
    if "policy_id" in file.guesses:
        return ["# No other file seems to hold these policies, so this is a book of its own. Confirm that."]
    return [
        "# No policy id was found. If other files hold the same policies, they would count twice: then map policy_id,",
        "# and give the files one system and each its as_at.",
    ]
