"""A partition's frames on the disk.

Many columns hold one value throughout: a field that no extract has, or a fact about the file. Such a column is kept
once, in the Parquet file's metadata, and comes back as a constant, which Polars moves about at no cost.
"""

import base64
import uuid
from collections.abc import Sequence
from pathlib import Path

import polars as pl

RESULT = "result_"
"""The prefix of rows of a result table. They keep every column, since Polars joins their files as they are."""
_FIRST_ROW = "first_row"
# Smaller frames gain less than the metadata costs.
_LEAST_ROWS = 2_000


def write_frame(path: Path, frame: pl.DataFrame) -> None:
    """The file appears complete or not at all."""
    metadata = None
    if not path.name.startswith(RESULT) and frame.height >= _LEAST_ROWS:
        # One column always stays, to give the number of rows.
        constant = [column.name for column in frame.get_columns()[1:] if _is_constant(column)]
        first_row = pl.DataFrame(frame.head(1).rows(), frame.schema, orient="row").write_ipc(None).getvalue()
        frame, metadata = frame.drop(constant), {_FIRST_ROW: base64.b64encode(first_row).decode()}
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{uuid.uuid4().hex}.draft")
    # One row group is read back as one chunk, which needs no copying. Result files are streamed, a group at a time.
    group = None if path.name.startswith(RESULT) else max(frame.height, 1)
    # Even the fastest compression adds half to the time of writing and reading.
    frame.write_parquet(draft, compression="uncompressed", statistics=False, row_group_size=group, metadata=metadata)
    draft.replace(path)


def _is_constant(column: pl.Series) -> bool:
    if column.dtype.is_nested() or column.has_nulls():
        return column.null_count() == column.len() and not column.dtype.is_nested()
    return bool(column.gather_every(column.len() // 64).n_unique() == 1 and (column == column[:1]).all())


def read_frame(path: Path, columns: Sequence[str] | None = None) -> pl.DataFrame:
    """The frame as it was given, or some of its columns."""
    first_row = _first_row(path)
    if first_row is None:
        return pl.read_parquet(path, columns=list(columns) if columns else None, glob=False)
    wanted, stored = list(columns or first_row.columns), _stored(path)
    frame = pl.read_parquet(path, columns=[name for name in stored if name in wanted] or stored[:1], glob=False)
    constants = (
        pl.lit(first_row[name][0], first_row.schema[name]).alias(name) for name in wanted if name not in stored
    )
    return frame.with_columns(constants).select(wanted)


def column_names(path: Path) -> list[str]:
    """Those of the frame as it was given."""
    first_row = _first_row(path)
    return _stored(path) if first_row is None else first_row.columns


def _stored(path: Path) -> list[str]:
    return pl.scan_parquet(path, glob=False, hive_partitioning=False).collect_schema().names()


def _first_row(path: Path) -> pl.DataFrame | None:
    encoded = pl.read_parquet_metadata(path).get(_FIRST_ROW)
    return None if encoded is None else pl.read_ipc(base64.b64decode(encoded))
