"""The draft's lines for files of cells."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from pipeline.core.wording import listing
from pipeline.drafting.cells.columns import Candidate, CellColumns, as_numbers
from pipeline.drafting.codes import sex_lines
from pipeline.drafting.columns import Column
from pipeline.drafting.files import encoding_lines
from pipeline.drafting.guesses import personal_columns
from pipeline.drafting.patterns import path_from
from pipeline.drafting.quoting import quoted
from pipeline.extracts.parsing.age_ranges import age_range
from pipeline.settings.base import fold_header
from pipeline.settings.column_names import check_factor_names
from pipeline.settings.experience import CELL_FIELDS

_TOTAL = r"(?i)^((grand |sub-?)?totals?|all( \w+)?|both( sexes)?|persons|combined|overall|t)$"
_SEX_IN_NAME = {"F": "(?<![a-z])(females?|women)(?![a-z])", "M": "(?<![a-z])(males?|men)(?![a-z])"}
_MOST_VALUES = 200


def cell_lines(files: Sequence[CellColumns], out: Path, options: Sequence[str]) -> list[str]:
    """All that follows the study's name. `options` are lines that every file needs."""
    lines = _study_lines(files)
    for columns in files:
        for kind in ("deaths", "exposure") if columns.measure else (None,):
            lines += ["[[experience]]", f"path = {quoted(path_from(out, columns.file.path))}", *options]
            lines += [*encoding_lines([columns.file]), *_file_lines(columns, kind, files)]
    by_sex = " * sex" * all(columns.has("sex") for columns in files)
    model = ["[[models]]", 'name = "gompertz"', 'laws = ["gompertz"]', f'formula = "Age{by_sex}"']
    return [
        *lines,
        "# To fit a law, choose ages at which it could hold, and add:",
        *(f"# {line}" for line in model),
        "",
    ]


def _study_lines(files: Sequence[CellColumns]) -> list[str]:
    lines = [
        "[study]",
        "# Each row is a cell of many lives. All its ages and years are studied, unless you set limits:",
    ]
    years = [year for columns in files for year in _years(columns)]
    if years:
        lines += [f"# start = {min(years)}-01-01", f"# end = {max(years)}-12-31"]
    lines += ["# min_age = 60", "# max_age = 100  # the first age left out"]
    bands = list(dict.fromkeys(name for columns in files for name in _bands(columns)))
    first, *others = ([column.header for column in _unused(columns) if _could_be_factor(column)] for columns in files)
    factors = [name for name in first if all(name in names for names in others)]
    if bands:
        lines.append(f"factors = [{', '.join(map(quoted, bands))}]  # add any of the columns not used")
    elif factors:
        lines += [
            "# Rows are added up over any column that is not a factor.",
            f"# factors = [{', '.join(map(quoted, factors))}]",
        ]
    return [*lines, ""]


def _years(columns: CellColumns) -> list[int]:
    texts = [column.header for each in columns.chosen if "year" in each.across for column in each.columns]
    texts += [year for column in columns.keys.get("year", [])[:1] for year in column.values.unique()]
    return [int(found[0]) for text in texts if (found := re.search(r"[12]\d{3}", text))]


def _bands(columns: CellColumns) -> dict[str, Column]:
    """A run would take a column named `duration` for that key, unless it is given to a factor."""
    named = {fold_header(column.header): column for column in _unused(columns) if column.values.len()}
    return {
        f"{key}_group": named[key]
        for key in ("year", "duration", "issue_age")
        if key in named and key not in columns.keys
    }


def _unused(columns: CellColumns) -> list[Column]:
    used = columns.used
    return [column for column in columns.file.columns if column not in used]


def _could_be_factor(column: Column) -> bool:
    try:
        check_factor_names([column.header], "factors")
    except ValueError:
        return False
    is_text = column.holds_codes and not column.holds_numbers and column.values.n_unique() > 1
    return is_text and fold_header(column.header) not in CELL_FIELDS and not personal_columns([column])


def _file_lines(columns: CellColumns, kind: str | None, files: Sequence[CellColumns]) -> list[str]:
    """`kind` is the one figure to read, where rows of deaths and of exposure share a column."""
    figures = {kind: [columns.unnamed]} if kind and columns.unnamed else columns.figures
    lines = []
    if "exposure" in figures or not (kind or figures) or _lacks("exposure", files):
        lines += [
            "# Say which exposure this is: it cannot be told from the file. Central exposure is the years lived, or a",
            "# mid-year population. Initial exposure also counts each death to the end of its year.",
            '# exposure = "central"',
            '# exposure = "initial"',
        ]
    lines += [*_age_lines(columns), *_constant_lines(columns)]
    if kind and columns.measure:
        lines.append(f"where.{quoted(columns.measure[0].header)} = {quoted(columns.measure[1][kind])}")
    lines += _total_lines(columns)
    if any(column.values.len() < column.text.len() for found in figures.values() for column in found[0].columns):
        lines += ["# Some figures are blank. If a blank means 0, and not unknown:", "# blanks_are_zero = true"]
    lines += ["", "[experience.columns]", *_column_lines(columns, figures, files), ""]
    lines += _expected_lines(columns)
    if "sex" in columns.keys and columns.keys["sex"][0].values.len():
        lines += sex_lines(columns.keys["sex"][0], personal_columns(columns.file.columns), "experience")
    return lines


def _lacks(kind: str, files: Sequence[CellColumns]) -> bool:
    return not any(each.unnamed or each.figures.keys() & {kind, f"central_{kind}", f"initial_{kind}"} for each in files)


def _column_lines(columns: CellColumns, figures: dict[str, list[Candidate]], files: Sequence[CellColumns]) -> list[str]:
    def line(field: str, headers: list[str], caveat: str = "") -> str:
        notes = [*filter(None, [caveat]), *(f"or {quoted(header)}" for header in headers[1:])]
        return f"{field} = {quoted(headers[0])}" + (f"  # {'; '.join(notes)}" if notes else "")

    lines = [line(key, [column.header for column in found]) for key, found in columns.keys.items()]
    lines += [line(name, [column.header], "ranges, so a factor") for name, column in _bands(columns).items()]
    if not columns.has_ages:
        lines.append('# age = ""  # not found; a study needs age, or issue_age and duration')
    for key in sorted({key for each in columns.chosen for key in each.across}):
        lines.append(f"# Columns lie side by side, and {{{key}}} stands for the {key} in each heading.")
    lines += [line(field, [each.header for each in found], found[0].caveat) for field, found in sorted(figures.items())]
    if columns.unnamed and not figures:
        lines.append("# The file does not say what its figures are. Choose one; rates belong under [[expected]]:")
        lines += [f"# {line(field, [columns.unnamed.header])}" for field in ("deaths", "exposure")]
    for kind in (kind for kind in ("deaths", "exposure") if _lacks(kind, files)):
        lines.append(f'# {kind} = ""  # not found; name its column, or add its file or sheet as another [[experience]]')
    if unused := [column for column in _unused(columns) if column not in _bands(columns).values()]:
        lines.append("# Columns not used. To keep one as a risk factor, list it in `factors` under [study].")
        lines += [f"#   {quoted(column.header)}" for column in unused]
    return lines


def _age_lines(columns: CellColumns) -> list[str]:
    lines = []
    if "duration" in columns.keys and (as_numbers(columns.keys["duration"][0].values) == 0).any():
        lines.append("first_duration = 0  # some durations are 0")
    elif any(
        re.search(r"(?<!\d)0(?!\d)", c.header) for e in columns.chosen if "duration" in e.across for c in e.columns
    ):
        lines.append("first_duration = 0  # a heading has the duration 0")
    labels = [column.header for each in columns.chosen[:1] if "age" in each.across for column in each.columns]
    labels = [re.sub(r"^\D*?(?=[\d<])|(?<=[\d+])[^\d+]*$", "", label) for label in labels]
    labels += [label for column in columns.keys.get("age", [])[:1] for label in column.values.unique()]
    ages = sorted({found[0] for found in map(age_range, labels) if found and found[0] == found[1]})
    steps = [later - age for age, later in pairwise(ages)]
    is_exact = "age_width" in columns.keys or (
        "initial_exposure" in columns.figures and "central_exposure" in columns.figures
    )
    if (
        2 * sum(step > 1 for step in steps) > len(steps)
        and not is_exact
        and not (columns.has("issue_age") and columns.has("duration"))
    ):
        width = steps[0] if len(set(steps)) == 1 else '"to_next"'
        lines += [
            f"# The ages rise in steps ({listing(ages[:3])}). Choose whether each starts a band, or is a single age:",
            f"# age_width = {width}",
            "# age_width = 1",
            f"# open_age = {ages[-1]}  # if the last stands for all older ages too",
        ]
    for column in _unused(columns):
        if {"anb", "alb"} <= set(column.sample.str.to_lowercase()):
            lines += [
                f"# {quoted(column.header)} mixes ages nearest and last birthday, which differ by half a year. The",
                "# file's expected deaths may allow for that, but a table or a law does not. To study one basis alone:",
                f'# where.{quoted(column.header)} = "ALB"',
            ]
    return lines


def _constant_lines(columns: CellColumns) -> list[str]:
    """What the file's name says, and no column does."""
    file, lines = columns.file, []
    sexes = [sex for sex, pattern in _SEX_IN_NAME.items() if re.search(pattern, file.path.name.lower())]
    if len(sexes) == 1 and not columns.has("sex"):
        lines.append(f'constants.sex = "{sexes[0]}"  # guessed from the file\'s name')
    if file.name and file.name.is_year and not columns.has("year"):
        lines.append(f"# constants.year = {file.name.day.year}  # if the year in its name is the one year observed")
    return lines


def _total_lines(columns: CellColumns) -> list[str]:
    """Rows for all levels together would count twice. They are left out where the figures prove what they are."""
    lines: list[str] = []
    figures = [column for each in columns.chosen for column in each.columns]
    for column in (column for column in columns.file.columns if figures and column not in figures):
        distinct = column.text.drop_nulls().unique().sort()
        is_total = distinct.str.contains(_TOTAL) if distinct.len() <= _MOST_VALUES else None
        if is_total is None or not is_total.any() or is_total.all() or personal_columns([column]):
            continue
        totals, others = distinct.filter(is_total), distinct.filter(~is_total)
        numbers, in_total = as_numbers(figures[0].text), column.text.is_in(totals.implode()).fill_null(False)
        is_sum = math.isclose(numbers.filter(in_total).sum(), numbers.filter(~in_total).sum(), rel_tol=0.01)
        setting = f"where.{quoted(column.header)} = [{', '.join(map(quoted, others))}]"
        if is_sum:
            lines += [f"# The rows for {quoted(totals[0])} add up the others, so they are left out.", setting]
        elif totals[0].lower() != "t":
            lines += [
                f"# If the rows for {quoted(totals[0])} include the others, they would count twice. Then:",
                f"# {setting}",
            ]
    return lines


def _expected_lines(columns: CellColumns) -> list[str]:
    bases: dict[str, dict[str, str]] = defaultdict(dict)
    for each in columns.expected:
        if each.figure and each.numbers.len():
            bases[each.figure.rest or "expected"].setdefault(f"deaths{each.figure.weight}", each.header)
    lines = [
        f"{quoted(name)} = {{ {', '.join(f'{key} = {quoted(header)}' for key, header in sorted(headers.items()))} }}"
        for name, headers in bases.items()
        if "deaths" in headers
    ]
    return ["[experience.expected]", "# The file's own expected deaths, by the name of each basis.", *lines, ""] * bool(
        lines
    )
