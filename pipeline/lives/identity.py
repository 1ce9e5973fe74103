"""Ids, postcodes and names in the form in which they are compared. A placeholder becomes null."""

from collections.abc import Sequence

import polars as pl

_PLACEHOLDER_WORDS = (
    *("UNKNOWN", "UNK", "NOTKNOWN", "NK", "NONE", "NULL", "NA", "NIL", "MISSING", "BLANK", "DUMMY"),
    *("NOTAVAILABLE", "NOTAPPLICABLE", "NOTPROVIDED", "NOTGIVEN", "TBA", "TBC", "TBD", "DECEASED"),
)
_ONE_DIGIT_REPEATED = "|".join(f"{digit}{{6,}}" for digit in range(1, 9))
_PLACEHOLDER_SHAPES = {
    "national_id": rf"0+|9{{3,}}|X+|{_ONE_DIGIT_REPEATED}|1234567890?|TN\d{{6}}[A-Z]?|(AA|XX|ZZ)(0{{6}}|9{{6}})[AXZ]?",
    # Short runs of nines are real where clients are numbered in sequence.
    "client_id": r"0+|9{5,}|X{2,}",
    "postcode": r"0+|9{4,}|X{2,}[0-9]*X*|ZZ.*",
    "forename": r"X{2,}",
    "surname": r"X{2,}",
}
# Written so, a placeholder word is somebody's name or initials.
_REAL_NAMES = {"forename": r"Na|Nil|([A-Z][. ]+)+[A-Z]\.?", "surname": r"Na|Null|(?i:blank)"}
# Letters that Unicode does not split into a base letter and an accent.
_LETTERS = {"Ø": "O", "Ł": "L", "Đ": "D", "Ð": "D", "Ħ": "H", "Þ": "TH", "Æ": "AE", "Œ": "OE", "ẞ": "SS"}
_APOSTROPHES = r"['`\u00b4\u02bb\u02bc\u2018\u2019]"
# In the scripts of South and South-East Asia, and in kana, a mark is a vowel or makes another consonant.
_ACCENTS = r"[\p{Cf}\p{M}--[\u0900-\u1aaf\u3099\u309a]]"
_PLAIN_TITLES = "MR|MRS|MS|MISS|MX|DR|PROF|MME|MLLE|MISTER|MADAME|MONSIEUR|REV|REVD|REVEREND|PROFESSOR|CAPT"
# These are also names or initials, so they go only from the front of another word.
_OTHER_TITLES = (
    "SIR|DAME|LORD|LADY|DOCTOR|HON|RT|MAJOR|MAJ|CAPTAIN|COL|COLONEL|LT|SGT|FR|FATHER|SR|SRA|SISTER|RABBI|HERR|FRAU|"
    "MASTER|MSTR|LATE|THE LATE|THE HON|THE RT|THE REV|THE REVD"
)
_SUFFIXES = "JR|JNR|SR|SNR|II|III|IV|ESQ|OBE|MBE|CBE|PHD|MD|DECEASED|DECD|MR|MRS|MS|MISS|DR"
_CONSONANT = "([A-Z--AEIOUY])"


def comparable(field: str, values: pl.Series, placeholders: Sequence[str]) -> pl.Series:
    """An identity field, folded for comparison. Names keep single spaces between their words."""
    if values.null_count() == values.len():
        return values
    own_words = _compact(pl.Series(placeholders, dtype=pl.String))
    words = [*_PLACEHOLDER_WORDS, *own_words, ""]

    def is_placeholder(compact: pl.Series) -> pl.Series:
        return compact.is_in(words) | compact.str.contains(f"^({_PLACEHOLDER_SHAPES[field]})$")

    # Names are slow to fold and often repeat, so each is folded once.
    is_name = field in ("forename", "surname")
    given = values.drop_nulls().unique() if is_name else values
    compact = _compact(given)
    # An id that a spreadsheet has rounded to 1.51037E+12 is shared by strangers.
    unusable = is_placeholder(compact) | given.str.contains(r"^\d([.,]\d+)?[eE]\+\d+$")
    if is_name:
        folded = given.to_frame().select(_name(pl.first())).to_series()
        is_real = given.str.contains(f"^({_REAL_NAMES[field]})$") & ~compact.is_in(own_words.implode())
        is_real &= ~compact.str.contains("^X+$")
        unusable = (unusable | is_placeholder(_compact(folded))) & ~is_real
        if field == "forename":
            # Without a vowel, JP is two initials.
            folded = folded.str.replace(f"^{_CONSONANT}{_CONSONANT}{_CONSONANT}?$", "$1 $2 $3").str.strip_chars()
        return folded.set(unusable, None).gather(values.cast(pl.Enum(given)).to_physical())
    # Client ids are a system's own keys, in which case, punctuation and leading zeros may matter.
    return (given if field == "client_id" else _unpadded(compact)).set(unusable.fill_null(False), None)


def _unpadded(text: pl.Series) -> pl.Series:
    """Without leading zeros, which one extract may have lost in a spreadsheet."""
    return text.str.strip_chars_start("0") if text.str.starts_with("0").any() else text


def _compact(text: pl.Series) -> pl.Series:
    """Upper-case letters and digits alone. Most values need only their spaces dropped, which is far quicker."""
    # Any spaces that the first rows do not foretell go with the other characters.
    if text.head(100).str.contains(" ", literal=True).any():
        text = text.str.replace_all(" ", "", literal=True)
    others = text.str.contains("[^A-Z0-9]").arg_true()
    if others.is_empty():
        return text
    return text.clone().scatter(others, text.gather(others).str.to_uppercase().str.replace_all(r"[^\p{L}\p{N}]", ""))


def _name(text: pl.Expr) -> pl.Expr:
    return (
        text.str.replace_all(_APOSTROPHES, "")
        .str.normalize("NFKD")
        .str.to_uppercase()
        .str.replace_many(_LETTERS)
        .str.replace_all(_ACCENTS, "")
        # Hyphens stay until the titles have gone, as HON-WAI has none.
        .str.replace_all(r"[^\p{L}\p{M}\p{N}\p{Pd}]+", " ")
        .str.replace_all(r"^[ \p{Pd}]+|[ \p{Pd}]+$", "")
        .str.replace(rf"( ({_SUFFIXES}))+$", "")
        .str.replace(rf"^(({_PLAIN_TITLES})([ \p{{Pd}}]+|$)|({_OTHER_TITLES}) )+", "")
        .str.replace_all(r"[ \p{Pd}]+", " ")
        .str.strip_chars()
    )
