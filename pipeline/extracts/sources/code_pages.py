"""Text that is not UTF-8 and does not say what it is: Windows-1252, unless its words show otherwise.

No test can tell every code page from that one: Czech `ř` is Danish `ø`. So reading it always gives a warning.
"""

import re
from dataclasses import dataclass, field

import numpy as np

from pipeline.core.errors import InputError

WESTERN = "cp1252"
READ_AS_WESTERN = (
    'this is not UTF-8, so it is read as Windows-1252, which Excel\'s plain "CSV" is on a Western Windows. If so, set '
    'encoding = "cp1252". If not, accented letters are misread: set `encoding` to the code page that it was saved in.'
)
_OTHERS = {
    "cp1250": "Central European Windows",
    "mac_roman": "a Mac",
    "cp850": "MS-DOS",
    "cp1251": "Cyrillic",
    "cp1253": "Greek",
    "cp1255": "Hebrew",
    "cp1256": "Arabic",
    "cp1257": "Baltic",
    "cp932": "Japanese",
    "gbk": "simplified Chinese",
    "cp950": "traditional Chinese",
    "cp949": "Korean",
}
_SAMPLE_WORDS, _LONGEST_WORD = 5000, 40
_WORD = re.compile(rb"[A-Za-z\x80-\xff]*")
_UNDEFINED = re.compile(rb"[\x81\x8d\x8f\x90\x9d]")
# Accented Latin letters, punctuation and the euro in UTF-8. As Windows-1252 they are `Ã©` and the like.
_UTF_8 = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|\xe2[\x80\x82][\x80-\xbf]")
_ACCENTED, _CAPITAL = "[À-ÖØ-öø-ſ]", "[À-ÖØ-ÞŒŠŽŸ]"
_LETTER = "[A-Za-zÀ-ÖØ-öø-ſ]"
_BETWEEN_WORDS = re.compile("[’‘´–—·°ºª«»“…\u00a0\u00ad]")
_ODD_IN_LATIN = re.compile(
    rf"{_ACCENTED}{{4}}|^{_ACCENTED}{{2,}}$|[a-z]{_CAPITAL}|^{_CAPITAL}{{2}}[a-z]"
    rf"|{_LETTER}(?!{_LETTER}).+{_LETTER}|{_LETTER}[‚„†‡ˆ‰‹˜›¢¤¥¦¨¬¯±¸¹¼¾¿]|[£‚†‡ˆ‰˜¤¥¦¨¬¯¸¹³]{_LETTER}{{3}}"
    rf"|^(?=.*{_ACCENTED})[^A-Za-z]{{2,}}$"
)


@dataclass
class WesternText:
    """Decodes a file's bytes as Windows-1252, and gathers what would show that to be wrong."""

    name: str
    place: str
    """What is first seen not to be UTF-8, such as `line 5`."""
    has_utf_8: bool = False
    has_undefined: bool = False
    is_binary: bool = False
    words: list[bytes] = field(default_factory=list)
    """The first that are not ASCII. They may be names, so no message quotes them."""

    def decode(self, content: bytes) -> bytes:
        """As UTF-8. The content must not end within a word."""
        self.is_binary |= b"\x00" in content
        if self.is_binary or content.isascii():
            return content
        characters = np.frombuffer(content, np.uint8)
        beyond_ascii = characters >= 0x80
        self.has_undefined |= bool(_UNDEFINED.search(characters[beyond_ascii].tobytes()))
        if (beyond_ascii[1:] & beyond_ascii[:-1]).any():
            self.has_utf_8 |= bool(_UTF_8.search(content))
        end = 0
        for place in np.flatnonzero(beyond_ascii)[: _SAMPLE_WORDS * _LONGEST_WORD].tolist():
            if len(self.words) >= _SAMPLE_WORDS:
                break
            if place >= end:
                before = _word(content[max(end, place - _LONGEST_WORD) : place][::-1], 0)[::-1]
                rest = _word(content, place)
                self.words.append(before + rest[:_LONGEST_WORD])
                end = place + len(rest)
        return content.decode(WESTERN, errors="replace").encode()

    def warning(self) -> str:
        """What to say once all is read. Raises if the text is plainly something else."""
        words = set(self.words)
        is_western = not self.has_undefined and _reads_well(words, WESTERN)
        # What holds null bytes is refused for those.
        if self.is_binary or (is_western and not self.has_utf_8):
            return f"{self.name}: {READ_AS_WESTERN}"
        if self.has_utf_8 and (is_western or _reads_well({word for word in words if not _UTF_8.search(word)}, WESTERN)):
            raise InputError(
                f"{self.name}: {self.place} is not UTF-8 text, though other text is, as when two files are "
                'joined. Export it again in one encoding, or set encoding = "latin-1" if its accents do not matter.'
            )
        fitting = [name for name in _OTHERS if _reads_well(words, name)] or list(_OTHERS)[:4]
        choices = ", ".join(f'encoding = "{name}" for {_OTHERS[name]}' for name in fitting)
        raise InputError(
            f"{self.name}: {self.place} is not UTF-8 text, and the file's words do not look like Windows-1252. "
            f'Save it as "CSV UTF-8", or name its code page: {choices}; or "cp1252" if it is Western after all.'
        )


def _word(content: bytes, start: int) -> bytes:
    found = _WORD.match(content, start)
    return found[0] if found else b""


def _reads_well(words: set[bytes], encoding: str) -> bool:
    """Whether under a fifth of the words are odd. One stray symbol must not stop a file of many names."""
    return 5 * sum(_is_odd(word.decode(encoding, errors="replace")) for word in words) < max(len(words), 1)


def _is_odd(text: str) -> bool:
    """Other alphabets become runs of accents, and other Latin code pages put symbols or capitals within words."""
    for word in _BETWEEN_WORDS.split(text):
        if "\ufffd" in word:
            return True
        if any(letter.isalpha() and letter >= "\u0370" for letter in word):
            is_cased_well = word in (word.lower(), word.upper(), word.capitalize())
            if not (word.isalpha() and min(word) >= "\u0370" and is_cased_well):
                return True
        elif _ODD_IN_LATIN.search(word):
            return True
    return False
