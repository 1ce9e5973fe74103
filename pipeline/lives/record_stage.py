"""The second step of `link`: records to lives, with no cover to reconcile."""

import polars as pl

from pipeline.lives.doubts import conflict_warnings
from pipeline.lives.gathering import gather_lives
from pipeline.lives.holdings import keep_holdings, write_holdings
from pipeline.lives.lasting import give_lasting_ids, keep_claims
from pipeline.lives.linking import MatchingWarnings, link_policies
from pipeline.settings.sources import IDENTITY_FIELDS
from pipeline.store.work import Work

_CONTENT = ("birth", "sex", "amount", *IDENTITY_FIELDS)


def link_records(work: Work) -> None:
    """Write the tables about lives. The only conflict that records can have is an ambiguous match."""
    (part,), gathering, inheritance = gather_lives(work, _CONTENT)
    rows, lives, warnings = link_policies(part, gathering)
    work.warn("matching", MatchingWarnings.together([warnings]))
    give_lasting_ids(work, [part], inheritance, lives.height, [keep_claims(part, rows, gathering)])
    ambiguous = rows.filter("ambiguous").with_columns(conflict=pl.lit("ambiguous_match"))
    work.warn("lives", conflict_warnings(0, ambiguous["policy"].n_unique(), work.settings))
    write_holdings(work, [part], [keep_holdings(part, rows, lives, ambiguous, ["as_at"])])
