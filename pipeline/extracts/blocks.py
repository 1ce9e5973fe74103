"""An extract parsed in blocks of its pieces, with the result of parsing it whole."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import polars as pl

from pipeline.core.errors import InputError, InternalCheckError
from pipeline.extracts.parsing.codes import count_unknown_codes, has_personal_value
from pipeline.extracts.parsing.format_inference import BlockEvidence, Choices, Evidence, SummedEvidence
from pipeline.extracts.policies import parse_policies
from pipeline.extracts.preparation.block import prepare
from pipeline.extracts.schemas import FORMAT_COUNTS, ROWS, UNKNOWN_CODES
from pipeline.extracts.sources.chunks import Piece, TextFile
from pipeline.extracts.sources.reader import OpenInput
from pipeline.extracts.text import Fields, match_fields
from pipeline.partitions import sizing
from pipeline.partitions.mapping import each_partition, map_partitions
from pipeline.partitions.partition import Partition
from pipeline.settings.sources import EXTRACT_FIELDS
from pipeline.store.work import Work

# The memory that text takes while it is parsed.
_PER_BYTE, _PER_CELL = 4, 40
# A level takes so much less than a row.
_LEVELS_PER_ROW = 2
# Smaller blocks are not worth sharing between threads.
_LEAST_SHARED = 100_000


@dataclass(frozen=True, kw_only=True)
class Block(Partition):
    """Pieces of one file. Its `rows` count a wide row as several."""

    file: TextFile
    file_number: int
    rows_before: int
    """What is added to its rows' numbers, in a pattern."""
    extract: int
    system: int
    choices: Choices = field(default_factory=dict)

    def fields(self, evidence: Evidence) -> Fields:
        """The text of its rows."""
        extract = self.settings.extracts[self.extract]
        fields = match_fields(self.file.table(), extract, EXTRACT_FIELDS, self.settings.factors_in(extract))
        return replace(fields, evidence=evidence)


def plan_blocks(work: Work, whole: OpenInput, first_number: int, extract: int, system: int) -> list[Block]:
    """The blocks of an extract, numbered on. None takes rows from two files."""
    settings, width = work.settings, len(whole.heading.headers)
    total = sum(_weight(piece, width) for file in whole.files for piece in file.pieces)
    most = sizing.rows_per_partition(settings)
    count = max(math.ceil(total / most), min(sizing.threads(settings), total // _LEAST_SHARED), 1)
    blocks: list[Block] = []
    for number, (file, before) in enumerate(zip(whole.files, whole.rows_before, strict=True)):
        # A first line that is no header may be a person, who must not be sent to a scheduler.
        heading = file.heading if file.heading.sure_of_header else replace(file.heading, headers=[""] * width)
        for pieces, weight in _runs(file.pieces, width, total / count, most):
            own = replace(file, heading=heading, pieces=pieces)
            facts = {"file_number": number, "rows_before": before, "extract": extract, "system": system}
            blocks.append(Block(work, "chunks", first_number + len(blocks), weight, file=own, choices={}, **facts))
    return blocks


def _weight(piece: Piece, width: int) -> int:
    return max(piece.rows, (_PER_BYTE * piece.size + _PER_CELL * piece.rows * width) // sizing.BYTES_PER_ROW)


def _runs(pieces: Sequence[Piece], width: int, aim: float, most: int) -> Iterator[tuple[tuple[Piece, ...], int]]:
    run: list[Piece] = []
    weight = 0
    for piece in pieces:
        if run and (weight >= aim or weight + _weight(piece, width) > most):
            yield tuple(run), weight
            run, weight = [], 0
        run.append(piece)
        weight += _weight(piece, width)
    if run:
        yield tuple(run), weight


@dataclass(frozen=True)
class Parsed:
    """How a block's parsing went."""

    rows: int
    choices: Choices
    is_written: bool


def parse_blocks(blocks: Sequence[Block]) -> tuple[list[Parsed], SummedEvidence]:
    """Write each block's `rows` on its own evidence, and add that up."""
    results, evidence = [], SummedEvidence()
    for block, parsed in zip(blocks, each_partition(_parse, blocks) if blocks else (), strict=True):
        results.append(parsed)
        evidence.add(block.file.heading.name, block.read(FORMAT_COUNTS))
        block.path(FORMAT_COUNTS).unlink()
        _refuse_countless_levels(block, evidence)
    return results, evidence


def _refuse_countless_levels(block: Block, evidence: SummedEvidence) -> None:
    most = _LEVELS_PER_ROW * sizing.rows_that_fit(block.settings)
    for matter, files in evidence.sums.items():
        if block.settings.memory_limit and matter.startswith("levels") and max(map(len, files.values())) > most:
            raise InputError(
                f"{block.file.heading.name}: there are too many {matter} to compare within memory_limit. "
                "Use a column with fewer, or raise the limit."
            )


def correct_blocks(blocks: Sequence[Block], results: Sequence[Parsed], choices: Choices) -> None:
    """Parse again those that chose otherwise than their whole file."""
    again = []
    for block, parsed in zip(blocks, results, strict=True):
        if not parsed.is_written:
            raise InternalCheckError(f"{block.file.heading.name}: a block has a fault that its file has not.")
        if (settled := {matter: choices[matter] for matter in parsed.choices}) != parsed.choices:
            again.append(replace(block, choices=settled))
    if again and not all(parsed.is_written for parsed in map_partitions(_parse, again)):
        raise InternalCheckError(f"{again[0].file.heading.name}: a block could not be parsed again.")


def is_personal(blocks: Sequence[Block], codes: list[str]) -> bool:
    """Whether any of the codes is a value in a personal column of any block."""
    blocks[0].work.write(UNKNOWN_CODES.numbered(blocks[0].extract), pl.Series("code", codes).to_frame())
    return any(map_partitions(_has_personal_value, blocks))


def _has_personal_value(block: Block) -> bool:
    codes = block.work.read(UNKNOWN_CODES.numbered(block.extract))["code"]
    return has_personal_value(block.fields(Evidence()), codes.to_list())


def _parse(block: Block) -> Parsed:
    evidence = BlockEvidence(dict(block.choices))
    fields, extract = block.fields(evidence), block.settings.extracts[block.extract]
    count_unknown_codes(fields, extract)
    is_written = False
    # The whole file has any such fault too, and words it with the others.
    with suppress(InputError):
        rows = parse_policies(fields, extract, block.settings.study)
        numbers = {"extract": pl.lit(block.extract, pl.Int64), "system": pl.lit(block.system, pl.Int64)}
        rows = rows.with_columns(pl.col("row") + block.rows_before, **numbers)
        rows, findings = prepare(rows, fields, block.work, block.extract)
        block.write(ROWS, rows)
        findings.keep(block)
        is_written = True
    if not block.choices:
        block.write(FORMAT_COUNTS, evidence.frame())
    return Parsed(fields.table.rows.len(), evidence.choices, is_written)
