"""A stored life table as a CSV or XTbML file."""

from collections.abc import Mapping
from pathlib import Path

import polars as pl

from pipeline.core.arrays import split
from pipeline.core.errors import InputError, new_file
from pipeline.core.wording import describe_group, suggestion
from pipeline.expected.xtbml import write_xtbml
from pipeline.store.spreadsheet import spreadsheet_csv
from pipeline.store.versions import Version


def export_life_table(version: Version, name: str, where: Mapping[str, str], out: Path) -> int:
    """Write a new file in the format that its name gives, and return how many cells it holds."""
    if out.suffix.lower() not in (".csv", ".xml"):
        raise InputError(f"{out}: the name must end in .csv, or in .xml for XTbML.")
    stored = version.table("life_tables")
    rows = stored.filter(life_table=name)
    if rows.is_empty():
        raise InputError(
            f"{version.folder} has no life table '{name}'. {suggestion(name, stored['life_table'].unique())}"
        )
    between = rows.columns[rows.columns.index("sex") : rows.columns.index("age")]
    cells = [column for column in between if rows[column].null_count() < rows.height]
    for column, level in where.items():
        if column not in cells:
            raise InputError(f"The life table {name} does not vary by '{column}'. {suggestion(column, cells)}")
        if level not in rows[column]:
            raise InputError(
                f"The life table {name} has no {column} '{level}'. {suggestion(level, rows[column].unique())}"
            )
        rows = rows.filter(pl.col(column) == level)
    groups = split(rows, cells)
    if out.suffix.lower() == ".csv":
        content = spreadsheet_csv(rows.drop(set(between) - set(cells))).encode()
    else:
        first = rows.row(0, named=True)
        year = f" {first['year']}" if first["year"] and rows["year"].n_unique() == 1 else ""
        description = f"{first['basis']}; {first['projection']}{year}; closed by {first['closing'].replace('_', ' ')}"
        tables = [
            (
                name + describe_group(dict(zip(cells, levels, strict=True))),
                table["age"].to_list(),
                table["qx"].to_list(),
            )
            for levels, table in groups.items()
        ]
        content = write_xtbml(name, description, tables)
    with new_file(out) as file:
        file.write(content)
    return len(groups)
