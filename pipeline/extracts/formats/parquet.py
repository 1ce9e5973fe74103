"""A Parquet file, read a few pages at a time, since one row group can hold all of it."""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import polars as pl
import pyarrow as pa  # type: ignore[import-untyped]
import pyarrow.compute as pc  # type: ignore[import-untyped]
import pyarrow.parquet as pq  # type: ignore[import-untyped]

from pipeline.core.errors import InputError
from pipeline.extracts.formats.typed import as_text, is_text, storage, text_table
from pipeline.extracts.formats.zones import eastern_midnights, zone_warnings
from pipeline.extracts.sources import batches
from pipeline.extracts.sources.batches import Spool, Spooled, TextFile, most_rows, opened, packed
from pipeline.extracts.text import trimmed
from pipeline.settings.base import fold_header

_BUFFER_BYTES = 1 << 16


def read_parquet(spooled: Spooled, name: str, wanted: Collection[str], spool: Spool) -> TextFile:
    """Columns of lists or records are left out."""
    not_text: set[str] = set()
    midnights: Counter[str] = Counter()
    times: Counter[str] = Counter()

    def for_polars(column: Any) -> Any:
        """It has no decimals of 256 bits, and no zones such as +05:30."""
        if pa.types.is_timestamp(column.type) and (column.type.tz or "").startswith(("+", "-")):
            return pc.local_timestamp(column)
        return column.cast(pa.decimal128(38, column.type.scale)) if pa.types.is_decimal256(column.type) else column

    def frame_of(batch: Any) -> pl.DataFrame:
        columns = map(for_polars, batch.columns)
        frame = pl.DataFrame(pa.table({str(place): column for place, column in enumerate(columns)}))
        return pl.DataFrame([storage(column) for column in frame if not storage(column).dtype.is_nested()])

    def contents(file: Any) -> Iterator[tuple[bytes, int]]:
        about = file.metadata
        size = sum(about.row_group(number).total_byte_size for number in range(about.num_row_groups))
        most = min(most_rows(about.num_columns), 1 + batches.BATCH_BYTES * about.num_rows // max(size, 1))
        for frame in map(frame_of, file.iter_batches(most, use_threads=False)):
            not_text.update(column.name for column in frame if not is_text(column))
            for column in frame.select(pl.selectors.datetime()):
                midnights[column.name] += int(eastern_midnights(column).sum())
                times[column.name] += column.count()
            yield packed(frame)

    try:
        with opened(spooled) as stream:
            # In nanoseconds, the old kind of timestamp would wrap round after the year 2262.
            file = pq.ParquetFile(stream, buffer_size=_BUFFER_BYTES, pre_buffer=False, coerce_int96_timestamp_unit="us")
            plain, headers = frame_of(file.schema_arrow.empty_table()), file.schema_arrow.names
            for place, header in enumerate(headers):
                if str(place) not in plain and fold_header(header) in wanted:
                    raise InputError(f"{name}: the column {header} holds lists or records. Export it as plain values.")
            content = spool.batches(contents(file))
    except (pa.ArrowException, pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError, ValueError):
        raise InputError(f"{name}: the Parquet file is cut short or damaged. Export it again.") from None
    heading = replace(text_table(name, plain.get_columns(), 0), headers=[headers[int(n)] for n in plain.columns])
    used = [place for place in times if fold_header(headers[int(place)]) in wanted]
    warnings = zone_warnings(name, ((headers[int(place)], midnights[place], times[place]) for place in used))
    return TextFile(replace(heading, warnings=warnings), content, partial(_split, not_text=not_text))


def _split(content: bytes, not_text: Collection[str]) -> tuple[list[pl.Series], None]:
    frame = pl.read_ipc(content)
    texts = [column.bin.encode("hex") if column.name in not_text else as_text(column) for column in frame]
    return trimmed(pl.DataFrame(texts)), None
