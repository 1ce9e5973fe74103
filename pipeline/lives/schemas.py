"""The frames that the lives step writes. Times are days, or ticks on rows that are not `dated`."""

import polars as pl

from pipeline.store.frames import FrameSchema

CELLS = FrameSchema("cells", {"cell": pl.UInt32, "sex": pl.String}, {"factor_[0-9]+": pl.String})
"""One row per combination of sex and factors, in sort order. The run has one, and each partition of `lives` has one."""

COVER = FrameSchema(
    "cover",
    {
        # Numbered within the partition. The unit is what the study counts: the life or the policy.
        **dict.fromkeys(("unit", "life", "policy"), pl.Int64),
        # The row covers [start, stop). The decrement happens at `event`, and is exposed until `event_stop`.
        **dict.fromkeys(("start", "stop", "event", "event_stop"), pl.Int64),
        **dict.fromkeys(("birth", "issue", "entry", "exit", "death", "exit_day", "as_at", "last_day"), pl.Int64),
        **dict.fromkeys(("dated", "by_issue_age", "included"), pl.Boolean),
        **dict.fromkeys(("status", "cause"), pl.String),
        "extract": pl.Int64,
        "rated_age": pl.Int64,  # Whole years.
        "amount": pl.Float64,
        "partition_cell": pl.UInt32,  # A row of the partition's `CELLS`.
    },
    # Only a study with histories has these.
    {
        **dict.fromkeys(("observed_from", "observed_to", "describes_from", "describes_to"), pl.Int64),
        **dict.fromkeys(("carried_back_to", "overridden_to", "unlisted_to"), pl.Int64),
        "superseded": pl.Boolean,
    },
)
"""One row per distinct accepted row of a partition of `lives`, in order of policy."""
