"""The rows of a small file, kept with the text of its other columns for the checks that cells cannot serve."""

import math
import re
from collections.abc import Iterator

import polars as pl

from pipeline.cells.layout import Layout
from pipeline.core.wording import listing
from pipeline.extracts.text import TextTable
from pipeline.settings.base import fold_header
from pipeline.settings.experience import ACROSS
from pipeline.settings.sources import PERSONAL_FIELDS

MOST_ROWS = 250_000
"""A larger file is only added up, as these checks would take several times as long as reading it."""
TOTALS = (
    r"(?i)^((grand |sub[- ]?)?totals?( .+)?|.+ (sub[- ]?)?total|\(?all\)?|all .+|both( sexes)?|persons|overall"
    r"|combined)$"
)


def main_figure(layout: Layout) -> str:
    """The exposure, or in a file without it the deaths."""
    return f"{layout.exposures[0]}_exposure" if layout.exposures else "deaths"


def labels_of(layout: Layout) -> dict[str, str]:
    """The heading of each column that is no key and no figure, by its name among the kept rows."""
    positions = layout.fields.positions.items()
    taken = {at for name, at in positions if name not in layout.factors and not name.startswith("where ")}
    taken |= {at for block in layout.blocks for at in block.positions.values()}
    return {
        str(at): header.strip()
        for at, header in enumerate(layout.fields.table.headers)
        if at not in taken and fold_header(header) not in PERSONAL_FIELDS
    }


def label_text(table: TextTable, layout: Layout) -> pl.DataFrame:
    """Those columns, with each `row`."""
    return pl.DataFrame({"row": table.rows, **{name: table.columns[int(name)] for name in labels_of(layout)}})


def stray_columns(rows: pl.DataFrame, layout: Layout) -> Iterator[str]:
    """Figures that lie beside those of a pattern, under a heading such as Unknown or 2020 (provisional)."""
    for figure, field in layout.figures.items():
        if field not in layout.patterns or figure not in ("deaths", main_figure(layout)):
            continue
        pattern, strays = layout.patterns[field], []
        form = "(.+)".join(map(re.escape, ACROSS.split(fold_header(pattern))[::2]))
        for name, header in labels_of(layout).items():
            found = re.fullmatch(form, fold_header(header))
            if not found or any(re.match(TOTALS, part.replace("_", " ").strip()) for part in found.groups()):
                continue
            text = rows.unique("row")[name].drop_nulls()
            numbers = text.str.replace_all(r"[ ,']", "").cast(pl.Float64, strict=False)
            is_total = math.isclose(numbers.sum(), rows[figure].sum(), rel_tol=0.01)
            is_factor = int(name) in layout.fields.positions.values()
            strays += [repr(header)] * (
                2 * numbers.count() > text.len() and numbers.sum() > 0 and not is_total and not is_factor
            )
        if strays:
            keys = " and ".join(ACROSS.findall(pattern))
            yield (
                f"{layout.fields.table.name}: these columns of numbers are not read, as '{pattern}' finds no {keys} in "
                f"their names: {listing(strays)}. If any holds {field}, rename it like the others."
            )
