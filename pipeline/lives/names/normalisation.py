"""Ids, postcodes and names in the form in which they are compared. A placeholder becomes null."""

from collections.abc import Sequence

import polars as pl
from polars import col

from pipeline.extracts.parsing.decoding import without_zero_decimals
from pipeline.extracts.parsing.joined_ids import SEPARATOR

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
    given = values.drop_nulls().unique() if is_name else _as_whole_numbers(values)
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
    if field == "postcode":
        compact = _without_plus_four(compact, given)
        unusable |= is_placeholder(compact)
    elif (joined := given.str.contains(SEPARATOR, literal=True).arg_true()).len():
        parts = given.gather(joined).str.split(SEPARATOR).to_frame("part").with_columns(row=joined).explode("part")
        # Beside a real number, a 0 or an X is a check digit. In a client id it may be the number itself.
        is_code = parts["part"].str.contains("^(00?|X)$") & ~parts["part"].is_in(own_words.implode())
        is_code &= field == "national_id"
        unusable.scatter(parts["row"].filter(is_placeholder(_compact(parts["part"])) & ~is_code).unique(), True)
    # Client ids are a system's own keys, in which case, punctuation and leading zeros may matter.
    return (given if field == "client_id" else _unpadded(compact)).set(unusable.fill_null(False), None)


def with_short_zip_codes(records: pl.DataFrame) -> pl.DataFrame:
    """A ZIP+4 that has lost its hyphen and leading zeros looks like a postcode of Brazil, Israel or Japan.

    So it is cut to its ZIP code only where a record with the same birth date has that.
    """
    postcode = col("postcode")
    is_long = postcode.str.len_bytes().is_between(7, 8) & postcode.str.tail(2).str.contains("^[0-9]+$")
    if not records.select(postcode.str.len_bytes().is_between(3, 4).any() & is_long.any()).item():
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


def _as_whole_numbers(text: pl.Series) -> pl.Series:
    return without_zero_decimals(text) if text.str.contains(".0", literal=True).any() else text


def _without_plus_four(compact: pl.Series, given: pl.Series) -> pl.Series:
    """A US ZIP+4 as its ZIP code: nine digits, or four on each side of a hyphen where a leading zero is lost."""
    long = (compact.str.len_bytes() >= 8).arg_true()
    written = given.gather(long).str.contains(r"^[0-9]{4} ?\p{Pd} ?[0-9]{4}$")
    zips = long.filter(written | compact.gather(long).str.contains("^[0-9]{9}$"))
    return compact.clone().scatter(zips, compact.gather(zips).str.head(-4)) if zips.len() else compact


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
