"""The frame that the histories step writes. Times are days, or ticks on rows that are not `dated`."""

import polars as pl
from polars._typing import PolarsDataType

from pipeline.extracts.schemas import FACTORS, INCLUDED, OPTIONAL
from pipeline.store.frames import FrameSchema
from pipeline.validation.schemas import ACCEPTED

RESTATED = pl.Enum(["death", "exit", "values"])
MARKS = ("carried_back_to", "overridden_to", "unlisted_to")
"""Each is the time until which a row's days can bias a study, for a warning that gives their share of exposure."""
RESOLVED: dict[str, PolarsDataType] = {
    # The row is observed on [observed_from, observed_to) at most.
    **dict.fromkeys(("observed_from", "observed_to"), pl.Int64),
    # It can give the amount and factors of [describes_from, describes_to), where null is the end of its cover.
    **dict.fromkeys(("describes_from", "describes_to"), pl.Int64),
    **dict.fromkeys(MARKS, pl.Int64),
    "repeats_to": pl.Int64,  # An earlier row of the same stretch is observed until then.
    "restated": RESTATED,  # What a later extract changed.
    "superseded": pl.Boolean,  # Its exit is another row's.
    "assumed_dead": pl.Boolean,  # It left the lists, and `leavers` says that such members died.
}

HISTORY = FrameSchema("history", {**ACCEPTED, **INCLUDED, **RESOLVED}, {**FACTORS, **OPTIONAL})
"""For each partition of `policies`, the accepted rows in order of policy, less the exits of policies in no file."""
