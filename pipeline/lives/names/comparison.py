"""Comparisons of folded names."""

import re
from itertools import zip_longest
from unicodedata import east_asian_width

import jellyfish
from rapidfuzz.distance import OSA

_SHORTEST_MISTYPED = 5
_SOUNDEX_DIGITS = str.maketrans("BFPVCGJKQSXZDTLMNR", "111122222222334556", "HW")


def joined(name: str) -> str:
    """The name without spaces, so that MARY ANN is MARYANN."""
    return name.replace(" ", "")


def metaphone(name: str) -> str:
    """The name's Metaphone code. Names that have none, as in other alphabets, stand for themselves."""
    letters = joined(name)
    return (jellyfish.metaphone(letters) if _has_sound(letters) else "") or letters


def same_soundex(first: str, second: str) -> bool:
    """Whether the Soundex codes agree, as those of MEIER and MEYER do where Metaphone's do not.

    Soundex stops at four consonants, which every VAN DER shares. So those that follow must agree too, as far as the
    shorter name goes.
    """
    one, other = joined(first), joined(second)
    if not (_has_sound(one) and _has_sound(other)):
        return one == other
    if jellyfish.soundex(one) != jellyfish.soundex(other):
        return False
    return all(left == right for left, right in zip(_consonants(one), _consonants(other), strict=False))


def _consonants(letters: str) -> list[str]:
    return re.findall(r"(\d)\1*", letters.translate(_SOUNDEX_DIGITS))


def _has_sound(letters: str) -> bool:
    return letters.isascii() and letters.isalpha() and len(letters) > 1


def forenames_agree(first: str, second: str) -> bool:
    """Whether each word is the other's, or its initial. Words beyond the shorter name are ignored."""
    return joined(first) == joined(second) or all(
        one == other or _is_initial(one, other) or _is_initial(other, one)
        for one, other in zip(first.split(), second.split(), strict=False)
    )


def _is_initial(letter: str, word: str) -> bool:
    """One Chinese or Japanese character is a whole name."""
    return letter == word[0] and east_asian_width(letter) != "W"


def completed(name: str, other: str) -> str:
    """The name with what an agreeing one adds to it: J PAUL and JOHN make JOHN PAUL."""
    if joined(name) == joined(other) or not forenames_agree(name, other):
        return name
    return " ".join(max(words, key=len) for words in zip_longest(name.split(), other.split(), fillvalue=""))


def one_slip_apart(first: str, second: str) -> bool:
    """Whether one letter was added, dropped, changed or transposed. Short names that close are different names."""
    one, other = joined(first), joined(second)
    return max(len(one), len(other)) >= _SHORTEST_MISTYPED and OSA.distance(one, other, score_cutoff=1) == 1
