"""The account of rejected rows, and the stop when there are too many."""

from collections.abc import Sequence
from pathlib import Path

import polars as pl

from pipeline.core.errors import DataCheckError
from pipeline.core.wording import Outcomes, count, outcome_words
from pipeline.store.spreadsheet import spreadsheet_csv
from pipeline.store.work import Work
from pipeline.tables.base import conform
from pipeline.tables.records import Rejects, RejectsByRule
from pipeline.tables.rules import Rule
from pipeline.validation.schemas import POLICY_REJECTS, RESERVE_REJECTS

_OUTCOMES = {"dead": pl.col("died").sum(), "alive": (~pl.col("died")).sum()}


def write_rejects_file(work: Work, rejects: pl.DataFrame) -> Path:
    """Write the rejects as CSV for a spreadsheet."""
    draft = work.folder / "rejects.csv"
    draft.write_text(spreadsheet_csv(conform(Rejects, rejects)), encoding="utf-8")
    return draft.replace(work.rejects_file)


def all_rejects(work: Work) -> pl.DataFrame:
    """The rejects of every input read."""
    return pl.concat(work.read(frame) for frame in (POLICY_REJECTS, RESERVE_REJECTS) if work.path(frame).exists())


def write_rejects_by_rule(work: Work) -> None:
    """Set aside the counts of rejects, which can leave the store where the rows cannot."""
    counts = all_rejects(work).group_by("source", "rule").agg(records=pl.len(), **_OUTCOMES)
    work.write_result(RejectsByRule, counts.sort("records", "source", "rule", descending=[True, False, False]))


def rejected_rows(rejects: pl.DataFrame) -> pl.DataFrame:
    """One row per rejected row, however many rules it broke."""
    return rejects.unique(["source", "row"], maintain_order=True)


def count_by_rule(rejects: pl.DataFrame) -> pl.DataFrame:
    """Rows that broke each rule, dead and alive, commonest first, with the first such row."""
    counts = rejects.group_by("rule").agg(rows=pl.len(), **_OUTCOMES, source=pl.first("source"), row=pl.first("row"))
    return counts.sort("rows", "rule", descending=[True, False])


def stop_if_too_many(
    work: Work, rejects: pl.DataFrame, rows_read: int, rules: Sequence[Rule], *, by_death: bool
) -> None:
    """Stop above `max_rejected`, or with no row left, giving a summary by rule and a file of rejects."""
    rejected = rejected_rows(rejects).height
    limit = work.settings.validation.max_rejected
    if rejected / rows_read <= limit and rejected < rows_read:
        return
    advice = {rule.name: rule.advice for rule in rules}
    words = outcome_words(work.settings.study.decrement)
    excess = f"above max_rejected = {limit:g}" if rejected / rows_read > limit else "which leaves none"
    lines = [f"Rejected {rejected:,} of {count(rows_read, 'row')} ({rejected / rows_read:.2%}), {excess}."]
    for rule, rows, dead, alive, source, row in count_by_rule(rejects).iter_rows():
        split = f" ({dead:,} {words.ended}, {alive:,} {words.other})" if by_death and dead + alive else ""
        lines += [f"  {rule}: {count(rows, 'row')}{split}, first {source} row {row}", f"    {advice[rule]}"]
    lines += work.warnings("extracts") if by_death else []
    lines += [
        f"Every rejected row is listed in {write_rejects_file(work, rejects)}",
        "Correct the rows or the settings, or raise max_rejected under [validation].",
    ]
    raise DataCheckError("\n".join(lines))


def uneven_rejection(rejects: pl.DataFrame, rows_read: int, deaths_read: int, words: Outcomes) -> list[str]:
    """A warning that gives the shares of dead and living rows rejected, and their effect on rates."""
    rejected = rejected_rows(rejects)
    if rejected.is_empty():
        return []
    dead, unknown = int(rejected["died"].sum()), rejected["died"].null_count()
    alive, alive_read = rejected.height - dead - unknown, rows_read - deaths_read - unknown
    dead_share, alive_share = dead / max(deaths_read, 1), alive / max(alive_read, 1)
    warning = (
        f"Rejected {count(rejected.height, 'row')}: {dead:,} {words.ended} ({dead_share:.2%} of {words.all_ended}), "
        f"{alive:,} {words.other} ({alive_share:.2%} of {words.all_others})"
    ) + (f", {unknown:,} of unknown status." if unknown else ".")
    kept_share = 1 - (dead + alive) / max(rows_read - unknown, 1)
    bias = (1 - dead_share) / kept_share - 1 if deaths_read and kept_share else 0
    if abs(bias) >= 0.001:
        warning += f" So uneven a loss may make rates about {abs(bias):.1%} too {'low' if bias < 0 else 'high'}."
    return [warning]
