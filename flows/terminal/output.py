"""Output. Results go to standard output, progress and warnings to standard error, and all as plain text."""

import os
import re
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from rich.cells import cell_len

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


@dataclass(frozen=True)
class Summary:
    """Results and warnings, for the terminal or a Prefect artifact."""

    lines: list[str]
    warnings: Sequence[str] = ()


def printable(text: str) -> str:
    """Text from users' files must not move the cursor or retitle the window."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def say(text: str = "", *, flush: bool = False) -> None:
    """Print a result."""
    print(printable(text), flush=flush)


def note(text: str) -> None:
    """Print progress."""
    print(printable(text), file=sys.stderr)


def complain(label: str, text: str, style: str) -> None:
    """Print a warning or an error."""
    from rich.console import Console

    sys.stdout.flush()
    console = Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)
    console.print(f"{label}:", style=style, end=" ")
    console.print(printable(text))


def warn(warnings: Iterable[str]) -> None:
    """Print warnings."""
    for warning in warnings:
        complain("Warning", warning, "yellow")


def print_summary(summary: Summary) -> None:
    """The version exists, so a closed or full output must not make the run look failed."""
    try:
        say("\n".join(summary.lines), flush=True)
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    warn(summary.warnings)


@contextmanager
def progress(label: str) -> Iterator[None]:
    """A spinner on a terminal while the work goes on, then a line with the time that it took."""
    from rich.console import Console

    console, started = Console(stderr=True, highlight=False), time.monotonic()
    with console.status(label):
        yield
    console.print(f"{label} ({time.monotonic() - started:.1f} s)", style="dim")


def say_table(headers: Sequence[str], rows: Sequence[Sequence[object]], indent: str = "") -> None:
    """Print aligned columns."""
    for line in table_lines(headers, rows, indent):
        print(line)


def table_lines(headers: Sequence[str], rows: Sequence[Sequence[object]], indent: str = "") -> Iterator[str]:
    """Aligned columns, with numbers to the right. Nothing is cut to fit the window."""
    numeric = [all(row[n] is None or _is_number(row[n]) for row in rows) for n in range(len(headers))]
    lines = [[printable(_cell(value)).replace("\n", "\\n") for value in row] for row in (headers, *rows)]
    widths = [max(cell_len(line[n]) for line in lines) for n in range(len(headers))]
    for line in lines:
        padding = [" " * (width - cell_len(text)) for text, width in zip(line, widths, strict=True)]
        cells = (pad + text if right else text + pad for text, pad, right in zip(line, padding, numeric, strict=True))
        yield (indent + "  ".join(cells)).rstrip()


def _is_number(value: object) -> bool:
    return re.fullmatch(r"-?([\d,]+\.?\d*(e[+-]\d+)?%?|inf)", _cell(value)) is not None


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.8g}" if abs(value) < 1e7 or abs(value) >= 1e15 else f"{value:.1f}"
    return "" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
