"""A file's codes to what the settings say that they mean."""

from collections.abc import Mapping

import polars as pl


def without_zero_decimals(text: pl.Series) -> pl.Series:
    """`1` for `1.0`, as pandas saves a column of whole numbers that has blanks. `1.000` may be a thousand."""
    return text.str.replace(r"^(-?[0-9]+)[.,](0{1,2}|0{4,})$", "$1")


def decode(text: pl.Series, codes: Mapping[str, str]) -> pl.Series:
    """What each code stands for; null for a code that is not declared. A blank is the code `""`.

    `1.0` and `1` are one code, unless both are declared.
    """
    text = text.fill_null("")
    written = text.unique()
    whole = dict(zip(without_zero_decimals(pl.Series(list(codes), dtype=pl.String)), codes.values(), strict=True))
    folded = written.str.to_lowercase()
    as_written, as_number = (
        spelling.replace_strict(known, default=None, return_dtype=pl.String)
        for spelling, known in ((folded, codes), (without_zero_decimals(folded), {**whole, **codes}))
    )
    meanings = as_written.fill_null(as_number)
    return text if meanings.equals(written) else text.replace_strict(written, meanings, return_dtype=pl.String)
