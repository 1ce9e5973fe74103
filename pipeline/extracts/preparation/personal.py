"""Whether a factor's levels would put a personal value in the results."""

import polars as pl
from polars import col

_DATE_ORDERS = ("%Y%m%d", "%d%m%Y", "%m%d%Y", "%d%b%Y", "%d%B%Y", "%y%m%d", "%d%m%y", "%m%d%y")
# A district or a three-digit prefix, which is all that some rows give.
_PART_OF_A_POSTCODE = r"^([A-Z]{1,2}\d[A-Z\d]?|.{0,3})$"


def _folded(text: pl.Expr) -> pl.Expr:
    return text.str.to_uppercase().str.replace_all(r"[\W_]", "")


def reveals(levels: pl.Series, field: str, values: pl.Series, literals: str) -> pl.Series:
    """Whether each row's level holds the whole of its value of a personal field, case and punctuation aside.

    `literals` is the text that the settings themselves give, which can hold a name by chance.
    """
    rows = pl.DataFrame({"level": levels, "value": values})
    if values.dtype == pl.Date:
        spellings = [_folded(col("value").dt.to_string(order)) for order in _DATE_ORDERS]
    elif field == "postcode":
        postcode = _folded(col("value")).str.replace(r"^(\d{5})\d{4}$", "$1")
        spellings = [pl.when(~postcode.str.contains(_PART_OF_A_POSTCODE)).then(postcode)]
    else:
        spellings = [_folded(col("value"))]
    is_in_level = (
        (text.str.len_chars() > 1)
        & _folded(col("level")).str.contains(text, literal=True)
        & ~_folded(pl.lit(literals)).str.contains(text, literal=True)
        for text in spellings
    )
    return rows.select(pl.any_horizontal(is_in_level).fill_null(False)).to_series()
