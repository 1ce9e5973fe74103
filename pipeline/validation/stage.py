"""The step that splits policy rows into the accepted and the rejected."""

from collections import Counter
from dataclasses import dataclass

import polars as pl
from polars import col

from pipeline.core.errors import DataCheckError
from pipeline.core.statuses import DEATH, IN_FORCE
from pipeline.core.timeline import FOREVER, day_number
from pipeline.core.wording import count, outcome_words
from pipeline.extracts.parsing.as_at import date_in_name
from pipeline.partitions.flagged_rows import FlaggedRows
from pipeline.partitions.mapping import map_partitions
from pipeline.partitions.partition import Partition
from pipeline.partitions.sizing import rows_that_fit
from pipeline.settings.study import Settings, Study
from pipeline.store.records import ExtractFiles
from pipeline.store.work import Work
from pipeline.tables.policy_input import CONFLICTING_LIFE, POLICY_RULES, PolicyInput
from pipeline.tables.rules import Rule
from pipeline.validation.corrections import with_amounts_at_exit
from pipeline.validation.partitioning import divide_by_policy, rows_of
from pipeline.validation.records import ExtractDate, ExtractDates, RowCounts
from pipeline.validation.rejects import rejected_rows, stop_if_too_many, uneven_rejection
from pipeline.validation.schemas import PARTITION_REJECTS, POLICY_REJECTS, ROW_REJECTS
from pipeline.validation.user_rules import fields_given, refuse_absent_fields, user_rules, with_user_rules
from pipeline.validation.verdicts import with_repeats, write_verdicts
from pipeline.validation.warnings import find_doubts, word_doubts

# A reject is so much narrower than a row.
_REJECTS_PER_ROW = 3


@dataclass(frozen=True)
class _Findings:
    rows: int
    deaths: int
    breaches: Counter[str]
    fields_given: set[str]
    has_ages: bool
    doubts: dict[str, FlaggedRows]
    dates: pl.DataFrame
    """Each `extract`, `system` and `as_at` with accepted rows, and whether any is in force, and any `died`."""


def validate_policies(work: Work) -> None:
    """Write each partition's `verdicts`, and `policy_rejects`. `died` marks rows that report the decrement studied."""
    partitions = divide_by_policy(work)
    found = map_partitions(_validate_partition, partitions)
    refuse_absent_fields(work.configuration, set().union(*(own.fields_given for own in found)))
    breaches = dict(sorted(sum((own.breaches for own in found), Counter()).items()))
    work.put(RowCounts(rows=sum(own.rows for own in found), deaths=sum(own.deaths for own in found), breaches=breaches))
    stop_if_too_many_to_list(work)
    rejects = pl.concat(partition.read(PARTITION_REJECTS) for partition in partitions).sort(
        "extract", "row", maintain_order=True
    )
    work.write(ROW_REJECTS, rejects.drop("extract"))
    account_for_rejects(work, rejects)
    dates = _with_empty_files(pl.concat(own.dates for own in found), work).group_by("extract", "system", "as_at").max()
    dates.columns = list(ExtractDate.model_fields)
    work.put(ExtractDates(dates=[ExtractDate(**row) for row in dates.sort("extract", "as_at").to_dicts()]))
    has_ages = any(own.has_ages for own in found)
    work.warn("validation", word_doubts([own.doubts for own in found], work.settings, has_ages=has_ages))


def _with_empty_files(dates: pl.DataFrame, work: Work) -> pl.DataFrame:
    """A year in which nobody left has a file with no rows, whose name still gives its date."""
    named = [
        (number, system, day_number(date_in_name(file.path, extract)), False, False)
        for number, system in dates.select("extract", "system").unique().rows()
        if (extract := work.settings.extracts[number]).as_at_in_name
        for file in work.files(ExtractFiles)[number].parts
    ]
    return pl.concat([dates, pl.DataFrame(named, dates.schema, orient="row")])


def _rules(settings: Settings) -> tuple[Rule, ...]:
    return (*POLICY_RULES, *user_rules(settings, "reject"))


def _validate_partition(partition: Partition) -> _Findings:
    settings = partition.settings
    study = settings.study
    read = rows_of(partition)
    rows = with_amounts_at_exit(with_repeats(read, settings)).with_columns(
        source=pl.Series(settings.sources).gather(read["extract"]),
        died=reports_decrement(study),
        last_day=pl.lit(day_number(study.end) if study.end else None, pl.Int64),
    )
    rows = with_user_rules(rows, partition.work.configuration)
    breaches = PolicyInput.breaches(rows, user_rules(settings, "reject"))
    rejects = rows.select("extract", "source", "row", "died")[breaches["position"]]
    partition.write(PARTITION_REJECTS, rejects.with_columns(breaches["rule"]))
    corrected = [name for name in ("birth", "sex", "amount") if not rows[name].equals(read[name])]
    added = [*rows.drop("mixed_people", "corrected").columns[read.width :], *corrected]
    rows = rows.with_columns(write_verdicts(partition, rows, added, breaches))
    as_at, in_force = col("as_at").fill_null(FOREVER), (col("status") == IN_FORCE) & col("dated") & ~col("is_exits")
    dates = (
        rows.lazy()
        .filter("accepted")
        .group_by("extract", "system", as_at)
        .agg(in_force.any(), col("died").any())
        .collect()
    )
    return _Findings(
        rows=rows.height,
        deaths=int(rows["died"].sum()),
        breaches=Counter(dict(breaches["rule"].value_counts().rows())),
        fields_given=fields_given(rows, settings),
        has_ages=(rows["accepted"] & ~rows["dated"]).any(),
        doubts=find_doubts(rows, settings),
        dates=dates,
    )


def stop_if_too_many_to_list(work: Work, conflicting_rows: int = 0) -> None:
    """The rejects are held all at once, so they are counted before they are read."""
    settings = work.settings
    breaches = Counter(work.get(RowCounts).breaches) + Counter({CONFLICTING_LIFE.name: conflicting_rows})
    if breaches.total() > _REJECTS_PER_ROW * rows_that_fit(settings):
        advice = {rule.name: rule.advice for rule in (*_rules(settings), CONFLICTING_LIFE)}
        lines = [f"  {rule}: {count(rows, 'row')}\n    {advice[rule]}" for rule, rows in breaches.most_common()]
        ending = "Correct the rows or the settings, or raise memory_limit."
        raise DataCheckError("\n".join(["Too many rows are rejected to list within memory_limit.", *lines, ending]))


def reports_decrement(study: Study) -> pl.Expr:
    """Whether a row reports the decrement studied; null if its status is unknown."""
    died = col("status") == study.decrement
    return died | col("death_given") if study.decrement == DEATH else died


def account_for_rejects(work: Work, rejects: pl.DataFrame) -> None:
    """Keep the policy rejects so far, stop if they are too many, and warn of their effect."""
    counts = work.get(RowCounts)
    rows_read, deaths_read = counts.rows, counts.deaths
    work.write(POLICY_REJECTS, rejects.select("source", "row", "rule", "died"))
    stop_if_too_many(work, rejects, rows_read, (*_rules(work.settings), CONFLICTING_LIFE), by_death=True)
    warnings = uneven_rejection(rejects, rows_read, deaths_read, outcome_words(work.settings.study.decrement))
    for extract in work.files(ExtractFiles):
        lost = rejected_rows(rejects).filter(source=extract.source).height
        if lost / extract.rows > work.settings.validation.max_rejected:
            warnings.append(
                f"{extract.source} alone is above max_rejected, with {lost:,} of "
                f"{count(extract.rows, 'row')} rejected. Check its settings."
            )
    work.warn("rejects", warnings)
