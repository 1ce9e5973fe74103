"""The samples drawn so far and the mutants judged equivalent, which are kept in record.toml."""

import tomllib
from pathlib import Path
from typing import NamedTuple

TARGET = 0.9


class Score(NamedTuple):
    caught: int
    equivalent: int
    survived: int

    @classmethod
    def of(cls, outcomes):
        return cls(*map(outcomes.count, cls._fields))

    @property
    def share(self):
        """Caught, with the equivalent mutants left aside."""
        return self.caught / (self.caught + self.survived) if self.caught + self.survived else 1

    def __str__(self):
        return f"{self.caught} caught, {self.equivalent} equivalent, {self.survived} survived: {self.share:.1%}"


def _read():
    return tomllib.loads(Path(__file__).with_name("record.toml").read_text(encoding="utf-8"))


def samples():
    return _read().get("samples", [])


def next_seed():
    return 1 + max((sample["seed"] for sample in samples()), default=0)


def equivalent_mutants():
    """The reason for each, by its name."""
    return {entry["mutant"]: entry["reason"] for entry in _read().get("equivalent", [])}
