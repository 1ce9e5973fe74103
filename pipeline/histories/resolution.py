"""Resolves a partition's accepted rows into histories. Only the exits of policies that no file holds are left out."""

import polars as pl
from polars import col

from pipeline.core.neighbours import is_first, previous, sorted_by
from pipeline.core.timeline import FOREVER
from pipeline.extracts.policies import factor_columns
from pipeline.extracts.text import MISSING_LEVEL
from pipeline.histories.calendar import Calendar
from pipeline.histories.lists import resolve_lists
from pipeline.histories.precedence import with_described_days, with_neighbouring_files
from pipeline.histories.rows import EXIT, ending
from pipeline.histories.schemas import HISTORY, RESOLVED
from pipeline.histories.snapshots import resolve_snapshots, with_exits_placed
from pipeline.settings.sources import IDENTITY_FIELDS, RATING_FIELDS

_FLAGS = ("superseded", "assumed_dead", "factor_changed")
_RESOLVED = pl.Schema(
    {
        **dict.fromkeys(("position", "donor"), pl.get_index_type()),
        **{name: HISTORY.columns[name] for name in (*EXIT, *RESOLVED)},
        # These are only counted, by `count_findings`.
        **dict.fromkeys(("vanished_at", "unlisted_exit", "late_death"), pl.Int64),
        "factor_changed": pl.Boolean,
    }
)


def resolve_rows(rows: pl.DataFrame, calendar: Calendar) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The rows with the columns of `HISTORY`, in order of `policy`; and the exits that are left out."""
    factors = ["included", *factor_columns(calendar.settings.study)]
    values = ["amount", *(name for name in RATING_FIELDS if name in rows.columns), *factors]
    rows = _numbered(rows)
    facts = rows.select(
        *("policy", "system", "extract", "entry", "last_day", *EXIT),
        col("as_at").fill_null(FOREVER),
        position=pl.int_range(pl.len(), dtype=pl.get_index_type()),
        named=col("policy_id").is_not_null(),
        is_repeat=col("repeat") & col("policy_id").is_not_null(),
        factors=pl.struct(factors).hash(),
        values=pl.struct(values).hash(),
    )
    facts = _with_files(facts, calendar.frame()).with_columns(donor="position")
    is_held = col("policy").is_in(facts.filter(~col("is_exits")).filter(is_first("policy"))["policy"].implode())
    orphans = rows.filter(facts.select(~is_held).to_series()).with_columns(unlisted_exit=ending)
    resolved = sorted_by(_resolved(facts.filter(is_held), calendar), "position")

    rows = rows[resolved["position"]] if orphans.height else rows
    rows = rows.with_columns(resolved.drop("position", "donor"))
    if (resolved["donor"] != resolved["position"]).any():
        # An exits file never gives these.
        lent = ["entry", "issue", "issue_age", "birth", "sex", *values]
        rows = rows.with_columns(rows.select(lent)[resolved["position"].search_sorted(resolved["donor"])])
    return _without_repeated_identities(rows), orphans


def _numbered(rows: pl.DataFrame) -> pl.DataFrame:
    """In order of policy id. A list without entry dates knows only that its members were in force on its date."""
    keys = ["policy_id"] if rows["system"].n_unique() == 1 else ["system", "policy_id"]
    rows = rows[rows.select(pl.arg_sort_by(keys, maintain_order=True)).to_series()]
    rows = rows.with_columns(policy=(is_first(*keys) | col("policy_id").is_null()).cum_sum())
    if rows["entry"].has_nulls():
        first_list = pl.when(~col("is_exits")).then("as_at").min().over("policy")
        rows = rows.with_columns(entry=pl.coalesce("entry", first_list))
    return rows


def _with_files(facts: pl.DataFrame, files: pl.DataFrame) -> pl.DataFrame:
    """Add what is known of each row's file. What all files share is a constant, which takes no memory."""
    keys = ["extract", "as_at"]
    place = facts.select(keys).join(files.select(keys).with_row_index(), on=keys, maintain_order="left")["index"]
    return facts.with_columns(
        pl.lit(column[0], column.dtype).alias(column.name) if column.n_unique() == 1 else column.gather(place)
        for column in files.drop(keys)
    )


def _resolved(facts: pl.DataFrame, calendar: Calendar) -> pl.DataFrame:
    repeats, facts = facts.filter("is_repeat"), facts.filter(~col("is_repeat"))
    rows = with_described_days(with_neighbouring_files(facts.filter(~col("is_exits"))), calendar)
    list_systems = [file.system for file in calendar.files if file.settings.kind == "in_force"]
    exits, in_lists = facts.filter("is_exits"), col("system").is_in(list_systems)
    frames = [repeats.with_columns(observed_from=FOREVER, observed_to=FOREVER, superseded=True)]
    if (lists := rows.filter("is_list")).height:
        frames.append(resolve_lists(lists, exits.filter(in_lists)))
    if (others := rows.filter(~col("is_list"))).height:
        frames.append(resolve_snapshots(with_exits_placed(others, exits.filter(~in_lists))))
    declared = (frame.select(name for name in _RESOLVED if name in frame.columns) for frame in frames)
    resolved = pl.concat([pl.DataFrame(schema=_RESOLVED), *declared], how="diagonal_relaxed").cast(_RESOLVED)
    return resolved.with_columns(
        col(_FLAGS).fill_null(False),
        col("describes_from").fill_null(FOREVER),
        col("cause").fill_null(MISSING_LEVEL),
    )


def _without_repeated_identities(rows: pl.DataFrame) -> pl.DataFrame:
    """Matching needs each of a policy's names and ids once, and not once a year."""
    given = [name for name in IDENTITY_FIELDS if rows[name].count()]
    if not given:
        return rows
    identity = pl.struct(given).hash()
    is_new = rows.select(identity.ne_missing(previous(identity, "policy"))).to_series()
    return rows.with_columns(pl.when(is_new).then(name).alias(name) for name in given)
