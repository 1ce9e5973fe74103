"""The likely columns of a file, supposing that its rows are cells."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field

import polars as pl

from pipeline.drafting.columns import Column
from pipeline.drafting.files import DataFile
from pipeline.drafting.vocabulary import CELL_KEYS, OTHER_SUBJECTS
from pipeline.extracts.figures import Figure, figure_of
from pipeline.extracts.parsing.age_ranges import age_range
from pipeline.settings.base import fold_header
from pipeline.settings.experience import FIGURE_FIELDS

_SEX = re.compile(
    r"(?<![A-Za-z])(?i:(fe)?males?|(wo)?men|[mf])(?![A-Za-z])|(?<=[a-z])(Females?|Males?|[MF])(?![a-z])"
    r"|^(Females?|Males?)(?=[A-Z])"
)
_YEAR = re.compile(r"(?<!\d)(1[789]|2[01])\d\d(\.0$)?(?!\d)")
_SMALL_NUMBER = re.compile(r"(<|(?i:under) )?(?<!\d)\d{1,3}(?!\d)( ?[-–] ?\d{1,3}| ?\+)?")
_SHAPES = {"year": r"^\d{4}([.,]0+)?$", "duration": r"^\d{1,3}([.,]0+)? ?\+?$", "issue_age": r"^\d{1,3}([.,]0+)?$"}
_SYMBOLS = {"d": "deaths", "dx": "deaths", "e": "exposure", "ex": "exposure", "ecx": "exposure", "exc": "exposure"}
_FIGURE = r"^[-+$£€¥ ]*(\d[\d.,' \u00a0\u202f]*|[.,]\d+)([eE][-+]?\d+)?[$£€¥]?$"


@dataclass(frozen=True)
class Candidate:
    """One column of figures, or several that lie side by side."""

    header: str
    """With `{sex}` or the like, if there are several."""
    columns: list[Column]
    figure: Figure | None
    caveat: str = ""

    @property
    def across(self) -> frozenset[str]:
        return frozenset(re.findall(r"\{(\w+)\}", self.header) if len(self.columns) > 1 else ())

    @property
    def numbers(self) -> pl.Series:
        """Near enough to judge their size."""
        return pl.concat(as_numbers(column.values) for column in self.columns).drop_nulls()


@dataclass(frozen=True)
class CellColumns:
    """What a file would give as cells."""

    file: DataFile
    keys: dict[str, list[Column]]
    """The columns that could give each key, the likeliest first."""
    figures: dict[str, list[Candidate]]
    """The same for the fields of deaths and exposure."""
    expected: list[Candidate] = field(default_factory=list)
    unnamed: Candidate | None = None
    """Figures that could be deaths or exposure."""
    measure: tuple[Column, dict[str, str]] | None = None
    """Where rows of deaths and of exposure share the `unnamed` column: which column says so, and its code for each."""

    @property
    def chosen(self) -> list[Candidate]:
        return [*(found[0] for found in self.figures.values()), *self.expected, *filter(None, [self.unnamed])]

    @property
    def used(self) -> list[Column]:
        measure = [self.measure[0]] if self.measure else []
        return [
            *(found[0] for found in self.keys.values()),
            *(c for each in self.chosen for c in each.columns),
            *measure,
        ]

    def has(self, key: str) -> bool:
        return key in self.keys or any(key in each.across for each in self.chosen)

    @property
    def has_ages(self) -> bool:
        return self.has("age") or (self.has("issue_age") and self.has("duration"))

    def of_kind(self, kind: str) -> list[Candidate]:
        """Those chosen for deaths or for exposure, the count first."""
        return [self.figures[name][0] for name in FIGURE_FIELDS if name in self.figures and kind in name]


def as_numbers(text: pl.Series) -> pl.Series:
    """With a comma before three digits taken to separate thousands."""
    plain = text.str.replace_all(r"[$£€¥' \u00a0\u202f]", "").str.replace_all(r",(\d{3})\b", "$1")
    return plain.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False).alias("number")


def find_cell_columns(file: DataFile, sheet: str = "") -> CellColumns:
    """Where headings give only sexes or years, the name of the sheet or file may say what lies under them."""
    uses = Counter(fold_header(column.header) for column in file.columns)
    usable = [column for column in file.columns if column.header and uses[fold_header(column.header)] == 1]
    keys = {key: found for key in CELL_KEYS if (found := _key_columns(key, usable, file))}
    taken = [found[0] for found in keys.values()]
    numeric = [c for c in usable if c not in taken and (c.values.is_empty() or c.mostly(_FIGURE))]
    candidates = _side_by_side(numeric, keys)
    # In a life table, dx and ex are not experience.
    symbols = {} if {"lx", "tx"} & {column.key for column in file.columns} else _SYMBOLS
    candidates = [Candidate(each.header, each.columns, _figure(each, symbols)) for each in candidates]
    if across := next((each.across for each in candidates if each.across and each.figure), None):
        candidates = [each for each in candidates if each.across == across]
    figures: dict[str, list[Candidate]] = defaultdict(list)
    for each in sorted(candidates, key=lambda each: bool(each.figure and each.figure.rest)):
        if (name := fold_header(each.header)) in FIGURE_FIELDS:
            figures[name].insert(0, each)
        elif each.figure and each.figure.kind != "expected" and each.numbers.len():
            caveat = "guessed from part of its name" * bool(each.figure.rest)
            figures[each.figure.kind + each.figure.weight].append(
                Candidate(each.header, each.columns, each.figure, caveat)
            )
    for weight in ("", "_amount", "_amount_squared"):
        if {f"central_exposure{weight}", f"initial_exposure{weight}"} & figures.keys():
            figures.pop(f"exposure{weight}", None)
    expected = [each for each in candidates if each.figure and each.figure.kind == "expected"]
    if figures:
        return CellColumns(file, keys, dict(figures), expected)
    return _without_named_figures(file, keys, candidates, sheet)


def _without_named_figures(
    file: DataFile, keys: dict[str, list[Column]], candidates: list[Candidate], sheet: str
) -> CellColumns:
    bare = [each for each in candidates if each.across and not re.sub(r"\{\w+\}|[\W_]|^[XxYy]", "", each.header)]
    values = [each for each in candidates if re.fullmatch("(obs)?value|count|number|n|total", each.columns[0].key)]
    unnamed = next(iter(bare or values), None)
    if unnamed is None:
        return CellColumns(file, keys, {})
    for column in (column for column in file.columns if column.holds_codes and not column.holds_numbers):
        found = {code: figure_of(code) for code in column.values.unique().sort()}
        codes = {each.kind: code for code, each in found.items() if each and not each.weight and not each.rest}
        if codes.keys() >= {"deaths", "exposure"}:
            return CellColumns(file, keys, {}, [], unnamed, (column, codes))
    for name, place in ((sheet, "sheet"), (file.path.name, "file")):
        kinds = {
            kind for kind, word in (("deaths", "death"), ("exposure", "expos|populat")) if re.search(word, name.lower())
        }
        if len(kinds) == 1 and not re.search("rate|[mq]x", name.lower()):
            figure = Figure(kind := kinds.pop(), is_count=True)
            named = Candidate(unnamed.header, unnamed.columns, figure, f"guessed from the {place}'s name")
            return CellColumns(file, keys, {kind: [named]})
    return CellColumns(file, keys, {}, [], unnamed if bare else None)


def _figure(candidate: Candidate, symbols: dict[str, str]) -> Figure | None:
    words = re.sub(r"\{\w+\}", " ", candidate.header)
    kind = symbols.get(re.sub(r"[\W_]", "", words).casefold())
    return Figure(kind) if kind else figure_of(words)


def _key_columns(key: str, columns: list[Column], file: DataFile) -> list[Column]:
    found = [c for pattern in CELL_KEYS[key] for c in columns if re.fullmatch(pattern, c.key) and _fits(key, c)]
    if (
        key == "sex"
        and not found
        and key in file.guesses
        and not re.search(OTHER_SUBJECTS, file.guesses[key].column.key)
    ):
        return [file.guesses[key].column]
    return list(dict.fromkeys(found))


def _fits(key: str, column: Column) -> bool:
    if key == "sex":
        return column.holds_codes
    if key == "age":
        return 2 * sum(bool(age_range(label)) for label in column.sample) > column.sample.len()
    # A column of bands, such as 1-5, may have single values too.
    has_bands = column.sample.str.contains(r"\d ?(-|–|to) ?\d").any()
    return column.mostly(_SHAPES[key]) and not has_bands


def _side_by_side(columns: list[Column], keys: dict[str, list[Column]]) -> list[Candidate]:
    """Columns whose headings differ only in a sex, year, age or duration are one candidate. So is each other."""
    number = "duration" if keys.keys() & {"age", "issue_age"} else "age"
    groups: dict[str, list[Column]] = defaultdict(list)
    for column in columns:
        header = column.header
        for key, pattern in (("sex", _SEX), ("year", _YEAR), (number, _SMALL_NUMBER)):
            if key not in keys and _varies(pattern, column, columns):
                header = pattern.sub(f"{{{key}}}", header, count=1)
        groups[header].append(column)
    return [Candidate(header if len(group) > 1 else group[0].header, group, None) for header, group in groups.items()]


def _varies(pattern: re.Pattern[str], column: Column, columns: list[Column]) -> bool:
    """Whether another heading differs from this one only there. The names of bases, as in VBT2015, do not count."""
    if not pattern.search(column.header):
        return False
    form = pattern.sub("{}", column.header, count=1)
    figure = figure_of(form)
    if figure and figure.rest and pattern is not _SEX and not _SEX.search(form):
        return False
    return any(other is not column and pattern.sub("{}", other.header, count=1) == form for other in columns)
