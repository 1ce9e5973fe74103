"""Whether a factor's levels would put a personal value in the results."""

import polars as pl
from polars import col

_PADDED = ("%Y%m%d", "%Y%d%m", "%d%m%Y", "%m%d%Y", "%d%b%Y", "%d%B%Y", "%b%d%Y", "%B%d%Y", "%y%m%d", "%d%m%y", "%m%d%y")
_DATE_ORDERS = (*_PADDED, *(order.replace("%d", "%-d").replace("%m", "%-m") for order in _PADDED if "%Y" in order))
# A district or a three-digit prefix, which is all that some rows give.
_PART_OF_A_POSTCODE = r"^([A-Z]{1,2}\d[A-Z\d]?|.{0,3})$"


def _folded(text: pl.Expr) -> pl.Expr:
    return text.str.to_uppercase().str.replace_all(r"[\W_]", "")


def reveals(levels: pl.Series, field: str, values: pl.Series, literals: str) -> pl.Series:
    """Whether each row's level holds the whole of its value of a personal field, case and punctuation aside.

    `literals` is the text that the settings themselves give, which can hold a name by chance.
    """
    # A factor has few levels, so each is folded once.
    distinct = levels.unique().to_frame("level").with_columns(folded=_folded(col("level")))
    rows = pl.DataFrame({"level": levels.replace_strict(*distinct, return_dtype=pl.String), "value": values})
    if values.dtype == pl.Date:
        spellings = [_folded(col("value").dt.to_string(order)) for order in _DATE_ORDERS]
    elif field == "postcode":
        postcode = _folded(col("value")).str.replace(r"^(\d{5})\d{4}$", "$1")
        spellings = [pl.when(~postcode.str.contains(_PART_OF_A_POSTCODE)).then(postcode)]
    else:
        spellings = [_folded(col("value"))]
    shown = pl.repeat(False, rows.height, eager=True)
    for spelling in spellings:
        found = (
            rows.with_columns(value=spelling)
            .with_row_index("place")
            .filter(col("value").str.len_chars().is_between(2, col("level").str.len_chars()))
            .filter(col("level").str.contains(col("value"), literal=True))
            .filter(~_folded(pl.lit(literals)).str.contains(col("value"), literal=True))
        )
        shown.scatter(found["place"], True)
    return shown
