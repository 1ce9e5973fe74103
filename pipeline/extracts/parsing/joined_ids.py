"""An id made of several columns, as one text from which its parts can be told."""

from collections.abc import Sequence

import polars as pl

SEPARATOR = "|"
# As in a URL, so that the separator is never within a part.
_ESCAPES = {"%": "%25", SEPARATOR: "%7C"}


def join_id(parts: Sequence[pl.Series]) -> pl.Series:
    """Each row's parts, such as `1|23`. A blank part is empty text, so different parts never give the same id."""
    frame = pl.DataFrame({str(place): part for place, part in enumerate(parts)})
    escaped = pl.all().fill_null("").str.replace_many(_ESCAPES)
    return frame.select(pl.concat_str(escaped, separator=SEPARATOR)).to_series()
