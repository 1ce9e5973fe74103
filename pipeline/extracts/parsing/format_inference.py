"""Format inference: choices that hold for a whole file, such as its decimal mark, though it is parsed in chunks.

A parser asks each such question through `Fields.infer`, with counts that add across chunks. Each chunk is first parsed
as its counts alone suggest. The same parser is then run on no rows and the summed counts, which gives the whole file's
errors, warnings and choices, and any chunk that chose otherwise is parsed again.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

import polars as pl

from pipeline.core.errors import InputError
from pipeline.extracts.schemas import FORMAT_COUNTS

Choice = TypeVar("Choice")
Question = tuple[str | None, str]
"""The name of a file, or None for all the files of a pattern; and what is asked of it."""
Choices = dict[Question, Any]
Decide = Callable[[Counter[str]], Choice]


@dataclass
class ChunkInference:
    """The inference for one chunk, which records its counts and never raises."""

    choices: Choices
    seen: dict[str, Mapping[str, int]] = field(default_factory=dict)

    def infer(self, question: Question, seen: Mapping[str, int], decide: Decide[Choice], guess: Choice) -> Choice:
        self.seen[question[1]] = seen
        if guess is None:
            return guess
        with suppress(InputError):
            guess = decide(Counter(seen))
        choice: Choice = self.choices.setdefault(question, guess)
        return choice

    def frame(self) -> pl.DataFrame:
        """The counts. Their values can be personal, so they travel in the work folder."""
        rows = [(topic, value, count) for topic, seen in self.seen.items() for value, count in seen.items()]
        return pl.DataFrame(rows, FORMAT_COUNTS.columns, orient="row")


@dataclass
class FileInference:
    """The inference from the counts of every chunk, summed by topic and file."""

    choices: Choices = field(default_factory=dict)
    sums: dict[str, dict[str, Counter[str]]] = field(default_factory=lambda: defaultdict(lambda: defaultdict(Counter)))

    def add(self, file: str, frame: pl.DataFrame) -> None:
        for topic, value, count in frame.iter_rows():
            self.sums[topic][file][value] += count

    def infer(self, question: Question, seen: Mapping[str, int], decide: Decide[Choice], guess: Choice) -> Choice:
        file, topic = question
        total: Counter[str] = Counter()
        for counts in self.sums[topic].values() if file is None else [self.sums[topic][file]]:
            total.update(counts)
        self.choices[question] = choice = decide(total)
        return choice
