"""A query's answer as text, taken a batch of rows at a time."""

import hashlib
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime
from decimal import Decimal
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from pipeline.extracts.formats.database import Result, query_result
from pipeline.extracts.formats.typed import without_point
from pipeline.extracts.formats.zones import eastern_midnights, zone_warnings
from pipeline.extracts.sources import batches
from pipeline.extracts.sources.batches import Spool, TextFile, most_rows, packed
from pipeline.extracts.text import heading, trimmed
from pipeline.settings.base import fold_header
from pipeline.settings.sources import Source

_FIRST_BATCH, _LARGEST_BATCH = 100, 20_000
_DATES, _NUMBERS, _FRACTIONS = {date, datetime}, {int, float, Decimal}, {float, Decimal}
_IS_STORED = "stored "


def read_query(
    source: Source, locate: Callable[[str], Path], spool: Spool, wanted: Collection[str]
) -> tuple[TextFile, str, int]:
    """The answer in batches, with its hash and the size of its text."""
    with query_result(source, locate) as result:
        answer = _Answer(list(result.keys()))
        spooled = spool.batches(map(packed, answer.batches(result)))
    dates, numbers = answer.stored_as(_DATES), answer.stored_as(_NUMBERS)
    # SQLite lets a column hold both numbers and text, whose mark may be a comma.
    mixed = {str(n) for n in range(len(answer.headers)) if n in answer.with_commas or source.decimal == ","}
    split = partial(_split, width=len(answer.headers), mixed=mixed - set(map(str, numbers)))
    used = [(place, header) for place, header in enumerate(answer.headers) if fold_header(header) in wanted]
    warnings = zone_warnings(source.path, ((name, answer.midnights[n], answer.times[n]) for n, name in used))
    empty = heading(source.path, answer.headers, stored_dates=dates, stored_numbers=numbers, warnings=warnings)
    return TextFile(empty, spooled, split), answer.sha256(), answer.size


def hash_query(source: Source, locate: Callable[[str], Path]) -> str:
    """The same hash, without keeping any row."""
    with query_result(source, locate) as result:
        answer = _Answer(list(result.keys()))
        for _ in answer.batches(result):
            pass
    return answer.sha256()


@dataclass
class _Answer:
    """What is known of the rows so far. None of it depends on their order, or on where batches end."""

    headers: list[str]
    size: int = 0
    total: int = 0
    """The sum of the rows' hashes. Under exclusive or, two equal rows would cancel."""
    kinds: set[tuple[int, type]] = field(default_factory=set)
    with_commas: set[int] = field(default_factory=set)
    times: Counter[int] = field(default_factory=Counter)
    midnights: Counter[int] = field(default_factory=Counter)

    def batches(self, result: Result) -> Iterator[pl.DataFrame]:
        """Trimmed text by position, then for each column with fractions which of its values were stored as such."""
        most = min(_LARGEST_BATCH, most_rows(len(self.headers)))
        count = min(_FIRST_BATCH, most)
        while rows := result.fetchmany(count):
            texts, marks = zip(*map(self._column, range(len(self.headers)), zip(*rows, strict=True)), strict=True)
            frame = pl.DataFrame(trimmed(pl.DataFrame(texts)))
            self._add(frame)
            yield frame.with_columns(mark for mark in marks if mark is not None)
            count = min(most, 1 + batches.BATCH_BYTES * len(rows) // (1 + int(frame.estimated_size())))

    def stored_as(self, kinds: Collection[type]) -> frozenset[int]:
        """The columns that hold nothing else."""
        return frozenset(range(len(self.headers))) - {place for place, kind in self.kinds if kind not in kinds}

    def sha256(self) -> str:
        """Stored types count, since they decide how text such as 1.200 is read."""
        facts = (self.headers, sorted(self.stored_as(_DATES)), sorted(self.stored_as(_NUMBERS)), self.total)
        return hashlib.sha256(repr(facts).encode()).hexdigest()

    def _column(self, place: int, values: Sequence[object]) -> tuple[pl.Series, pl.Series | None]:
        kinds = set(map(type, values)) - {type(None)}
        text = pl.Series(str(place), values if kinds <= {str} else list(map(_text, values)), dtype=pl.String)
        if not any(isinstance(value, str) and value.strip() for value in (values if str in kinds else ())):
            kinds.discard(str)
        elif text.str.contains(",", literal=True).any():
            self.with_commas.add(place)
        if datetime in kinds:
            times = pl.Series([value.isoformat() for value in values if isinstance(value, datetime)])
            self.times[place] += len(times)
            self.midnights[place] += int(eastern_midnights(times).sum())
        self.kinds.update((place, kind) for kind in kinds)
        if kinds.isdisjoint(_FRACTIONS):
            return text, None
        return text, pl.Series(f"{_IS_STORED}{place}", [type(value) in _FRACTIONS for value in values])

    def _add(self, frame: pl.DataFrame) -> None:
        filled = frame.filter(pl.any_horizontal(pl.all().is_not_null()))
        self.size += sum(int(column.str.len_bytes().sum()) for column in filled)
        # Each value follows its length, so that no two rows are written alike. Polars' own hashes vary by release.
        cells = (pl.format("{}:{}", pl.col(name).str.len_bytes(), name).fill_null("-") for name in filled.columns)
        rows = filled.select(pl.concat_str(cells).cast(pl.Binary)).to_series().to_list()
        digests = np.frombuffer(b"".join([hashlib.sha256(row).digest() for row in rows]), "<u4").reshape(-1, 8)
        self.total += sum(int(word) << (32 * n) for n, word in enumerate(digests.sum(axis=0, dtype=np.uint64)))


def _split(content: bytes, width: int, mixed: Collection[str]) -> tuple[list[pl.Series], None]:
    frame = pl.read_ipc(content)
    columns = [
        without_point(text, frame[_IS_STORED + text.name])
        if text.name in mixed and _IS_STORED + text.name in frame
        else text
        for text in frame[:, :width]
    ]
    return columns, None


def _text(value: object) -> str | None:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, date):
        return value.isoformat()[:10]
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, Decimal):
        return re.sub(r"\.0*$", "", format(value, "f"))
    return bytes(value).hex() if isinstance(value, bytes | memoryview) else str(value).lower()
