"""A file's codes to what the settings say that they mean."""

import re
from collections.abc import Mapping

import polars as pl

_ZERO_DECIMALS = re.compile(r"^(-?[0-9]+)[.,](0{1,2}|0{4,})$")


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
