"""The draft's lines on how a file's columns are read as fields."""

from pipeline.drafting.codes import sex_lines, status_lines
from pipeline.drafting.columns import Column
from pipeline.drafting.files import DataFile
from pipeline.drafting.guesses import Guess, personal_columns
from pipeline.drafting.quoting import quoted
from pipeline.settings.sources import DATE_FIELDS

_BY_DATES = (("birth_date", "issue_age"), ("entry_date",), ("exit_date", "death_date"), ("status", "death_date"))
_BY_AGES = (("exit_age", "duration"), ("status",))
_BY_KIND: dict[str | None, tuple[tuple[str, ...], ...]] = {
    "in_force": (("policy_id",), ("birth_date", "issue_age")),
    "exits": (("policy_id",), ("exit_date", "death_date"), ("status", "death_date")),
}


def field_lines(file: DataFile, kind: str | None) -> list[str]:
    """The end of an extract's own settings, then its columns and codes."""
    guesses, personal = file.guesses, personal_columns(file.columns)
    return [
        *file.reading.lines(),
        *_marker_lines(guesses),
        *_age_unit_lines(guesses),
        "",
        *_column_lines(guesses, file.columns, kind),
        *(status_lines(guesses["status"].column, personal) if "status" in guesses else []),
        *(sex_lines(guesses["sex"].column, personal) if "sex" in guesses else []),
    ]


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


def _column_lines(guesses: dict[str, Guess], columns: list[Column], kind: str | None) -> list[str]:
    lines = ["[extracts.columns]"]
    used = [column for guess in guesses.values() for column in (guess.column, guess.suffix)]
    for field, guess in guesses.items():
        notes = [guess.caveat] if guess.caveat else []
        notes += [f"or {quoted(rival.header)}" for rival in guess.rivals if rival not in used]
        value = quoted(guess.column.header)
        value = f"[{value}, {quoted(guess.suffix.header)}]" if guess.suffix else value
        lines.append(f"{field} = {value}" + (f"  # {'; '.join(notes)}" if notes else ""))
    for choices in _BY_KIND.get(kind, _BY_AGES if "entry_age" in guesses else _BY_DATES):
        if guesses.keys().isdisjoint(choices):
            lines.append(f'# {choices[0]} = ""  # not found; a study needs {" or ".join(choices)}')
    if unused := [column for column in columns if column not in used]:
        advice = "To keep one as a risk factor, list it in `factors` under [study]."
        lines.append(f"# Columns not used. {'Amounts and factors come from the lists.' if kind == 'exits' else advice}")
        lines += [f"#   {quoted(column.header)}" for column in unused]
    return [*lines, ""]
