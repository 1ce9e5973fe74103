"""The second step of `link`: records to lives, with no cover to reconcile."""

import polars as pl

from pipeline.lives.deduplication.linking import MatchingWarnings, link_policies
from pipeline.lives.persistent_ids.assignment import assign_persistent_ids, keep_claims
from pipeline.lives.policies.shuffle import gather_lives
from pipeline.lives.policy_to_life import keep_holdings, write_holdings
from pipeline.lives.warnings import conflict_warnings
from pipeline.settings.sources import IDENTITY_FIELDS
from pipeline.store.work import Work

_CONTENT = ("birth", "sex", "amount", *IDENTITY_FIELDS)


def link_records(work: Work) -> None:
    """Write the tables about lives. The only conflict that records can have is an ambiguous match."""
    (part,), gathering, inheritance = gather_lives(work, _CONTENT)
    rows, lives, warnings = link_policies(part, gathering)
    work.warn("matching", MatchingWarnings.together([warnings]))
    assign_persistent_ids(work, [part], inheritance, lives.height, [keep_claims(part, rows, gathering)])
    ambiguous = rows.filter("ambiguous").with_columns(conflict=pl.lit("ambiguous_match"))
    work.warn("lives", conflict_warnings(0, ambiguous["policy"].n_unique(), work.settings))
    write_holdings(work, [part], [keep_holdings(part, rows, lives, ambiguous, ["as_at"])])
