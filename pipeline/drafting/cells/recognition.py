"""Whether a file's rows are cells or policies. Drafting either as the other would lose deaths, so doubt is refused."""

from collections.abc import Sequence

from pipeline.core.errors import InputError
from pipeline.core.wording import listing
from pipeline.drafting.cells.columns import Candidate, CellColumns
from pipeline.drafting.columns import MOST_CODES
from pipeline.drafting.guesses import BY_VALUES
from pipeline.settings.sources import DATE_FIELDS, ID_FIELDS

_LONGEST_LIFE = 120
_MOST_STATUSES = 4
_OF_A_PERSON = (*ID_FIELDS, *DATE_FIELDS, "forename", "surname", "exit_age")


def are_cells(files: Sequence[CellColumns]) -> bool:
    """Whether all hold cells. A study cannot have some of each."""
    cells = [columns.file.path for columns in files if _holds_cells(columns)]
    if 0 < len(cells) < len(files):
        others = [columns.file.path for columns in files if columns.file.path not in cells]
        raise InputError(
            f"Rows seem to be cells of deaths and exposure in {listing(map(str, cells))}, but policies in "
            f"{listing(map(str, others))}, and a study takes one kind. Draft them apart; or, if all are of one kind, "
            "add --rows cells or --rows policies."
        )
    return bool(cells)


def _holds_cells(columns: CellColumns) -> bool:
    deaths, exposure = columns.of_kind("deaths"), columns.of_kind("exposure")
    has_counts = bool(deaths) and _counts_deaths(deaths[0])
    is_plural = bool(deaths and deaths[0].figure and deaths[0].figure.is_count and not deaths[0].figure.weight)
    personal, status = _personal_headers(columns, has_counts), columns.file.guesses.get("status")
    if personal and has_counts and (exposure or is_plural):
        raise _doubt(columns, f"'{deaths[0].header}' counts deaths, but '{personal[0]}' is of one policy")
    if deaths and exposure:
        if personal or has_counts:
            return has_counts
        if status and status.column not in columns.used and "deaths" not in columns.figures:
            return False
        longest = exposure[0].numbers.to_numpy().max(initial=0)
        # Rows of a year or less give the same study either way.
        if not 1 < longest <= _LONGEST_LIFE or is_plural:
            return True
        raise _doubt(columns, "it has deaths and exposure, but no row has more than one life could")
    if personal or (status and status.column not in columns.used and not has_counts):
        return False
    if is_plural and not has_counts and "duration" in columns.file.guesses:
        raise _doubt(columns, f"'{deaths[0].header}' is never above 1")
    if deaths:
        return (is_plural and has_counts) or (columns.has_ages and (is_plural or has_counts))
    # Under two lines of headings, those of the sexes may be all that is read.
    has_sexes = {"male", "female"} <= {column.key.removesuffix("s") for column in columns.file.columns}
    return columns.has_ages and bool(exposure or columns.unnamed or has_sexes)


def _counts_deaths(deaths: Candidate) -> bool:
    """Whether they are more than a flag, or the codes of a few statuses."""
    numbers, figure = deaths.numbers.unique(), deaths.figure
    if (figure and figure.weight) or numbers.is_in([0.0, 1.0]).all():
        return False
    return bool(figure and figure.is_count) or numbers.len() > _MOST_STATUSES or not (numbers % 1 == 0).all()


def _personal_headers(columns: CellColumns, has_counts: bool) -> list[str]:
    """The columns that only a policy would have. A column that numbers the rows, or dates the file, is none."""
    found = []
    for field, guess in columns.file.guesses.items():
        column = guess.column
        if field not in _OF_A_PERSON or column in columns.used or column.values.is_empty():
            continue
        is_constant = guess.caveat == BY_VALUES and column.sample.n_unique() < min(MOST_CODES, column.sample.len() / 2)
        is_of_bands = field == "exit_age" and "age" in columns.keys and has_counts
        numbers_cells = column.key in ("id", "ref") and has_counts
        if not (is_constant or is_of_bands or numbers_cells):
            found.append(column.header)
    return found


def _doubt(columns: CellColumns, reason: str) -> InputError:
    return InputError(
        f"{columns.file.path}: a row could be one policy or a cell of many, as {reason}. Add --rows cells if the "
        "figures of its rows are to be added up, or --rows policies if each row is one policy."
    )
