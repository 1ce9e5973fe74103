"""The one reader: any input to columns of text. Nothing is parsed or inferred here."""

import hashlib
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from pipeline.core.errors import InputError
from pipeline.core.wording import listing
from pipeline.extracts.formats.delimited import read_delimited
from pipeline.extracts.sources.archives import ZIP, unpack
from pipeline.extracts.sources.batches import Spool, TextFile, in_batches
from pipeline.extracts.sources.code_pages import READ_AS_WESTERN
from pipeline.extracts.sources.header_footer import without_header_and_footer
from pipeline.extracts.sources.lines import as_lines
from pipeline.extracts.sources.storage import (
    SIGNATURE_BYTES,
    Buffers,
    earlier_faults_first,
    matching_files,
    peek,
    read_ahead,
    stored_buffers,
)
from pipeline.extracts.text import TextTable, stacked
from pipeline.settings.base import fold_header
from pipeline.settings.sources import Source
from pipeline.store.manifest import InputRecord, MatchedFile

# The least that a format which is read whole takes.
_MEMORY_PER_BYTE = 10
_WORKBOOKS, _PARQUET = (ZIP, b"\xd0\xcf\x11\xe0"), b"PAR1"
_SAS_FILES = (b"HEADER RECORD*******LIB", bytes(12) + b"\xc2\xea\x81\x60")


@dataclass(frozen=True)
class InputFile:
    """An input that has been hashed, checked and cut into batches."""

    heading: TextTable
    files: list[TextFile]
    sha256: str
    size: int
    matched: list[MatchedFile] = field(default_factory=list)
    """The files of a pattern."""

    @cached_property
    def _tables(self) -> list[TextTable]:
        return [replace(table := file.table(), rows=table.rows + file.rows_before) for file in self.files]

    @cached_property
    def table(self) -> TextTable:
        """Every row, in memory."""
        return stacked(self.heading, self._tables)

    def record(self, name: str, source: Source, rows: Sequence[int] = ()) -> InputRecord:
        """Its entry in the manifest. Give each file's number of `rows`, unless the whole `table` is in memory."""
        rows = rows or [table.rows.len() for table in self._tables]
        parts = [file.model_copy(update={"rows": number}) for file, number in zip(self.matched, rows, strict=False)]
        return InputRecord(
            source=name, path=source.path, sha256=self.sha256, bytes=self.size, rows=sum(rows), parts=parts
        )


def read_file(
    source: Source, locate: Callable[[str], Path], wanted: Collection[str], spool: Spool | None = None
) -> InputFile:
    """Read a file, the files that a pattern matches, or a query: into a spool, or else into memory.

    `wanted` are the column names expected, by which the header is found below any title lines.
    """
    spool = spool or Spool(spare=math.inf)
    if source.query:
        from pipeline.extracts.formats.queries import read_query

        file, sha256, size = read_query(source, locate, spool, wanted)
        return InputFile(file.heading, [file], sha256, size)
    paths = matching_files(locate(source.path), source.path)
    files = [_open_one(path, source.model_copy(update={"path": name}), wanted, spool) for name, path in paths.items()]
    return files[0][0] if source.path in paths else _joined(files, source)


def _open_one(path: Path, source: Source, wanted: Collection[str], spool: Spool) -> tuple[InputFile, int]:
    """A file, and the number of its last row."""
    digest, size = hashlib.sha256(), 0

    def hashed() -> Buffers:
        nonlocal size
        for buffer in stored_buffers(path, source):
            digest.update(buffer)
            size += len(buffer)
            yield buffer

    content = read_ahead(unpack(hashed(), source, spool))
    file, last_row = without_header_and_footer(_cut(content, source, wanted, spool))
    return InputFile(file.heading, [file], digest.hexdigest(), size), last_row


def _cut(content: Buffers, source: Source, wanted: Collection[str], spool: Spool) -> TextFile:
    """The file in batches. Its format is told by content, not by name, and no other format's reader is imported."""
    start, content = peek(content, SIGNATURE_BYTES)
    with earlier_faults_first(content):
        if start.startswith(_WORKBOOKS):
            from pipeline.extracts.formats.workbook import read_workbook

            return in_batches(read_workbook(_whole(content, source, spool, "a workbook"), source, wanted, spool), spool)
        if source.sheet or source.range:
            raise InputError(f"{source.path} is not a workbook, so `sheet` and `range` do not apply. Remove them.")
        if start.startswith(_PARQUET):
            from pipeline.extracts.formats.parquet import read_parquet

            return read_parquet(spool.keep(content), source.path, wanted, spool)
        if start.startswith(_SAS_FILES):
            from pipeline.extracts.formats.sas import read_sas

            return in_batches(read_sas(_whole(content, source, spool, "a SAS file"), source, wanted), spool)
    warnings: list[str] = []
    with earlier_faults_first(lines := as_lines(content, source, warnings)):
        if source.fixed_width:
            from pipeline.extracts.formats.fixed_width import read_fixed_width

            file = read_fixed_width(lines, source, spool)
        else:
            file = read_delimited(lines, source, wanted, spool)
    return replace(file, heading=replace(file.heading, warnings=(*warnings, *file.heading.warnings)))


def _whole(content: Buffers, source: Source, spool: Spool, kind: str) -> bytes:
    buffers, size = [], 0
    for buffer in content:
        spool.refuse_beyond_room(_MEMORY_PER_BYTE * (size := size + len(buffer)), source.path, kind)
        buffers.append(buffer)
    return b"".join(buffers)


def _joined(inputs: list[tuple[InputFile, int]], source: Source) -> InputFile:
    """The files one below another, with their rows numbered on."""
    first, before = inputs[0][0].heading, 0
    seen: dict[str, str] = {}
    files, matched, spans = [], [], []
    for opened, last_row in inputs:
        files.append(replace(_in_order_of(first, opened.files[0]), rows_before=before))
        name = opened.heading.name
        if last_row and not source.is_dated_by_name and seen.setdefault(opened.sha256, name) != name:
            raise InputError(f"{name} is a copy of {seen[opened.sha256]} and would count twice. Remove one.")
        matched.append(MatchedFile(path=name, sha256=opened.sha256, first_row=before + 1))
        spans.append((files[-1].heading, before + 1, before + last_row))
        before += last_row
    common = replace(
        first,
        stored_dates=frozenset.intersection(*(file.heading.stored_dates for file in files)),
        stored_numbers=frozenset.intersection(*(file.heading.stored_numbers for file in files)),
        warnings=_of_pattern([warning for file in files for warning in file.heading.warnings], len(files)),
    )
    return InputFile(
        replace(common, name=source.path, files=tuple(spans)),
        [replace(file, heading=replace(common.for_file(file.heading), warnings=())) for file in files],
        hashlib.sha256("".join(opened.sha256 for opened, _ in inputs).encode()).hexdigest(),
        sum(opened.size for opened, _ in inputs),
        matched,
    )


def _of_pattern(warnings: list[str], files: int) -> tuple[str, ...]:
    """The files' warnings, with one for all those that are read as Windows-1252."""
    western = [warning.removesuffix(f": {READ_AS_WESTERN}") for warning in warnings if READ_AS_WESTERN in warning]
    others = [warning for warning in warnings if READ_AS_WESTERN not in warning]
    rest = " The setting holds for the whole pattern, so list any files in UTF-8 apart." * (len(western) < files)
    return (*[f"{listing(western)}: {READ_AS_WESTERN}{rest}"] * bool(western), *others)


def _in_order_of(first: TextTable, file: TextFile) -> TextFile:
    table = file.heading
    theirs, ours = ([fold_header(header) for header in heading.headers] for heading in (first, table))
    if table.delimiter != first.delimiter:
        raise InputError(f"{table.name} is in another format than {first.name}. Make it an extract of its own.")
    if ours == theirs:
        return file
    if sorted(ours) != sorted(theirs) or len(set(ours)) < len(ours):
        odd = f": {listing(sorted(set(ours) ^ set(theirs)))}" if first.sure_of_header and table.sure_of_header else ""
        raise InputError(f"{table.name} has other columns than {first.name}{odd}. Make it an extract of its own.")
    order = tuple(ours.index(header) for header in theirs)
    dates, numbers = (frozenset(map(order.index, places)) for places in (table.stored_dates, table.stored_numbers))
    return replace(file, order=order, heading=replace(table, stored_dates=dates, stored_numbers=numbers))
