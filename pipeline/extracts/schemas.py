"""The frames that the step which reads the extracts writes, and the groups of columns that later steps reuse."""

import polars as pl

from pipeline.settings.sources import IDENTITY_FIELDS
from pipeline.store.frames import FrameSchema

# The first row below a file's header is 1. Extracts and systems are numbered from 0, in the order of the settings.
ORIGIN = dict.fromkeys(("row", "extract", "system"), pl.Int64)
IDENTITY = dict.fromkeys(("policy_id", *IDENTITY_FIELDS), pl.String)
# Days or ticks of age (see `timeline`). `exit` is the end of cover, whatever its cause.
TIMES = dict.fromkeys(("birth", "entry", "exit", "death", "issue"), pl.Int64)
VALUES = {
    **dict.fromkeys(("sex", "status", "cause"), pl.String),
    "amount": pl.Float64,
    "issue_age": pl.Float64,  # years
    "as_at": pl.Int64,  # day
    "exit_day": pl.Int64,  # 1 if the day of exit is covered, or else 0
}
# Facts about the row's extract. It is `dated` if it has dates rather than ages.
LAYOUT = dict.fromkeys(("dated", "has_policy_id", "is_exits"), pl.Boolean)
POLICY = {**ORIGIN, **IDENTITY, **TIMES, **VALUES, **LAYOUT}
"""The columns that outlast validation."""

FOR_VALIDATION = {
    # Whether the extract has the field.
    **{f"has_{name}": pl.Boolean for name in ("birth", "entry", "sex", "amount", "as_at", "status", "cause")},
    # Whether the row has any text for it, which tells a blank from a value that could not be parsed.
    **{f"{name}_given": pl.Boolean for name in (*TIMES, "issue_age")},
    "is_list": pl.Boolean,
    "malformed": pl.Boolean,  # The row has more or fewer fields than the header.
    "row_hash": pl.UInt64,  # of the text of all its columns, used or not
}
FACTORS = {"factor_[0-9]+": pl.String}
RATINGS = {"rating": pl.Float64, "flat_extra": pl.Float64}  # q becomes q × rating + flat_extra.
OPTIONAL = {**RATINGS, "claim_amount": pl.Float64, "reported_date": pl.Int64}
"""The fields that only some studies read. A claim and a day of report are only on a row that reports a death."""
INCLUDED = {"included": pl.Boolean}
"""Whether `study.where` keeps the row."""
RULE_MARKS = {"user_rule_[0-9]+": pl.Boolean}

ROWS = FrameSchema("rows", {**POLICY, **FOR_VALIDATION}, {**FACTORS, **OPTIONAL, **INCLUDED, **RULE_MARKS})
"""For each chunk, one row per row of the file. A value that could not be parsed is null."""

FORMAT_COUNTS = FrameSchema("format_counts", {"topic": pl.String, "value": pl.String, "count": pl.Int64})
"""For each chunk, how often each value was seen that bears on how its file is read."""
UNKNOWN_CODES = FrameSchema("unknown_codes", {"code": pl.String})
"""For an extract, the codes of sex and status that a warning would quote."""
INDEX = FrameSchema("index", {"day": pl.Int64, "value": pl.Float64})
"""For an extract that is revalued by an index, each day in order with the value that holds from it."""
LOOKUP = FrameSchema(
    "lookup",
    {"key": pl.String},
    {
        "[0-9]+": pl.String,
        "[0-9]+ number": pl.Float64,
        "[0-9]+ date": pl.Date,
        "[0-9]+ no (number|date)": pl.Boolean,
        "[0-9]+ (number|date) fault": pl.Enum,
    },
)
"""One row per key of a look-up. Its columns are named by their positions in the settings.

One that an expression reads also comes as a number and as a date, each beside whether the text is no such value. If
the whole column cannot be read so, the `fault` column has the reason as its only category.
"""
