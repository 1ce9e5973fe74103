"""The Pandera models of inputs and of result tables, and how a frame is made to conform to a table."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pandera.polars as pa
import polars as pl

from pipeline.core.errors import InternalCheckError
from pipeline.tables.rules import Rule, describe_failure, failed_checks, find_breaches

MAY_BE_FRACTIONS = ("deaths", "deaths_removed")
"""Grouped deaths need not be whole. Where any is not, such a column is of floats."""


def column(description: str, **options: Any) -> Any:
    """A described column."""
    return pa.Field(description=description, **options)


def nullable(description: str, **options: Any) -> Any:
    """A described column that may hold nulls."""
    return column(description, nullable=True, **options)


class Input(pa.DataFrameModel):
    """The contract for the typed rows of an input file. A column's `title` names the fields that it is read from."""

    _rules: ClassVar[tuple[Rule, ...]]

    @classmethod
    def to_schema(cls) -> pa.DataFrameSchema:
        """The columns, with each rule as a check of whole rows."""
        return pa.DataFrameSchema(super().to_schema().columns, checks=[rule.check() for rule in cls._rules])

    @classmethod
    def breaches(cls, rows: pl.DataFrame, user_rules: Sequence[Rule] = ()) -> pl.DataFrame:
        """As for `find_breaches`. A missing column or a wrong type is an error."""
        return find_breaches(rows, (*cls._rules, *user_rules), super().to_schema().columns)


class Table(pa.DataFrameModel):
    """A result table. A subclass's docstring gives its grain."""

    _name: ClassVar[str]
    _key: ClassVar[tuple[str, ...]] = ()
    """With the user's columns, these identify a row."""
    _groups_before: ClassVar[str | None] = None
    """The user's columns (factors, or `by`) stand before this one."""
    _aggregate: ClassVar[bool] = True
    """False where a row is about one policy, life or input row. Such a table never leaves the store."""
    _occasional: ClassVar[tuple[str, ...]] = ()
    """Figures that only some studies have. In any other, a factor may have the same name."""


def has_figure(schema: Mapping[str, pl.DataType], name: str) -> bool:
    """Whether there is such a column of numbers. One of text is a factor."""
    return name in schema and schema[name].is_numeric()


def declared_columns(table: type[Table], schema: Mapping[str, pl.DataType]) -> dict[str, pa.Column]:
    """The table's columns, less the occasional ones that a frame with this schema lacks."""
    columns = table.to_schema().columns
    return {name: spec for name, spec in columns.items() if name not in table._occasional or has_figure(schema, name)}


def stack(table: type[Table], frames: Iterable[pl.DataFrame], groups: Iterable[str] = ()) -> pl.DataFrame:
    """The frames as one, with every usual column and each of `groups`, null where a frame lacks it."""
    schema = {name: spec.dtype.type for name, spec in declared_columns(table, {}).items()}
    empty = pl.DataFrame(schema=dict.fromkeys(groups, pl.String) | schema)
    return pl.concat([empty, *frames], how="diagonal_relaxed")


def conform(table: type[Table], frame: pl.DataFrame, groups: Sequence[str] = ()) -> pl.DataFrame:
    """The frame's declared columns, in order and with their declared types, after validation.

    `groups` are the user's columns.
    """
    declared = declared_columns(table, frame.schema)
    present = {name: spec for name, spec in declared.items() if spec.required or name in frame.columns}
    for name in MAY_BE_FRACTIONS:
        if name in present and frame[name].dtype.is_float() and (frame[name] % 1 != 0).any():
            present[name] = pa.Column(pl.Float64, present[name].checks, nullable=present[name].nullable, name=name)
    groups = [name for name in groups if name not in declared]
    order = list(present)
    if table._groups_before:
        position = order.index(table._groups_before)
        order[position:position] = groups
    frame = frame.select(order).cast({name: spec.dtype.type for name, spec in present.items()})
    if frame.is_empty():
        return frame
    key = [name for name in dict.fromkeys((*table._key, *groups)) if name in order] if table._key else []
    floats = frame.select(pl.selectors.float().is_nan().any())
    faults = [f"{has_nan.name} (not a number)" for has_nan in floats if has_nan.item()]
    if not _is_plainly_valid(frame, present, key):
        faults += map(describe_failure, failed_checks(pa.DataFrameSchema(present, unique=key or None), frame))
    if faults:
        raise InternalCheckError(f"The table {table._name} failed validation: {', '.join(faults)}.")
    return frame


def _is_plainly_valid(frame: pl.DataFrame, columns: Mapping[str, pa.Column], key: Sequence[str]) -> bool:
    """Validating a whole schema takes several queries a column, so it is left until there is a fault to name.

    Here each distinct Pandera check runs once, on all the columns that have it, placed end to end.
    """
    nulls, checked = frame.null_count().row(0, named=True), defaultdict(list)
    for name, spec in columns.items():
        if nulls[name] and not spec.nullable:
            return False
        for check in spec.checks:
            checked[check.error, spec.dtype.type].append((check, frame[name].alias("value")))
    for pairs in checked.values():
        check, values = pairs[0][0], pl.concat([values for _, values in pairs], rechunk=False)
        if not check(values.to_frame().lazy(), "value").check_passed.collect(engine="in-memory").item():
            return False
    # Where no two hashes agree the key is unique.
    return not key or bool(np.diff(np.sort(frame.select(key).hash_rows().to_numpy())).all())
