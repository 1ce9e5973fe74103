"""Ids, postcodes and names in the form in which they are compared. A placeholder becomes null."""

from collections.abc import Sequence

import polars as pl
from polars import col

from pipeline.extracts.parsing.decoding import SEPARATOR, without_zero_decimals

NAMES = ("forename", "surname")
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
# An id that a spreadsheet has rounded to 1.51037E+12 is shared by strangers.
_ROUNDED = r"^\d([.,]\d+)?[eE]\+\d+$"
_CONSONANT = "([A-Z--AEIOUY])"


def comparable(field: str, values: pl.Series, placeholders: Sequence[str]) -> pl.Series:
    """An identity field, folded for comparison. Names keep single spaces between their words."""
    if not values.count():
        return values
    user_words = _compact(pl.Series(placeholders, dtype=pl.String))
    if field in NAMES:
        return _folded_names(field, values, user_words)
    # Most ids and postcodes need only their spaces dropped, and one search finds the others. Any spaces that the
    # first rows do not foretell make a value one of those.
    has_spaces = field != "client_id" and values.head(100).str.contains(" ", literal=True).any()
    folded = values.str.replace_all(" ", "", literal=True) if has_spaces else values.clone()
    zip_plus_four = "|^[0-9]{9}$" if field == "postcode" else ""
    is_unusual = folded.str.contains(f"[^A-Z0-9]|^0|{_placeholder_pattern(field)}{zip_plus_four}")
    unusual = (is_unusual | folded.is_in(user_words.implode()) if placeholders else is_unusual).arg_true()
    return folded.scatter(unusual, _folded_codes(field, values.gather(unusual), user_words))


def _placeholder_pattern(field: str) -> str:
    return f"^({'|'.join(_PLACEHOLDER_WORDS)}|{_PLACEHOLDER_SHAPES[field]}|)$"


def _is_placeholder(field: str, compact: pl.Series, user_words: pl.Series) -> pl.Series:
    return compact.is_in(user_words.implode()) | compact.str.contains(_placeholder_pattern(field))


def _folded_names(field: str, given: pl.Series, user_words: pl.Series) -> pl.Series:
    compact, folded = _compact(given), given.to_frame().select(_name(pl.first())).to_series()
    is_real = given.str.contains(f"^({_REAL_NAMES[field]})$") & ~compact.is_in(user_words.implode())
    is_real &= ~compact.str.contains("^X+$")
    unusable = _is_placeholder(field, compact, user_words) | _is_placeholder(field, _compact(folded), user_words)
    if field == "forename":
        # Without a vowel, JP is two initials.
        folded = folded.str.replace(f"^{_CONSONANT}{_CONSONANT}{_CONSONANT}?$", "$1 $2 $3").str.strip_chars()
    return folded.set((unusable | given.str.contains(_ROUNDED)) & ~is_real, None)


def _folded_codes(field: str, values: pl.Series, user_words: pl.Series) -> pl.Series:
    given = without_zero_decimals(values) if values.str.contains(".0", literal=True).any() else values
    compact = _compact(given)
    unusable = _is_placeholder(field, compact, user_words) | given.str.contains(_ROUNDED)
    if field == "postcode":
        # A US ZIP+4 has nine digits, or four on each side of a hyphen where a leading zero is lost.
        zips = (compact.str.contains("^[0-9]{9}$") | given.str.contains(r"^[0-9]{4} ?\p{Pd} ?[0-9]{4}$")).arg_true()
        compact = compact.clone().scatter(zips, compact.gather(zips).str.head(-4))
        unusable |= _is_placeholder(field, compact, user_words)
    elif (joined := given.str.contains(SEPARATOR, literal=True).arg_true()).len():
        parts = given.gather(joined).str.split(SEPARATOR).to_frame("part").with_columns(row=joined).explode("part")
        # Beside a real number, a 0 or an X is a check digit. In a client id it may be the number itself.
        is_code = parts["part"].str.contains("^(00?|X)$") & ~parts["part"].is_in(user_words.implode())
        is_code &= field == "national_id"
        is_placeholder = _is_placeholder(field, _compact(parts["part"]), user_words) & ~is_code
        unusable.scatter(parts["row"].filter(is_placeholder).unique(), True)
    # Client ids are a system's keys, in which case, punctuation and leading zeros may matter. Other codes may have
    # lost their leading zeros in a spreadsheet.
    return (given if field == "client_id" else compact.str.strip_chars_start("0")).set(unusable, None)


def with_short_zip_codes(records: pl.DataFrame) -> pl.DataFrame:
    """A ZIP+4 that has lost its hyphen and leading zeros looks like a postcode of Brazil, Israel or Japan.

    So it is cut to its ZIP code only where a record with the same birth date has that.
    """
    postcode = col("postcode")
    is_long = postcode.str.len_bytes().is_between(7, 8) & postcode.str.tail(2).str.contains("^[0-9]+$")
    if not (records["postcode"].str.len_bytes().is_between(3, 4).any() and records.select(is_long.any()).item()):
        return records
    short = pl.when(is_long & postcode.str.contains("^[0-9]+$")).then(postcode.str.head(-4))
    is_known = pl.struct("birth", postcode=short).is_in(pl.struct("birth", "postcode").implode())
    is_known &= short.is_not_null() & col("birth").is_not_null()
    return records.with_columns(postcode=pl.when(is_known).then(short).otherwise(postcode))


def with_national_ids_in_parts(records: pl.DataFrame, given: pl.Series) -> pl.DataFrame:
    """Compare an id of several columns part by part, so that 1|23 is not 12|3.

    The same id in one column matches it, unless records with that birth date divide it in several ways.
    """
    is_joined = given.str.contains(SEPARATOR, literal=True)
    if not is_joined.any():
        return records
    parts = given.str.to_uppercase().str.split(SEPARATOR)
    tidy = pl.element().str.replace_all(r"[^\p{L}\p{N}]", "")
    in_parts = parts.list.eval(tidy.str.strip_chars_start("0")).list.join(SEPARATOR)
    divided = records.with_columns(in_parts=pl.when(is_joined & col("national_id").is_not_null()).then(in_parts))
    first, last = (end.over("birth", "national_id") for end in (col("in_parts").min(), col("in_parts").max()))
    national_id = pl.coalesce("in_parts", pl.when(first == last).then(first), "national_id")
    return divided.with_columns(national_id=national_id).drop("in_parts")


def _compact(text: pl.Series) -> pl.Series:
    """Upper-case letters and digits alone."""
    return text.str.to_uppercase().str.replace_all(r"[^\p{L}\p{N}]", "")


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
