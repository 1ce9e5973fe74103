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
# Letters that Unicode does not split into a base letter and an accent.
_LETTERS = {"Ø": "O", "Ł": "L", "Đ": "D", "Ð": "D", "Þ": "TH", "Æ": "AE", "Œ": "OE"}
_PLAIN_TITLES = "MR|MRS|MS|MISS|MX|DR|PROF|MME|MLLE"
# These are also names, so they go only from the front of another word.
_OTHER_TITLES = "SIR|DAME|LORD|LADY|REV|REVD|REVEREND|DOCTOR|PROFESSOR|HON|CAPT|MAJOR|HERR|FRAU|MASTER"


def comparable(field: str, values: pl.Series, placeholders: Sequence[str]) -> pl.Series:
    """An identity field, folded for comparison. Names keep single spaces between their words."""
    if values.null_count() == values.len():
        return values
    words = [*_PLACEHOLDER_WORDS, *_compact(pl.Series(placeholders, dtype=pl.String)), ""]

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
        folded = folded.set(unusable | is_placeholder(_compact(folded)), None)
        return folded.gather(values.cast(pl.Enum(given)).to_physical())
    # Client ids are a system's own keys, in which case and punctuation may matter.
    return (given if field == "client_id" else compact).set(unusable.fill_null(False), None)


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
        text.str.normalize("NFKD")
        .str.to_uppercase()
        .str.replace_many(_LETTERS)
        .str.replace_all(r"[\p{M}'’`]", "")
        .str.replace_all(r"[^\p{L}\p{N}]+", " ")
        .str.strip_chars()
        .str.replace(rf"^(({_PLAIN_TITLES})( |$)|({_OTHER_TITLES}) )+", "")
        .str.replace(r"( (JR|JNR|SR|SNR|ESQ|OBE|MBE|CBE))+$", "")
    )
