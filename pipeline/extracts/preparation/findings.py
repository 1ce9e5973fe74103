"""The rows that preparation warns of or cannot use, counted in each chunk and worded for the whole extract."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import polars as pl
from polars import col

from pipeline.core.errors import InputError
from pipeline.core.wording import count, outcome_words
from pipeline.extracts.schemas import FINDINGS
from pipeline.partitions.partition import Partition
from pipeline.settings.study import Study


@dataclass
class Findings:
    """Those of one chunk. A row with the wrong number of fields will be rejected, and is not counted."""

    rows: pl.DataFrame
    study: Study
    found: dict[str, tuple[bool, int | None, int, int | None]] = field(default_factory=dict)
    on_settings: list[str] = field(default_factory=list)
    """Warnings that do not depend on the rows."""

    def warn(self, marked: pl.Series, words: str) -> None:
        """The words follow the number of rows."""
        self._note(marked, words, is_fault=False)

    def refuse(self, marked: pl.Series, words: str) -> None:
        """The same, for rows that stop the run."""
        self._note(marked, words, is_fault=True)

    def refuse_first(self, place: int, words: str) -> None:
        """The same, where only the first such row is known."""
        self.found[words] = (True, None, 0, self.rows["row"][place])

    def _note(self, marked: pl.Series, words: str, *, is_fault: bool) -> None:
        rows = self.rows.select("row", "status").filter(marked & ~self.rows["malformed"])
        deaths = int((rows["status"] == self.study.decrement).sum())
        self.found[words] = (is_fault, rows.height, deaths, rows["row"][0] if rows.height else None)

    def keep(self, chunk: Partition) -> None:
        """Leave them for `word_findings`, in place of any from an earlier parsing of the chunk."""
        if found := [(words, *facts) for words, facts in self.found.items()]:
            chunk.write(FINDINGS, pl.DataFrame(found, FINDINGS.columns, orient="row"))
        else:
            chunk.remove(FINDINGS)


def word_findings(chunks: Sequence[Partition], source: str, study: Study, *, is_list: bool) -> list[str]:
    """An extract's warnings, from all its chunks. Any fault is raised."""
    if not (frames := [chunk.read(FINDINGS) for chunk in chunks if chunk.has(FINDINGS)]):
        return []
    found = pl.concat(frames).group_by("words", "is_fault", maintain_order=True)
    totals = found.agg(col("rows", "deaths").sum(), col("first").min()).drop_nulls("first")
    ended = outcome_words(study.decrement).ended
    lines: dict[bool, list[str]] = {False: [], True: []}
    for words, is_fault, rows, deaths, first in totals.iter_rows():
        # The deaths of a list's members are in another file.
        dead = "" if is_list else f"{deaths:,} {ended}; "
        counted = f"{count(rows, 'row')} ({dead}first row {first})" if rows else f"row {first}"
        lines[is_fault].append(f"{source}: {counted} {words}")
    if lines[True]:
        raise InputError("\n".join(lines[True]))
    return lines[False]
