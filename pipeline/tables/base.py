"""What a result table is, and how a frame is made to conform to one."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar

import pandera.polars as pa
import polars as pl
from pandera.config import ValidationDepth, config_context
from pandera.errors import SchemaError, SchemaErrors

from pipeline.core.arrays import sharing
from pipeline.core.errors import InternalCheckError


def column(description: str, **checks: Any) -> Any:
    """A described column."""
    return pa.Field(description=description, **checks)


class Table(pa.DataFrameModel):
    """A result table. A subclass's docstring gives its grain."""

    _name: ClassVar[str]
    _key: ClassVar[tuple[str, ...]] = ()
    """With the user's own columns, these identify a row."""
    _groups_before: ClassVar[str | None] = None
    """The user's own columns (factors, or `by`) stand before this one."""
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


def failed_checks(schema: pa.DataFrameSchema, frame: pl.DataFrame) -> list[SchemaError]:
    """Every check that the frame fails. Pandera's environment variables cannot switch this off."""
    with config_context(validation_enabled=True, validation_depth=ValidationDepth.SCHEMA_AND_DATA):
        try:
            schema.validate(frame, lazy=True)
        except SchemaErrors as errors:
            return list(errors.schema_errors)
    return []


def conform(table: type[Table], frame: pl.DataFrame, groups: Sequence[str] = ()) -> pl.DataFrame:
    """The frame's declared columns, in order and with their declared types, after validation.

    `groups` are the user's own columns.
    """
    declared = declared_columns(table, frame.schema)
    present = {name: spec for name, spec in declared.items() if spec.required or name in frame.columns}
    own = [name for name in groups if name not in declared]
    order = list(present)
    if table._groups_before:
        position = order.index(table._groups_before)
        order[position:position] = own
    frame = frame.select(order).cast({name: spec.dtype.type for name, spec in present.items()})
    if frame.is_empty():
        return frame
    key = [name for name in (*table._key, *own) if name in order] if table._key else []
    # Where no two hashes agree the key is unique, and that is far quicker to see.
    schema = pa.DataFrameSchema(present, unique=key if key and sharing(frame.select(key), key).height else None)
    faults = [
        f"{error.schema.name or 'key'} ({getattr(error.check, 'name', error.check)})"
        for error in failed_checks(schema, frame)
    ]
    faults += [
        f"{name} (not a number)"
        for name, kind in frame.schema.items()
        if kind.is_float() and frame[name].is_nan().any()
    ]
    if faults:
        raise InternalCheckError(f"The table {table._name} failed validation: {', '.join(faults)}.")
    return frame
