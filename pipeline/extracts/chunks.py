"""An extract parsed in chunks that fit in memory, with the same result as parsing it whole."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl

from pipeline.core.errors import InputError, InternalCheckError
from pipeline.extracts.fields import Fields, match_fields
from pipeline.extracts.optional_fields import with_optional_fields
from pipeline.extracts.parsing.codes import count_unknown_codes, has_personal_value
from pipeline.extracts.parsing.format_inference import Choices, ChunkInference, FileInference
from pipeline.extracts.policies import parse_policies
from pipeline.extracts.preparation.chunk import prepare
from pipeline.extracts.preparation.findings import Found
from pipeline.extracts.schemas import FORMAT_COUNTS, ROWS, UNKNOWN_CODES
from pipeline.extracts.sources.batches import Batch, TextFile
from pipeline.extracts.sources.reader import InputFile
from pipeline.partitions import sizing
from pipeline.partitions.mapping import each_partition, map_partitions
from pipeline.partitions.partition import Partition
from pipeline.settings.sources import IDENTITY_FIELDS
from pipeline.store.work import Work

# The memory that text takes while it is parsed.
_PER_BYTE, _PER_CELL = 4, 40
# A level takes so much less than a row.
_LEVELS_PER_ROW = 2
_LAYOUT = ("system", "dated", "is_exits", "^has_.*$")


@dataclass(frozen=True, kw_only=True)
class Chunk(Partition):
    """Batches of one file that are parsed together. Its `rows` count a wide row as several."""

    file: TextFile
    file_number: int
    extract: int
    choices: Choices = field(default_factory=dict)
    """The whole file's choices of format, if this chunk has to be parsed again."""

    def fields(self) -> Fields:
        """The text of its rows."""
        extract = self.settings.extracts[self.extract]
        return match_fields(
            self.file.table(), extract, self.settings.fields_in(extract), self.settings.factors_in(extract)
        )


def plan_chunks(work: Work, whole: InputFile, first_number: int, extract: int) -> list[Chunk]:
    """The fewest chunks of an extract, since joining them takes a copy. None has rows from two files."""
    width, most = len(whole.heading.headers), sizing.rows_per_partition(work.settings)
    total = sum(_weight(batch, width) for file in whole.files for batch in file.batches)
    chunks: list[Chunk] = []
    for place, file in enumerate(whole.files):
        # A first line that is no header may be a person, who must not be sent to a scheduler.
        heading = file.heading if file.heading.sure_of_header else replace(file.heading, headers=[""] * width)
        for batches, weight in _runs(file.batches, width, total / max(math.ceil(total / most), 1), most):
            run, number = replace(file, heading=heading, batches=batches), first_number + len(chunks)
            chunks.append(Chunk(work, "chunks", number, weight, file=run, file_number=place, extract=extract))
    return chunks


def _weight(batch: Batch, width: int) -> int:
    return max(batch.rows, (_PER_BYTE * batch.size + _PER_CELL * batch.rows * width) // sizing.BYTES_PER_ROW)


def _runs(batches: Sequence[Batch], width: int, aim: float, most: int) -> Iterator[tuple[tuple[Batch, ...], int]]:
    run: list[Batch] = []
    weight = 0
    for batch in batches:
        if run and (weight >= aim or weight + _weight(batch, width) > most):
            yield tuple(run), weight
            run, weight = [], 0
        run.append(batch)
        weight += _weight(batch, width)
    if run:
        yield tuple(run), weight


@dataclass(frozen=True)
class Parsed:
    """How a chunk's parsing went."""

    rows: int
    choices: Choices
    layout: dict[str, Any] | None
    """The values of `_LAYOUT` in its first row, if it has one. None if an error kept its rows from being written."""
    found: Found


def parse_chunks(chunks: Sequence[Chunk]) -> tuple[list[Parsed], FileInference]:
    """Write each chunk's `rows` in the formats that its rows suggest, and add up the counts behind those choices."""
    results, inference = [], FileInference()
    for chunk, parsed in zip(chunks, each_partition(_parse, chunks) if chunks else (), strict=True):
        results.append(parsed)
        inference.add(chunk.file.heading.name, chunk.read(FORMAT_COUNTS))
        chunk.remove(FORMAT_COUNTS)
        _refuse_countless_levels(chunk, inference)
    return results, inference


def _refuse_countless_levels(chunk: Chunk, inference: FileInference) -> None:
    most = _LEVELS_PER_ROW * sizing.rows_that_fit(chunk.settings)
    for topic, files in inference.sums.items():
        if chunk.settings.memory_limit and topic.startswith("levels") and max(map(len, files.values())) > most:
            raise InputError(
                f"{chunk.file.heading.name}: there are too many {topic} to compare within memory_limit. "
                "Use a column with fewer, or raise the limit."
            )


def correct_chunks(chunks: Sequence[Chunk], results: Sequence[Parsed], choices: Choices) -> list[Parsed]:
    """The results, after parsing again each chunk that chose other formats than its whole file."""
    again = {}
    for place, (chunk, parsed) in enumerate(zip(chunks, results, strict=True)):
        if parsed.layout is None:
            raise InternalCheckError(f"{chunk.file.heading.name}: a chunk has a fault that its file has not.")
        if (agreed := {question: choices[question] for question in parsed.choices}) != parsed.choices:
            again[place] = replace(chunk, choices=agreed)
    corrected = dict(zip(again, map_partitions(_parse, [*again.values()]), strict=True)) if again else {}
    if any(parsed.layout is None for parsed in corrected.values()):
        raise InternalCheckError(f"{chunks[0].file.heading.name}: a chunk could not be parsed again.")
    return [corrected.get(place, parsed) for place, parsed in enumerate(results)]


def is_personal(chunks: Sequence[Chunk], codes: list[str]) -> bool:
    """Whether any of the codes is a value in a personal column of any chunk."""
    chunks[0].work.write(UNKNOWN_CODES.numbered(chunks[0].extract), pl.Series("code", codes).to_frame())
    return any(map_partitions(_has_personal_value, chunks))


def _has_personal_value(chunk: Chunk) -> bool:
    return has_personal_value(chunk.fields(), chunk.work.read(UNKNOWN_CODES.numbered(chunk.extract))["code"].to_list())


def _parse(chunk: Chunk) -> Parsed:
    settings, inference, layout, found = chunk.settings, ChunkInference(dict(chunk.choices)), None, {}
    fields = replace(chunk.fields(), inference=inference)
    count_unknown_codes(fields)
    systems = [extract.system or number for number, extract in enumerate(settings.extracts)]
    # The whole file has any such fault too, and words it with the others.
    with suppress(InputError):
        rows = parse_policies(fields, settings.extracts[chunk.extract], settings.study).with_columns(
            pl.col("row") + chunk.file.rows_before,
            extract=pl.lit(chunk.extract, pl.Int64),
            system=pl.lit([*dict.fromkeys(systems)].index(systems[chunk.extract]), pl.Int64),
        )
        rows = with_optional_fields(rows, fields, settings.extracts[chunk.extract], settings)
        rows, findings = prepare(rows, fields, chunk.work, chunk.extract)
        chunk.write(ROWS, rows.rechunk())
        first = rows.head(1).select(_LAYOUT).with_columns(has_identity=any(name in fields for name in IDENTITY_FIELDS))
        layout, found = next(first.iter_rows(named=True), {}), findings.found
    if not chunk.choices:
        chunk.write(FORMAT_COUNTS, inference.frame())
    return Parsed(fields.table.rows.len(), inference.choices, layout, found)
