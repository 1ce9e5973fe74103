"""What is settled for a whole file, though the file is parsed in blocks.

Whatever depends on other rows is asked through `settle`, with counts that add. Each block is parsed on its own
counts. The same parser is then run on no rows and the sums, which gives the whole file's faults, warnings and choices,
and any block that chose otherwise is parsed again.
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
"""By file, or None for all the files of a pattern, and by matter."""
Judge = Callable[[Counter[str]], Choice]


class Evidence:
    """That of a table which is all there is."""

    def settle(
        self, file: str | None, matter: str, seen: Mapping[str, int], judge: Judge[Choice], guess: Choice
    ) -> Choice:
        """What `judge` makes of the counts. It may warn or raise, and `guess` serves until the rest is known."""
        return judge(Counter(seen))


@dataclass
class BlockEvidence(Evidence):
    """That of one block, which is kept for adding up and can stop nothing."""

    choices: Choices
    seen: dict[str, Mapping[str, int]] = field(default_factory=dict)

    def settle(
        self, file: str | None, matter: str, seen: Mapping[str, int], judge: Judge[Choice], guess: Choice
    ) -> Choice:
        self.seen[matter] = seen
        if guess is None:
            return guess
        try:
            own = judge(Counter(seen))
        except InputError:
            own = guess
        choice: Choice = self.choices.setdefault((file, matter), own)
        return choice

    def frame(self) -> pl.DataFrame:
        """The counts. Their values can be personal, so they travel in the work folder."""
        rows = [(matter, value, count) for matter, seen in self.seen.items() for value, count in seen.items()]
        return pl.DataFrame(rows, FORMAT_COUNTS.columns, orient="row")


@dataclass
class SummedEvidence(Evidence):
    """That of every block."""

    choices: Choices = field(default_factory=dict)
    sums: dict[str, dict[str, Counter[str]]] = field(default_factory=lambda: defaultdict(lambda: defaultdict(Counter)))

    def add(self, file: str, frame: pl.DataFrame) -> None:
        for matter, value, count in frame.iter_rows():
            self.sums[matter][file][value] += count

    def settle(
        self, file: str | None, matter: str, seen: Mapping[str, int], judge: Judge[Choice], guess: Choice
    ) -> Choice:
        total: Counter[str] = Counter()
        for own in self.sums[matter].values() if file is None else [self.sums[matter][file]]:
            total.update(own)
        self.choices[file, matter] = choice = judge(total)
        return choice
