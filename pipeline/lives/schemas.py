"""The frames that the lives step writes. Times are days, or ticks on rows that are not `dated`."""

import polars as pl

from pipeline.extracts.schemas import FACTORS, IDENTITY, OPTIONAL, ORIGIN
from pipeline.histories.schemas import HISTORY, RESOLVED, RESTATED
from pipeline.store.frames import FrameSchema

_RECORD = {name: HISTORY.columns[name] for name in (*ORIGIN, *IDENTITY, "source", "birth", "sex", "amount", "as_at")}
_FLAGS = ("dated", "malformed", "has_policy_id", "has_birth", "has_sex", "has_amount")
LINK_ROWS = FrameSchema("rows", {**_RECORD, **dict.fromkeys(_FLAGS, pl.Boolean), "row_hash": pl.UInt64})
"""One row per row of the files that `link` reads. They have no cover."""

POLICY_ROWS = FrameSchema(
    "policy_rows",
    # A row is `named` if it has a policy id, and `dropped` if it is a repeat that does not count.
    {**_RECORD, "policy": pl.Int64, "named": pl.Boolean, "dropped": pl.Boolean},
    {**HISTORY.columns, **FACTORS, **OPTIONAL, "previous_life_id": pl.Int64},
)
"""Accepted rows, in the order in which they were read, on their way to a partition of `lives`."""
DECIDED_IDS = FrameSchema("decided_ids", {"policy_id": pl.String})
"""One row per side of each of the user's decisions."""
DECIDED_ROWS = POLICY_ROWS.numbered("decided")
"""The rows with those ids, and the first row of each source."""
BIRTH_ROUTES = FrameSchema("birth_routes", {"birth": pl.Int64, "target": pl.Int64})
"""One row per birth date, with the number of its partition of `lives`."""

PREVIOUS_IDS = FrameSchema("previous_ids", {"system": pl.Int64, "policy_id": pl.String, "previous_life_id": pl.Int64})
"""One row per policy that had a policy id in the previous version."""
FIRST_POLICIES = FrameSchema("first_policies", {"first_policy": pl.Int64, "traceable": pl.Boolean})
"""One row per life of a partition, in order. It is traceable if a later version could find it by a policy id."""
CANDIDATE_IDS = FrameSchema("candidate_ids", dict.fromkeys(("previous_life_id", "first_policy", "policies"), pl.Int64))
"""One row per previous life and present life that share policies, in order of the present lives."""
LIFE_IDS = FrameSchema("life_ids", {"life_id": pl.Int64})
"""One row per life of a partition, in order."""

_POLICY_OF_LIFE = {"life": pl.Int64, "source": pl.String, "policy_id": pl.String}
POLICY_TO_LIFE = FrameSchema(
    "policy_to_life", {**_POLICY_OF_LIFE, "has_policy_id": pl.Boolean, "rule": pl.Enum, "matched": pl.Int64}
)
"""One row per policy of a partition, in order. `matched` is the position of the policy that the rule joined it to."""
CONFLICTS = FrameSchema("conflicts", {**_POLICY_OF_LIFE, "row": pl.Int64, "conflict": pl.String})
"""A partition's rows of the `conflicts` table, before lives have ids."""
RESTATEMENTS = FrameSchema(
    "restatements", {**_POLICY_OF_LIFE, "row": pl.Int64, "as_at": pl.String, "restated": RESTATED}
)
"""A partition's rows of the `restatements` table, before lives have ids."""

CELLS = FrameSchema("cells", {"cell": pl.UInt32, "sex": pl.String}, FACTORS)
"""One row per combination of sex and factors, in sort order. The run has one, and each partition of `lives` has one."""

COVER_HISTORY = {
    name: kind for name, kind in RESOLVED.items() if name not in ("repeats_to", "restated", "assumed_dead")
}
"""Only a study with histories has these."""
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
    {**COVER_HISTORY, **OPTIONAL},
)
"""One row per distinct accepted row of a partition of `lives`, in order of policy."""
