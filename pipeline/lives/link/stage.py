"""The second step of `link`: records to lives, with no cover to reconcile."""

from collections import Counter

from pipeline.lives.cover import ambiguous_rows
from pipeline.lives.deduplication.deduplicate import deduplicate, matching_warnings
from pipeline.lives.persistent_ids.assignment import assign_persistent_ids, write_candidate_ids
from pipeline.lives.policies.shuffle import shuffle_policies
from pipeline.lives.policy_to_life import map_policies_to_lives, write_policy_tables
from pipeline.lives.warnings import conflict_warnings
from pipeline.settings.sources import IDENTITY_FIELDS
from pipeline.store.work import Work


def link_records(work: Work) -> None:
    """Write the tables about lives. The only conflict that records can have is an ambiguous match."""
    (partition,), shuffled, previous = shuffle_policies(work, ("birth", "sex", "amount", *IDENTITY_FIELDS))
    rows, lives, warnings = deduplicate(partition, shuffled)
    work.warn("matching", matching_warnings([warnings]))
    assign_persistent_ids(work, [partition], previous, lives.height, write_candidate_ids(partition, rows, shuffled))
    ambiguous = ambiguous_rows(rows)
    work.warn("lives", conflict_warnings(Counter(ambiguous_policies=ambiguous["policy"].n_unique()), work.settings))
    write_policy_tables(work, [partition], [map_policies_to_lives(partition, rows, lives, ambiguous, ["as_at"])])
