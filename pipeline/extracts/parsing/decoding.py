"""A file's codes and ids in one spelling, however the file writes them."""

import re
from collections.abc import Mapping, Sequence

import polars as pl

_ZERO_DECIMALS = re.compile(r"^(-?[0-9]+)[.,](0{1,2}|0{4,})$")
SEPARATOR = "|"
# As in a URL, so that the separator is never within a part.
_ESCAPES = {"%": "%25", SEPARATOR: "%7C"}


def without_zero_decimals(text: pl.Series) -> pl.Series:
    """`1` for `1.0`, as pandas saves a column of whole numbers that has blanks. `1.000` may be a thousand."""
    return text.str.replace(_ZERO_DECIMALS.pattern, "$1")


def decode(text: pl.Series, codes: Mapping[str, str]) -> pl.Series:
    """What each code stands for; null for a code that is not declared. A blank is the code `""`.

    `1.0` and `1` are one code, unless both are declared.
    """
    text = text.fill_null("")
    by_number = {**{_ZERO_DECIMALS.sub(r"\1", code): meaning for code, meaning in codes.items()}, **codes}
    meanings = {code: codes.get(code.lower(), by_number.get(_ZERO_DECIMALS.sub(r"\1", code))) for code in text.unique()}
    if all(code == meaning for code, meaning in meanings.items()):
        return text
    return text.replace_strict(meanings, return_dtype=pl.String)


def join_id(parts: Sequence[pl.Series]) -> pl.Series:
    """An id of several columns, such as `1|23`. A blank is empty text, so different values never give the same id."""
    frame = pl.DataFrame({str(place): part for place, part in enumerate(parts)})
    escaped = pl.all().fill_null("").str.replace_many(_ESCAPES)
    return frame.select(pl.concat_str(escaped, separator=SEPARATOR)).to_series()
