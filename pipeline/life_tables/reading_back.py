"""The settings under which an exported table is a later study's expected basis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from pipeline.core.wording import listing
from pipeline.expected.published.advice import setting
from pipeline.expected.published.headings import Heading, read_heading
from pipeline.expected.published.layout import RATE_FIELDS
from pipeline.settings.base import fold_header
from pipeline.settings.expected import EVERYONE
from pipeline.store.spreadsheet import guarded

BIRTHDAYS = {0.0: "nearest", 0.5: "last", -0.5: "next"}
"""By the mean exact age at which a policy year starts, less its whole age: the birthday that gives that age."""


@dataclass(frozen=True)
class Exported:
    """What a file holds."""

    name: str
    cells: Sequence[Mapping[str, str | None]]
    """The levels of each of its tables, in order."""
    suffix: str
    is_paired: bool
    """Whether each has select rates and then ultimate ones."""
    age_bases: Mapping[str, str]
    """The settings that state its age basis."""
    year: int | None
    """What its column `year` holds, if that is one year."""
    notes: Sequence[str] = ()
    is_basis: bool = True


def age_bases(ultimate: float | None, select: float | None, *, is_insuring: bool) -> dict[str, str]:
    """From the mean exact ages, less the whole ones, at which its ultimate and its select years start."""
    if ultimate is None or ultimate not in BIRTHDAYS:
        return {}
    is_exact = ultimate == 0 and not (is_insuring and select == 0)
    bases = {"age_basis": "exact" if is_exact else BIRTHDAYS[ultimate]}
    return bases | ({"issue_age_basis": BIRTHDAYS[select]} if select in BIRTHDAYS and select != ultimate else {})


def reading_back(exported: Exported, path: str, factors: Sequence[str]) -> list[str]:
    """Lines of TOML. `factors` are the study's, by which its lives can be given their tables."""
    cells, names = exported.cells, list(exported.cells[0])
    by = [name for name in names if name in factors or len({cell[name] for cell in cells}) > 1]
    lines = [f"# {text}" for text in exported.notes]
    if others := [name for name in by if name not in factors]:
        quoted = listing(setting("", name).removeprefix('"" = ') for name in others)
        lines.append(f"# The study needs {quoted} in study.factors, with these levels. Or export one, with --where.")
    if not exported.is_basis:
        return lines
    lines.append("# To compare a study with this file, add:")
    lines += ["[[expected]]", setting("name", exported.name), *[setting("by", by)] * bool(by), "[expected.tables]"]
    for number, cell in enumerate(cells):
        if None not in (levels := [cell[name] for name in by]):
            file = {"path": path, **_choice(exported, number, {name: str(cell[name]) for name in by})}
            lines.append(setting("/".join(map(str, levels)) or EVERYONE, file | dict(exported.age_bases)))
    return lines


def _choice(exported: Exported, number: int, levels: Mapping[str, str]) -> dict[str, object]:
    """What picks one table out of the file."""
    if exported.suffix == ".xml":
        return {"table": number * (2 if exported.is_paired else 1) + 1} if len(exported.cells) > 1 else {}
    as_written = guarded if exported.suffix == ".csv" else str
    where: dict[str, object] = {"year": exported.year} if exported.year else {}
    columns = {}
    for place, (name, level) in enumerate(levels.items(), 1):
        is_plain = read_heading(name) == Heading(is_unknown=True) and fold_header(name) not in RATE_FIELDS
        if name != "sex" and not is_plain:
            # Under another name, it cannot be taken for a column of ages or of rates.
            columns[f"factor_{place}"] = as_written(name)
        where[f"factor_{place}" if f"factor_{place}" in columns else as_written(name)] = as_written(level)
    return {key: value for key, value in (("columns", columns), ("where", where)) if value}
