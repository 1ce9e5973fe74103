"""The frames that validation writes."""

import polars as pl

from pipeline.extracts.schemas import POLICY, RULE_MARKS
from pipeline.store.frames import FrameSchema

ADDED = {
    "repeat": pl.Boolean,  # The row equals an earlier one of its extract.
    "source": pl.String,  # The extract's name.
    "died": pl.Boolean,  # The row reports the decrement studied. It is null if the status is unknown.
    "last_day": pl.Int64,  # The study's last day.
}
ACCEPTED = {**POLICY, **ADDED}
"""The columns of an accepted row that later steps need, apart from its factors and `included`."""

_SHARES_ID = {"shares_id": pl.Boolean}  # Another row may have the same policy id.
_CORRECTED = {name: POLICY[name] for name in ("birth", "sex", "amount")}
VERDICTS = FrameSchema("verdicts", {"accepted": pl.Boolean}, {**ADDED, **_CORRECTED, **RULE_MARKS, **_SHARES_ID})
"""For each partition of `policies`, one row per row that was read, with any column that validation corrected."""

_REJECT = {"source": pl.String, "row": pl.Int64, "rule": pl.String, "died": pl.Boolean}
PARTITION_REJECTS = FrameSchema("rejects", {"extract": pl.Int64, **_REJECT})
"""For each partition, one row per rule that an input row broke."""
ROW_REJECTS = FrameSchema("row_rejects", _REJECT)
"""Those of all the partitions of `policies`, in the order of the extracts, their rows and the rules."""
POLICY_REJECTS = FrameSchema("policy_rejects", _REJECT)
"""The same, and after them the rows of any lives that were rejected for their conflicts."""
RESERVE_REJECTS = FrameSchema("reserve_rejects", _REJECT)
"""One row per rule that a row of reserves broke."""

KEY_SAMPLE = FrameSchema("key_sample", {"key": pl.Struct})
"""For each chunk, the sort keys of evenly spaced rows."""
POLICY_BOUNDARIES = FrameSchema("policy_boundaries", KEY_SAMPLE.columns)
"""The sort key at which each partition of `policies` starts, from the second on."""
