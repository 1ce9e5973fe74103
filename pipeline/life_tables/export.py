"""A stored life table, or its select and ultimate rates, as a CSV, Excel or XTbML file."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import polars as pl
from polars import col

from pipeline.core.arrays import split
from pipeline.core.errors import InputError, new_file
from pipeline.core.wording import count, describe_group, suggestion
from pipeline.expected.xtbml import XtbmlTable, write_xtbml
from pipeline.life_tables.reading_back import BIRTHDAYS, Exported, age_bases
from pipeline.settings.estimates import LAST_AGE
from pipeline.store.spreadsheet import spreadsheet_csv, spreadsheet_workbook
from pipeline.store.versions import Version
from pipeline.tables.base import has_figure


def export_life_table(
    version: Version, name: str, where: Mapping[str, str], out: Path, *, select: bool = False
) -> Exported:
    """Write a new file in the format that its name gives. With `select`, durations run across."""
    if (suffix := out.suffix.lower()) not in (".csv", ".xlsx", ".xml"):
        raise InputError(f"{out}: the name must end in .csv, in .xlsx for Excel, or in .xml for XTbML.")
    stored = version.table("life_tables")
    rows = stored.filter(life_table=name)
    if rows.is_empty():
        raise InputError(
            f"{version.folder} has no life table '{name}'. {suggestion(name, stored['life_table'].unique())}"
        )
    between = rows.columns[rows.columns.index("sex") : rows.columns.index("age")]
    cells = [column for column in between if rows[column].null_count() < rows.height]
    rows = _chosen(rows, cells, where).drop(set(between) - set(cells))
    first, rates = rows.row(0, named=True), _select_rates(version, rows, cells, where)
    year = first["year"] if rows["year"].n_unique() == 1 else None
    description = f"{first['basis']}; {first['projection']}{f' {year}' * bool(year)}"
    description += f"; closed by {first['closing'].replace('_', ' ')}"
    notes, is_by_duration = [], _is_by_duration(rows)
    if select:
        if rates is None:
            raise InputError(
                f"The life table {name} has no select rates. Leave out --select, or build it with no issue_age on a "
                "source that has rates for each policy year, and run the study again."
            )
        every, whole = cells, len(split(rows, cells))
        rows, cells = rates, [column for column in cells if column in rates.columns]
        description = f"{first['basis'].split(', ')[0]}; {_age_words(rows)}; {description.partition('; ')[2]}"
        if cells == every and (lost := whole - len(split(rows, cells))):
            notes = [f"It leaves out {count(lost, 'risk cell')} with no select rates. See the run's warnings."]
    elif is_by_duration:
        notes = ["This file's ages are durations, so it is no basis." + " For one, add --select." * (rates is not None)]
    elif rates is not None:
        notes = ["These are the ultimate rates alone. For select and ultimate rates, add --select."]
    if "extrapolated" in rows.columns and (marked := rows["extrapolated"].sum()):
        marking = "select_rates" if select else "life_tables"
        notes.append(f"Of its {rows.height:,} rates, {marked:,} are extrapolated. The table {marking} marks them.")
    groups = split(rows, cells)
    levels = [dict(zip(cells, key, strict=True)) for key in groups]
    if suffix == ".xml":
        labels = (name + describe_group(cell) for cell in levels)
        tables = [table for pair in zip(labels, groups.values(), strict=True) for table in _xtbml(*pair, select)]
        content = write_xtbml(name, description, tables)
    else:
        frame = _across(rows, cells) if select else rows
        content = spreadsheet_csv(frame).encode() if suffix == ".csv" else spreadsheet_workbook(frame, description)
    with new_file(out) as file:
        file.write(content)
    is_insuring = version.manifest.settings["study"].get("age_basis") == "insuring"
    bases = age_bases(*_openings(rows), is_insuring=is_insuring)
    has_pairs = select and rows["duration"].has_nulls()
    return Exported(
        f"{name}, version {version.manifest.version}",
        levels,
        suffix,
        has_pairs,
        bases,
        None if select else year,
        notes,
        select or not is_by_duration,
    )


def _chosen(rows: pl.DataFrame, cells: Sequence[str], where: Mapping[str, str]) -> pl.DataFrame:
    name = rows["life_table"][0]
    for column, level in where.items():
        if column not in cells:
            raise InputError(f"The life table {name} does not vary by '{column}'. {suggestion(column, cells)}")
        if level not in rows[column]:
            raise InputError(
                f"The life table {name} has no {column} '{level}'. {suggestion(level, rows[column].unique())}"
            )
        rows = rows.filter(col(column) == level)
    return rows


def _is_by_duration(rows: pl.DataFrame) -> bool:
    return bool(re.fullmatch(r"model .*, by duration(, with the trend held at \d+)?", rows["basis"][0], re.DOTALL))


def _select_rates(
    version: Version, rows: pl.DataFrame, cells: Sequence[str], where: Mapping[str, str]
) -> pl.DataFrame | None:
    """Those of the cells in these rows of a life table, if it has any. A law by duration has nothing else."""
    if _is_by_duration(rows) and "issue_age" not in cells:
        issue_ages = pl.int_range(LAST_AGE + 1, eager=True).to_frame("issue_age")
        rates = rows.select(*cells, "qx", duration=col("age") + 1).join(
            issue_ages, how="cross", maintain_order="left_right"
        )
        return rates.with_columns(age=col("issue_age") + col("duration") - 1).filter(col("age") <= LAST_AGE)
    if "select_rates" not in version.manifest.tables:
        return None
    rates = version.table("select_rates").filter(life_table=rows["life_table"][0])
    rates = rates.drop(name for name in cells if name in rates.columns and not rates[name].count())
    rates = rates.filter(True, *(col(name) == level for name, level in where.items() if name in rates.columns))
    return rates if rates.height and rates["duration"].count() else None


def _openings(rows: pl.DataFrame) -> tuple[float | None, float | None]:
    """Those of the ultimate rates and of the select ones, where each is known and the same in every cell."""
    if not has_figure(rows.schema, "opening_age"):
        return None, None
    is_select = col("duration").is_not_null() if "duration" in rows.columns else pl.lit(False)
    ultimate, select = (rows.filter(chosen)["opening_age"].unique() for chosen in (~is_select, is_select))
    return ultimate[0] if ultimate.len() == 1 else None, select[0] if select.len() == 1 else None


def _age_words(rows: pl.DataFrame) -> str:
    ultimate, select = _openings(rows)
    if select is None or select not in BIRTHDAYS:
        return "select by issue age and policy year"
    if ultimate == select:
        return f"select and ultimate, by age {BIRTHDAYS[select]} birthday as each policy year starts"
    return f"select by the {BIRTHDAYS[select]} birthday at issue; ultimate for the year from exact age x" + (
        f" {ultimate:+g}" if ultimate else ""
    )


def _across(rates: pl.DataFrame, cells: Sequence[str]) -> pl.DataFrame:
    """A row for each cell and issue age, which runs on to the ultimate rate that follows its select years."""
    period = int(rates["duration"].fill_null(0).to_numpy().max())
    figures = {str(year): col("duration") == year for year in range(1, period + 1)}
    figures |= {"Ultimate": col("duration").is_null()} if rates["duration"].has_nulls() else {}
    issue_age = pl.coalesce("issue_age", col("age") - period).alias("Issue age")
    if taken := {*figures, "Issue age", "Attained age"}.intersection(cells):
        raise InputError(f"The factor '{min(taken)}' has the name of a column of a select table. Export it as .xml.")
    wide = rates.group_by(*cells, issue_age).agg(col("qx").filter(at).first().alias(n) for n, at in figures.items())
    if "Ultimate" in figures:
        wide = wide.with_columns(
            pl.when(col("Ultimate").is_not_null()).then(col("Issue age") + period).alias("Attained age")
        )
    return wide.sort(*cells, "Issue age")


def _xtbml(label: str, rows: pl.DataFrame, is_select: bool) -> list[XtbmlTable]:
    """A cell's table; or its select table, and then its ultimate."""
    if not is_select:
        return [XtbmlTable(label, {"age": rows["age"].to_numpy()}, rows["qx"].to_numpy())]
    select, ultimate = rows.drop_nulls("duration").sort("issue_age", "duration"), rows.filter(col("duration").is_null())
    axes = {"age": select["issue_age"].to_numpy(), "duration": select["duration"].to_numpy()}
    tables = [XtbmlTable(f"{label}, select", axes, select["qx"].to_numpy())]
    return tables + (_xtbml(f"{label}, ultimate", ultimate, False) if ultimate.height else [])
