"""Faults that Lifestudy reports in words, each with its exit status.

A message names the file, row or key, the cause and the remedy. It never quotes a personal value.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


class LifestudyError(Exception):
    """A fault with a message written for the user."""

    exit_status = 1


class InputError(LifestudyError):
    """A wrong call, wrong settings or a file that cannot be read."""

    exit_status = 2


class TransientError(InputError):
    """An input that cannot be read now, but may be later."""


class DataCheckError(LifestudyError):
    """The data were read, but failed a check."""

    exit_status = 3


class PublishError(LifestudyError):
    """The version is stored, but publishing it failed or awaits approval."""

    exit_status = 4


class TransientPublishError(PublishError):
    """The database cannot be written now, but may be later."""


class InternalCheckError(LifestudyError):
    """Lifestudy's own results disagree with each other, so none may be stored."""

    def __str__(self) -> str:
        return f"{super().__str__()} This is a fault in Lifestudy, not in your data; please report it."


class Faults:
    """Faults in independent parts of the input, gathered so that the user hears of them all at once."""

    def __init__(self) -> None:
        self.errors: list[InputError | DataCheckError] = []

    @contextmanager
    def noted(self) -> Iterator[None]:
        """Keep a fault in the block, and go on after it."""
        try:
            yield
        except (InputError, DataCheckError) as error:
            self.errors.append(error)

    def raise_all(self) -> None:
        """Raise one error with every message, if there is any. Unreadable input decides the exit status."""
        if self.errors:
            kind: type[LifestudyError] = DataCheckError
            if any(isinstance(error, InputError) for error in self.errors):
                kind = TransientError if all(isinstance(error, TransientError) for error in self.errors) else InputError
            if len({type(error) for error in self.errors}) == 1:
                kind = type(self.errors[0])
            raise kind("\n".join(dict.fromkeys(map(str, self.errors))))


def missing_package(user: str, package: str) -> InputError:
    """The fault for an optional package that is not installed."""
    return InputError(f"{user} needs {package}, which is not installed. Run: pip install {package}")


@contextmanager
def new_file(path: Path) -> Iterator[BinaryIO]:
    """A file that the user named, open for writing. Nothing is overwritten."""
    try:
        with path.open("xb") as file:
            yield file
    except OSError as error:
        raise InputError(f"{path}: cannot write a new file there ({error.strerror}). Choose another name.") from None
