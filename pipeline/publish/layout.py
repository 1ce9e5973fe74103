"""A stored version as a database sees it: the tables that may leave the store, with their columns and keys."""

import hashlib
import inspect
from dataclasses import dataclass, replace
from typing import Literal

import polars as pl

from pipeline.core.errors import PublishError
from pipeline.store.versions import Version
from pipeline.tables.base import Table, declared_columns
from pipeline.tables.catalogue import TABLES

Kind = Literal["integer", "number", "boolean", "text"]

_LONGEST_NAME = 63
"""Bytes. PostgreSQL silently cuts longer names."""
_TAKEN = {"study", "version", "tableoid", "xmin", "cmin", "xmax", "cmax", "ctid", "rowid"}
"""Our own columns, and those that the databases add to every table."""


@dataclass(frozen=True)
class Column:
    """A column of a published table."""

    name: str
    kind: Kind
    is_key: bool
    description: str


@dataclass(frozen=True)
class Layout:
    """A published table."""

    name: str
    description: str
    columns: list[Column]

    @property
    def view(self) -> str:
        return f"current_{self.name}"

    @property
    def key(self) -> list[Column]:
        return [column for column in self.columns if column.is_key]


@dataclass(frozen=True)
class Content:
    """One version's rows of a table, with `study` and `version`, under the database's column names."""

    layout: Layout
    rows: pl.DataFrame


STAMP = [Column("study", "text", True, "The study's name"), Column("version", "integer", True, "The version's number")]


def column_name(factor: str) -> str:
    """The name that a user's own column has in every kind of database."""
    name = f"factor_{factor}" if factor.casefold() in _TAKEN else factor
    if len(name.encode()) <= _LONGEST_NAME:
        return name
    ending = "_" + hashlib.sha256(name.casefold().encode()).hexdigest()[:8]
    return name.encode()[: _LONGEST_NAME - len(ending)].decode(errors="ignore") + ending


def declared_layout(table: type[Table], stored: pl.Schema | None = None) -> Layout:
    """Every usual column, optional or not, so that few changes of settings change a table; and the others `stored`."""
    declared = declared_columns(table, stored or {})
    fractional = [name for name, dtype in (stored or {}).items() if dtype.is_float()]
    columns = [
        Column(
            name,
            _kind(spec.dtype.type if name not in fractional else pl.Float64()),
            name in table._key,
            spec.description or "",
        )
        for name, spec in declared.items()
    ]
    position = list(declared).index(table._groups_before) if table._groups_before else len(columns)
    columns[position:position] = [
        Column(column_name(name), _kind(dtype), True, f"The level of {name}; null where rows are not split by it")
        for name, dtype in (stored or {}).items()
        if name not in declared
    ]
    return Layout(table._name, inspect.cleandoc(table.__doc__ or ""), columns)


def read_contents(version: Version, study: str) -> dict[str, Content]:
    """The aggregate tables, parsed from the very bytes that were checked against the manifest."""
    known = {table._name: table for table in TABLES}
    contents = {}
    for name in version.manifest.tables:
        if name not in known:
            raise PublishError(f"{version.folder} has a table, {name}, that this Lifestudy does not know. Upgrade it.")
        if known[name]._aggregate:
            contents[name] = _content(known[name], _checked_rows(version, name), study, version.manifest.version)
    return contents


def _checked_rows(version: Version, name: str) -> pl.DataFrame:
    path = version.folder / f"{name}.parquet"
    stored = path.read_bytes() if path.is_file() else b""
    if hashlib.sha256(stored).hexdigest() != version.manifest.tables[name].sha256:
        raise PublishError(f"{path} is missing or differs from its manifest, so nothing was published. Restore it.")
    return pl.read_parquet(stored)


def _content(table: type[Table], rows: pl.DataFrame, study: str, number: int) -> Content:
    declared = declared_columns(table, rows.schema)
    factors = [name for name in rows.columns if name not in declared]
    layout = declared_layout(table, rows.schema)
    names = [column.name.casefold() for column in layout.columns]
    if repeated := [name for name in factors if names.count(column_name(name).casefold()) > 1]:
        raise PublishError(
            f"The factor '{repeated[0]}' would share a column of {layout.name} with another. Rename it, and run again."
        )
    rows = rows.rename({name: column_name(name) for name in factors})
    return Content(
        replace(layout, columns=[*STAMP, *layout.columns]),
        rows.with_columns(study=pl.lit(study), version=pl.lit(number, pl.Int64)),
    )


def _kind(dtype: pl.DataType) -> Kind:
    if dtype == pl.Boolean:
        return "boolean"
    return "integer" if dtype.is_integer() else "number" if dtype.is_float() else "text"
