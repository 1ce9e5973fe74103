"""What is settled for a whole file, though the file is parsed in chunks.

Whatever depends on other rows is asked through `infer`, with counts that add. Each chunk is parsed on its own
counts. The same parser is then run on no rows and the sums, which gives the whole file's faults, warnings and choices,
and any chunk that chose otherwise is parsed again.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import polars as pl

from pipeline.core.errors import InputError
from pipeline.extracts.schemas import FORMAT_COUNTS

Choice = TypeVar("Choice")
Choices = dict[tuple[str | None, str], Any]
"""By file, or None for all the files of a pattern, and by question."""
Decide = Callable[[Counter[str]], Choice]


class FormatInference:
    """That of a table which is all there is."""

    def infer(
        self, file: str | None, question: str, seen: Mapping[str, int], decide: Decide[Choice], guess: Choice
    ) -> Choice:
        """What `decide` makes of the counts. It may warn or raise, and `guess` serves until the rest is known."""
        return decide(Counter(seen))


@dataclass
class ChunkInference(FormatInference):
    """That of one chunk, which is kept for adding up and can stop nothing."""

    choices: Choices
    seen: dict[str, Mapping[str, int]] = field(default_factory=dict)

    def infer(
        self, file: str | None, question: str, seen: Mapping[str, int], decide: Decide[Choice], guess: Choice
    ) -> Choice:
        self.seen[question] = seen
        if guess is None:
            return guess
        try:
            likely = decide(Counter(seen))
        except InputError:
            likely = guess
        choice: Choice = self.choices.setdefault((file, question), likely)
        return choice

    def frame(self) -> pl.DataFrame:
        """The counts. Their values can be personal, so they travel in the work folder."""
        rows = [(question, value, count) for question, seen in self.seen.items() for value, count in seen.items()]
        return pl.DataFrame(rows, FORMAT_COUNTS.columns, orient="row")


@dataclass
class FileInference(FormatInference):
    """That of every chunk."""

    choices: Choices = field(default_factory=dict)
    sums: dict[str, dict[str, Counter[str]]] = field(default_factory=lambda: defaultdict(lambda: defaultdict(Counter)))

    def add(self, file: str, frame: pl.DataFrame) -> None:
        for question, value, count in frame.iter_rows():
            self.sums[question][file][value] += count

    def infer(
        self, file: str | None, question: str, seen: Mapping[str, int], decide: Decide[Choice], guess: Choice
    ) -> Choice:
        total: Counter[str] = Counter()
        for counts in self.sums[question].values() if file is None else [self.sums[question][file]]:
            total.update(counts)
        self.choices[file, question] = choice = decide(total)
        return choice
