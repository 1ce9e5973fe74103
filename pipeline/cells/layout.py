"""Which columns of a file of cells hold which keys and figures, and which of them lie side by side."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

from pipeline.core.errors import InputError
from pipeline.extracts.fields import Fields, match_fields, near_misses, wanted_headers
from pipeline.extracts.parsing.age_ranges import age_range
from pipeline.extracts.text import TextTable
from pipeline.settings.base import fold_header
from pipeline.settings.experience import (
    ACROSS,
    BY_BIRTH_YEAR,
    CELL_FIELDS,
    FIGURE_FIELDS,
    KEY_FIELDS,
    WEIGHTS,
    CellFile,
)

EXPOSURES = ("central", "initial")
_WORTH_A_WARNING = ("year", "sex", "issue_age", "deaths", "exposure", "deaths_amount", "exposure_amount")


def expected_figure(basis: int, weight: str = "") -> str:
    """What the expected deaths on one of the files' own bases are called, so that no name of the user's clashes."""
    return f"expected_deaths_{basis}{weight}"


@dataclass(frozen=True)
class Block:
    """The columns of figures that belong together, and the keys that their headings give."""

    keys: dict[str, str]
    positions: dict[str, int]


@dataclass(frozen=True)
class Layout:
    """How one file is read."""

    fields: Fields
    """Its heading, with the columns of the keys, the factors and those figures that have one column."""
    factors: Sequence[str]
    figures: dict[str, str]
    """Each figure that it gives, under its name in the cube, with the field that holds it."""
    blocks: list[Block]
    patterns: dict[str, str]
    """The name, such as `Deaths {sex}`, of each field whose columns lie side by side."""

    def has(self, key: str) -> bool:
        """Whether it gives a key. A factor of that name takes precedence."""
        return key not in self.factors and (key in self.fields or key in self.blocks[0].keys)

    @property
    def exposures(self) -> tuple[str, ...]:
        """Central, initial, both or neither."""
        return tuple(kind for kind in EXPOSURES if f"{kind}_exposure" in self.figures)

    @property
    def is_half(self) -> bool:
        """Whether it has only deaths, or only exposure."""
        return ("deaths" in self.figures) != bool(self.exposures)

    def fields_of(self, table: TextTable, block: Block, number: int) -> Fields:
        """Some rows, with one block's figures and keys as fields."""
        source = self.fields.source
        return replace(
            self.fields,
            table=table,
            source=source.model_copy(update={"constants": source.constants | block.keys}),
            positions=self.fields.positions | block.positions,
            scope=f", block {number}" * bool(number),
            warnings=[],
        )


def headers_wanted(file: CellFile, names: Sequence[str]) -> set[str]:
    """The names by which the header is found. `names` are those of factors and other columns that are read."""
    expected_headers = [
        header for columns in file.expected.values() for header in columns.model_dump().values() if header
    ]
    wanted = wanted_headers(file, (*CELL_FIELDS, *names, *file.where, *expected_headers))
    return wanted | {fold_header(name.replace("{sex}", code)) for name in wanted for code in file.sex_codes}


def find_layout(
    heading: TextTable,
    file: CellFile,
    factors: Sequence[str],
    bases: Sequence[str],
    by_name: Sequence[str] = CELL_FIELDS,
) -> Layout:
    """`factors` are those that the file must give, and `bases` are the names of all the files' own bases."""
    expected_columns = {
        expected_figure(bases.index(name), field.removeprefix("deaths")): header
        for name, columns in file.expected.items()
        for field, header in columns.model_dump().items()
        if header
    }
    named = {**file.columns, **expected_columns}
    patterns = {field: header for field, header in named.items() if isinstance(header, str) and ACROSS.search(header)}
    chosen = {f"where {name}": name for name in file.where}
    plain = file.model_copy(update={"columns": {f: h for f, h in (named | chosen).items() if f not in patterns}})
    # A column that `where` reads can still be a field by its name.
    fields = match_fields(heading, plain, [f for f in by_name if f not in patterns], [*factors, *chosen])
    # One that is mapped to a factor is not, so that a column of bands called Duration can be kept.
    taken = {fields.positions[name] for name in factors if name in file.columns}
    optional = [key for key in KEY_FIELDS if key not in ("age", "sex", *file.columns, *factors)]
    kept = {name: at for name, at in fields.positions.items() if name not in optional or at not in taken}
    fields = replace(fields, positions=kept)
    fields.refuse_personal(factors)
    blocks = _blocks(fields, file, patterns)
    given = {
        name
        for name in (*FIGURE_FIELDS, *expected_columns)
        if name not in factors and (name in fields or name in patterns)
    }
    layout = Layout(
        fields, factors, _figures(fields, file, given) | {name: name for name in expected_columns}, blocks, patterns
    )
    if not layout.has("age") and not (layout.has("issue_age") and layout.has("duration")):
        fields.require("age", ", nor issue_age with duration")
    if layout.has("age_width") and (file.age_width or file.open_age is not None):
        raise InputError(f"{heading.name} has a column age_width, so remove the settings age_width and open_age.")
    fields.warnings.extend(
        near_misses(fields, [name for name in _WORTH_A_WARNING if name in by_name and name not in patterns])
    )
    return layout


def _figures(fields: Fields, file: CellFile, given: set[str]) -> dict[str, str]:
    name, kinds = fields.table.name, [kind for kind in EXPOSURES if f"{kind}_exposure" in given]
    # Beside both kinds, as in our own table, a column named exposure can only be a factor.
    if "exposure" in given and (len(kinds) < 2 or "exposure" in file.columns):
        if kinds and "exposure" not in file.columns:
            raise InputError(
                f"{name} has both exposure and {kinds[0]}_exposure. Name the one to read under `columns`, as in "
                f'exposure = "{kinds[0]}_exposure".'
            )
        if file.exposure is None:
            raise InputError(
                f'{name}: say which exposure it holds. Set exposure = "central" for years lived or a mid-year '
                'population, or exposure = "initial" if each death is exposed to the end of its year.'
            )
        kinds = [file.exposure]
    elif kinds and file.exposure not in (None, *kinds):
        raise InputError(f'{name} has {kinds[0]}_exposure, but exposure = "{file.exposure}". Remove that setting.')
    if not kinds and "deaths" not in given:
        fields.require("deaths", " or exposure")
    figures = {f"deaths{w}": f"deaths{w}" for w in WEIGHTS if {"deaths", f"deaths{w}"} <= given}
    for kind, weight in product(kinds, WEIGHTS):
        figure = f"{kind}_exposure{weight}"
        for field in (figure, *[f"exposure{weight}"] * (len(kinds) == 1)):
            figures |= {figure: field} if field in given else {}
    return figures | ({BY_BIRTH_YEAR: BY_BIRTH_YEAR} if {BY_BIRTH_YEAR, "central_exposure"} <= given else {})


def _blocks(fields: Fields, file: CellFile, patterns: dict[str, str]) -> list[Block]:
    """One block, unless figures lie side by side."""
    if not patterns:
        return [Block({}, {})]
    name, keys = fields.table.name, sorted({key for pattern in patterns.values() for key in ACROSS.findall(pattern)})
    for key in (key for key in keys if key in fields):
        raise InputError(f"{name}: {key} is given both by {{{key}}} and by a column or constant. Keep one.")
    for field in fields.positions:
        if field in FIGURE_FIELDS or field.startswith("expected_deaths_"):
            raise InputError(
                f"{name}: the column '{fields.table.headers[fields.positions[field]].strip()}' would count once for "
                f"each {keys[0]}. Put {{{keys[0]}}} in the name of every figure, or read that column in an "
                "[[experience]] of its own."
            )
    found = {field: _matching(fields, file, field, pattern, keys) for field, pattern in patterns.items()}
    every = dict.fromkeys(values for columns in found.values() for values in columns)
    for (field, columns), values in product(found.items(), every):
        if values not in columns:
            raise InputError(
                f"{name}: no column like '{patterns[field]}' gives {field} for {' and '.join(values)}, which has "
                "other figures. Add it, or remove those."
            )
    return [
        Block(dict(zip(keys, values, strict=True)), {field: columns[values] for field, columns in found.items()})
        for values in every
    ]


def _matching(fields: Fields, file: CellFile, field: str, pattern: str, keys: list[str]) -> dict[tuple[str, ...], int]:
    """The position of each column that a pattern names, by the values of its keys."""
    table, parts = fields.table, ACROSS.split(fold_header(pattern))
    if sorted(parts[1::2]) != keys:
        needed = " and ".join(f"{{{key}}}" for key in keys)
        raise InputError(f"{table.name}: write {needed} once in the name of every figure, and so in '{pattern}'.")
    codes = {fold_header(code): sex for code, sex in file.sex_codes.items()}
    forms = {"sex": "|".join(map(re.escape, codes)), "year": r"\d{4}", "age": ".+?", "duration": r"\d{1,3}_?\+?"}
    form = "".join(f"(?P<{part}>{forms[part]})" if n % 2 else re.escape(part) for n, part in enumerate(parts))
    columns: dict[tuple[str, ...], int] = {}
    for position, header in enumerate(table.headers):
        found = re.fullmatch(form, fold_header(header).removesuffix(".0"))
        if not found or position in fields.positions.values():
            continue
        values = {key: codes[found[key]] if key == "sex" else found[key].replace("_", " ") for key in keys}
        if "age" in values and not age_range(values["age"]):
            continue
        if columns.setdefault(tuple(values.values()), position) != position:
            raise InputError(
                f"{table.name}: two columns like '{pattern}' give {field} for {' and '.join(values.values())}. "
                "Rename one."
            )
    if not columns:
        raise InputError(f"{table.name}: no column is named like '{pattern}', for {field}. {table.hint(pattern)}")
    return columns
