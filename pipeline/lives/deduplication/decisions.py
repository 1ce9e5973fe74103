"""The user's file of pairs of policies that must, or must not, be one life."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl
import scipy
from polars import col

from pipeline.core.arrays import Integers
from pipeline.core.errors import InputError
from pipeline.core.wording import listing
from pipeline.extracts.fields import Fields, match_fields, wanted_headers
from pipeline.extracts.sources.reader import InputFile, read_file
from pipeline.settings.lives import DECISION_FIELDS, MUST_LINK
from pipeline.settings.sources import Source
from pipeline.store.records import DecisionFiles
from pipeline.store.work import Work

_MUST_NOT_LINK = "must_not_link"
SIDES = ("", "other_")


@dataclass(frozen=True)
class Decisions:
    """Pairs of policy numbers. No chain of `together` joins a pair that is `apart`."""

    together: tuple[tuple[int, int], ...] = ()
    apart: tuple[tuple[int, int], ...] = ()

    def renumbered(self, number: Callable[[Integers], Integers]) -> "Decisions":
        """The same pairs under other numbers, less any that get a negative one."""
        pairs = (number(np.array(pairs, np.int64).reshape(-1, 2)).tolist() for pairs in (self.together, self.apart))
        return Decisions(*(tuple((one, other) for one, other in ends if min(one, other) >= 0) for ends in pairs))


def open_decisions(work: Work, source: Source) -> tuple[InputFile, Fields]:
    """The file, checked as far as it can be without the policies."""
    file = read_file(source, work.configuration.locate, wanted_headers(source, DECISION_FIELDS))
    fields = match_fields(file.table, source, DECISION_FIELDS, ())
    for field in ("policy_id", "other_policy_id", "decision"):
        fields.require(field)
    return file, fields


def read_decisions(work: Work, source: Source, file: InputFile, fields: Fields, rows: pl.DataFrame) -> Decisions:
    """Check the file, and note it for the manifest. `rows` has the policies that it names, and a row of each source."""
    pairs = _pairs(fields, rows)
    together, apart = (
        pairs.filter(decision=decision).select("policy", "other_policy", "row").rows()
        for decision in (MUST_LINK, _MUST_NOT_LINK)
    )
    if faults := _faulty_rows(pairs, rows) or _contradictions(together, apart):
        raise InputError("\n".join(f"{source.path} {fault}" for fault in faults))
    work.warn("decisions", fields.warnings)
    work.put(DecisionFiles(files=[file.record(source.path, source)]))
    return Decisions(*(tuple(pair[:2] for pair in listed) for listed in (together, apart)))


def _pairs(fields: Fields, rows: pl.DataFrame) -> pl.DataFrame:
    """The file's rows, with each side's policy number and timeline, or nulls where it is unknown."""
    sources = rows["source"].unique()
    pairs = fields.table.rows.to_frame("row").with_columns(
        *(fields.text(field) for field in DECISION_FIELDS), malformed=fields.table.malformed
    )
    pairs = pairs.with_columns(col("decision").str.to_lowercase().str.replace_all(r"[\s-]+", "_"))
    for side in SIDES:
        if sources.len() > 1:
            fields.require(f"{side}source", ", which a study of several extracts needs")
        else:
            pairs = pairs.with_columns(col(f"{side}source").fill_null(sources.first()))
        known = (
            rows.filter(col("policy_id").is_in(pairs[f"{side}policy_id"].implode()))
            .group_by("source", "policy_id")
            .agg(
                col("policy", "dated", "named").min(),
                born=col("birth").is_not_null().any(),
                namesakes=col("policy").n_unique(),
            )
            .select(pl.all().name.prefix(side))
        )
        pairs = pairs.join(known, on=[f"{side}source", f"{side}policy_id"], how="left")
    return pairs.sort("row")


def _faulty_rows(pairs: pl.DataFrame, rows: pl.DataFrame) -> list[str]:
    sources = rows["source"].unique().sort()
    checks = {
        "the number of fields differs from the header's. Quote any value that holds the delimiter.": col("malformed"),
        f"the decision is neither {MUST_LINK} nor {_MUST_NOT_LINK}. Write one of them.": ~col("decision")
        .is_in([MUST_LINK, _MUST_NOT_LINK])
        .fill_null(False),
        "both sides are the same policy. Correct one, or remove the row.": col("policy") == col("other_policy"),
        "only one of the two policies has dates, or a birth date, so they cannot be put on one timeline. Give "
        "both extracts dates, or remove the row.": (col("decision") == MUST_LINK)
        # Records that are only being linked have no cover, and so need no timeline.
        & ((col("dated") != col("other_dated")) | ((col("born") != col("other_born")) & ("entry" in rows.columns))),
    }
    for side in SIDES:
        known = col(f"{side}source").is_in(sources.implode()).fill_null(False)
        checks |= {
            f"{side}source is not an extract with accepted rows. Choose from: {listing(sources)}.": ~known,
            f"{side}policy_id is not among that extract's accepted policies. Write it as the extract does, or "
            "remove the row if the policy has gone or was rejected.": known & col(f"{side}policy").is_null(),
            f"{side}policy_id is only a row number, which may be another person's in the next file. Give the extract "
            "policy ids.": ~col(f"{side}named"),
            f"{side}policy_id fits several policies. Give each a different id.": col(f"{side}namesakes") > 1,
        }
    found = {fault: pairs.filter(broken)["row"] for fault, broken in checks.items()}
    return [f"row {listing(numbers)}: {fault}" for fault, numbers in found.items() if numbers.len()]


def _contradictions(together: list[tuple[int, int, int]], apart: list[tuple[int, int, int]]) -> list[str]:
    lives = scipy.cluster.hierarchy.DisjointSet(policy for pair in together + apart for policy in pair[:2])
    for one, other, _ in together:
        lives.merge(one, other)
    return [
        f"row {row}: the two policies must not be linked, yet {MUST_LINK} joins them through row "
        f"{listing(number for policy, _, number in together if lives.connected(policy, one))}. Remove one decision."
        for one, other, row in apart
        if lives.connected(one, other)
    ]
