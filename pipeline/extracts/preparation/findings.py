"""The rows that preparation warns of or cannot use, counted in each chunk and worded for the whole extract."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import polars as pl

from pipeline.core.errors import InputError
from pipeline.core.wording import count, outcome_words
from pipeline.settings.study import Study


class Finding(NamedTuple):
    """The rows of one chunk that a warning or an error concerns. `rows` is 0 where only the first is known."""

    is_fault: bool
    rows: int
    deaths: int
    first_row: int | None


Found = dict[str, Finding]


@dataclass
class Findings:
    """What preparation finds in one chunk. A malformed row will be rejected, and is not counted."""

    rows: pl.DataFrame
    study: Study
    found: Found = field(default_factory=dict)
    on_settings: list[str] = field(default_factory=list)
    """Warnings that do not depend on the rows."""

    def warn(self, marked: pl.Series, words: str, *, is_fault: bool = False) -> None:
        """The words follow the number of rows."""
        rows = self.rows.select("row", "status").filter(marked & ~self.rows["malformed"])
        deaths = int((rows["status"] == self.study.decrement).sum())
        self.found[words] = Finding(is_fault, rows.height, deaths, rows["row"][0] if rows.height else None)

    def refuse(self, marked: pl.Series, words: str) -> None:
        """The same, for rows that stop the run."""
        self.warn(marked, words, is_fault=True)

    def refuse_first(self, place: int, words: str) -> None:
        """The same, where only the first such row is known."""
        self.found[words] = Finding(True, 0, 0, self.rows["row"][place])


def word_findings(chunks: Iterable[Found], source: str, study: Study, *, is_list: bool) -> list[str]:
    """An extract's warnings, from what was found in each of its chunks, in order. Any error is raised."""
    by_words: dict[str, list[Finding]] = defaultdict(list)
    for found in chunks:
        for words, finding in found.items():
            by_words[words].append(finding)
    ended = outcome_words(study.decrement).ended
    lines: dict[bool, list[str]] = {False: [], True: []}
    for words, findings in by_words.items():
        if (first := next((each.first_row for each in findings if each.first_row), None)) is None:
            continue
        rows, deaths = sum(each.rows for each in findings), sum(each.deaths for each in findings)
        # The deaths of a list's members are in another file.
        dead = "" if is_list else f"{deaths:,} {ended}; "
        counted = f"{count(rows, 'row')} ({dead}first row {first})" if rows else f"row {first}"
        lines[findings[0].is_fault].append(f"{source}: {counted} {words}")
    if lines[True]:
        raise InputError("\n".join(lines[True]))
    return lines[False]
