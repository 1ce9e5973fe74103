"""The text of a draft settings file, and its writing."""

import os
import re
from pathlib import Path

from pipeline.drafting.codes import sex_lines, status_lines
from pipeline.drafting.columns import Column, describe_columns
from pipeline.drafting.dates import DateReading
from pipeline.drafting.guesses import Guess, guess_fields, personal_columns
from pipeline.drafting.period import period_lines
from pipeline.drafting.quoting import quoted
from pipeline.drafting.vocabulary import USUAL_HEADERS
from pipeline.errors import InputError
from pipeline.extracts.files import read_file
from pipeline.settings.loading import make_section
from pipeline.settings.sources import DATE_FIELDS, EXTRACT_FIELDS, Source
from pipeline.wording import count

_BY_DATES = (("birth_date", "issue_age"), ("entry_date",), ("exit_date", "death_date"), ("status", "death_date"))
_BY_AGES = (("exit_age", "duration"), ("status",))


def study_name(extract: Path) -> str:
    """The file's name, without its endings or anything that cannot name a folder."""
    return re.sub(r"[^\w-]+", "_", extract.name.partition(".")[0])[:100].strip("_-") or "study"


def write_draft(extract: Path, out: Path, options: dict[str, str]) -> None:
    """Write settings for the extract to a new file. `options` are settings needed to read it, such as `encoding`."""
    if os.path.lexists(out):
        raise InputError(f"{out} exists, and is never overwritten. Name a new file with --out.")
    try:
        text = _draft(extract, out, options).encode()
        with out.open("xb") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"{out}: cannot write a new file there ({error.strerror}). Name another with --out.") from None


def _draft(extract: Path, out: Path, options: dict[str, str]) -> str:
    source = make_section(Source, path=str(extract), **options)
    table = read_file(source, Path, {*EXTRACT_FIELDS, *USUAL_HEADERS}).table
    columns = describe_columns(table, source)
    guesses, personal = guess_fields(columns), personal_columns(columns)
    reading = DateReading([guess.column for field, guess in guesses.items() if field in DATE_FIELDS])
    lines = [
        f"# Drafted from {count(table.rows.len(), 'row')}. Confirm every line, then run `lifestudy check`.",
        f"name = {quoted(study_name(extract))}",
        "",
        *period_lines(guesses, reading),
        "[[extracts]]",
        f"path = {quoted(_path_from(out, extract))}",
        *(f"{key} = {quoted(value)}" for key, value in options.items()),
        *reading.lines(),
        *_marker_lines(guesses),
        *_age_unit_lines(guesses),
        "",
        *_column_lines(guesses, columns),
        *(status_lines(guesses["status"].column, personal) if "status" in guesses else []),
        *(sex_lines(guesses["sex"].column, personal) if "sex" in guesses else []),
    ]
    return "\n".join(lines)


def _path_from(out: Path, extract: Path) -> str:
    """Relative where the extract is beside or below the settings, so that the two can move together."""
    folder, place = out.parent.resolve(), extract.parent.resolve() / extract.name
    path = (place.relative_to(folder) if place.is_relative_to(folder) else place).as_posix()
    return f"./{path}" if path.startswith("~") else path


def _marker_lines(guesses: dict[str, Guess]) -> list[str]:
    markers = [
        f"{field} = [{', '.join(map(quoted, guess.column.placeholders))}]"
        for field, guess in guesses.items()
        if field in DATE_FIELDS and guess.column.placeholders
    ]
    advice = '# Some dates are placeholders. Confirm that they mean "none", and not "unknown":'
    return [advice, f"# none_markers = {{ {', '.join(markers)} }}"] if markers else []


def _age_unit_lines(guesses: dict[str, Guess]) -> list[str]:
    if "entry_age" in guesses and guesses["entry_age"].column.mostly(r"^([2-9]\d\d|\d{4})([.,]|$)"):
        return ['age_unit = "months"  # the ages are too large to be years']
    if "entry_age" in guesses and "duration" in guesses:
        return ["# Ages and durations are both taken to be in years."]
    return []


def _column_lines(guesses: dict[str, Guess], columns: list[Column]) -> list[str]:
    lines = ["[extracts.columns]"]
    used = [guess.column for guess in guesses.values()]
    for field, guess in guesses.items():
        notes = [guess.doubt] if guess.doubt else []
        notes += [f"or {quoted(rival.header)}" for rival in guess.rivals if rival not in used]
        lines.append(f"{field} = {quoted(guess.column.header)}" + (f"  # {'; '.join(notes)}" if notes else ""))
    for choices in _BY_AGES if "entry_age" in guesses else _BY_DATES:
        if guesses.keys().isdisjoint(choices):
            lines.append(f'# {choices[0]} = ""  # not found; a study needs {" or ".join(choices)}')
    if unused := [column for column in columns if column not in used]:
        lines.append("# Columns not used. To keep one as a risk factor, list it in `factors` under [study].")
        lines += [f"#   {quoted(column.header)}" for column in unused]
    return [*lines, ""]
