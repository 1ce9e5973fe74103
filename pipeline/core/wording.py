"""Small helpers for messages."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from itertools import pairwise
from typing import NamedTuple


class Outcomes(NamedTuple):
    """Words for the rows that report the decrement studied, and for the others: after a count, and as a class."""

    ended: str
    other: str
    all_ended: str
    all_others: str


def outcome_words(decrement: str) -> Outcomes:
    """A lapse is not a death, and those who did not lapse may be dead."""
    if decrement == "death":
        return Outcomes("dead", "alive", "deaths", "the living")
    return Outcomes(f"ended by {decrement}", "not", "such rows", "the rest")


def figure(number: float) -> str:
    """A count with commas. Grouped deaths may be fractions, which get two decimals."""
    return f"{number:,.2f}".removesuffix(".00")


def count(number: float, noun: str, plural: str | None = None) -> str:
    """A number with its noun: `1 life`, `2,000 lives`."""
    return f"{figure(number)} {noun if number == 1 else plural or noun + 's'}"


def band_name(age: int, width: int | None) -> str:
    """Such as 70, 60-64 or 85+."""
    return f"{age}+" if width is None else str(age) if width == 1 else f"{age}-{age + width - 1}"


def break_labels(breaks: Iterable[float]) -> list[str]:
    """The names of the bands that these values start, and of the one below them."""
    texts = [f"{value:.12g}" for value in breaks]
    if not texts:
        return ["all"]
    return [f"under {texts[0]}", *(f"{a} to under {b}" for a, b in pairwise(texts)), f"{texts[-1]} and over"]


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, then how many were left out."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or all of them when none is near."""
    by_folded = {name.casefold(): name for name in known}
    nearest = get_close_matches(word.casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean '{by_folded[nearest[0]]}'?"
    return f"Choose from: {listing(by_folded.values(), 30)}."


def describe_level(labels: Mapping[str, object]) -> str:
    """`sex = F, region = north`, or `all` when there are no groups."""
    return ", ".join(f"{name} = {'(missing)' if level is None else level}" for name, level in labels.items()) or "all"


def describe_group(labels: Mapping[str, object]) -> str:
    """` for sex = F, region = north`, or nothing when there are no groups."""
    known = [f"{name} = {level}" for name, level in labels.items() if level is not None]
    return f" for {', '.join(known)}" if known else ""
