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
from pipeline.settings.optional_fields import fields_read
from pipeline.settings.study import Settings
from pipeline.store.records import ExtractFiles
from pipeline.store.work import Work
from pipeline.tables.policy_input import CONFLICTING_LIFE, OPTIONAL_RULES, POLICY_RULES, PolicyInput
from pipeline.tables.rules import Rule
from pipeline.validation.corrections import amounts_at_exit
from pipeline.validation.partitioning import divide_by_policy, rows_of
from pipeline.validation.records import ExtractDate, ExtractDates, RowCounts
from pipeline.validation.rejects import rejected_rows, stop_if_too_many, uneven_rejection
from pipeline.validation.schemas import PARTITION_REJECTS, POLICY_REJECTS, ROW_REJECTS
from pipeline.validation.user_rules import fields_given, refuse_absent_fields, user_rules, with_user_rules
from pipeline.validation.verdicts import beside, with_repeats, write_verdicts
from pipeline.validation.warnings import flag_rows, row_warnings

# This many rejects take the memory of one row of an extract.
_REJECTS_PER_ROW = 3


@dataclass(frozen=True)
class _Findings:
    deaths: int
    breaches: Counter[str]
    fields_given: set[str]
    has_ages: bool
    flagged: dict[str, FlaggedRows]
    dates: pl.DataFrame
    """Rows of `ExtractDate`."""


def validate_policies(work: Work) -> None:
    """Write each partition's `VERDICTS`, and `POLICY_REJECTS`. `died` marks rows that report the decrement studied."""
    partitions = divide_by_policy(work)
    found = map_partitions(_validate_partition, partitions)
    refuse_absent_fields(work.configuration, set().union(*(findings.fields_given for findings in found)))
    breaches = dict(sorted(sum((findings.breaches for findings in found), Counter()).items()))
    rows = sum(partition.rows for partition in partitions)
    work.put(RowCounts(rows=rows, deaths=sum(findings.deaths for findings in found), breaches=breaches))
    stop_if_too_many_to_list(work)
    rejects = pl.concat(partition.read(PARTITION_REJECTS) for partition in partitions)
    rejects = rejects.sort("extract", "row", maintain_order=True).drop("extract")
    work.write(ROW_REJECTS, rejects)
    account_for_rejects(work, rejects)
    dates = _with_empty_files(pl.concat(findings.dates for findings in found), work)
    dates = dates.group_by("extract", "system", "as_at").max().sort("extract", "as_at")
    work.put(ExtractDates(dates=[ExtractDate(**row) for row in dates.to_dicts()]))
    has_ages = any(findings.has_ages for findings in found)
    work.warn("validation", row_warnings([findings.flagged for findings in found], work.settings, has_ages=has_ages))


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
    return (*POLICY_RULES, *_further_rules(settings), CONFLICTING_LIFE)


def _further_rules(settings: Settings) -> list[Rule]:
    """Those of the optional fields that the study reads, and the user's."""
    optional = (OPTIONAL_RULES[field] for field in fields_read(settings) if field in OPTIONAL_RULES)
    return [*optional, *user_rules(settings, "reject")]


def _validate_partition(partition: Partition) -> _Findings:
    settings, read = partition.settings, rows_of(partition)
    study, sources = settings.study, settings.sources
    rows, has_status = with_repeats(read, settings), col("status") == study.decrement
    rows = beside(rows, amounts_at_exit(rows)).with_columns(
        # A constant takes no memory.
        source=pl.lit(sources[0]),
        died=has_status | col("death_given") if study.decrement == DEATH else has_status,
        last_day=pl.lit(day_number(study.end) if study.end else None, pl.Int64),
    )
    if len(sources) > 1:
        rows = beside(rows, pl.Series(sources).gather(rows["extract"]).to_frame("source"))
    rows = with_user_rules(rows, partition.work.configuration)
    breaches = PolicyInput.breaches(rows, _further_rules(settings))
    rejects = rows.select("extract", "source", "row", "died")[breaches["position"]]
    partition.write(PARTITION_REJECTS, rejects.with_columns(breaches["rule"]))
    added = rows.drop(*read.columns, "mixed_people", "corrected").columns
    added += [name for name in ("birth", "sex", "amount") if not rows[name].equals(read[name])]
    rows = beside(rows, write_verdicts(partition, rows, added, breaches).to_frame())
    return _Findings(
        deaths=int(rows["died"].sum()),
        breaches=Counter(dict(breaches["rule"].value_counts().rows())),
        fields_given=fields_given(rows, settings),
        has_ages=(rows["accepted"] & ~rows["dated"]).any(),
        flagged=flag_rows(rows, settings),
        dates=_extract_dates(rows),
    )


def _extract_dates(rows: pl.DataFrame) -> pl.DataFrame:
    keys = ("extract", "system", "as_at")
    in_force = (col("status") == IN_FORCE) & col("dated") & ~col("is_exits")
    facts = (
        (in_force & col("accepted")).any().alias("has_in_force"),
        (col("died") & col("accepted")).any().alias("has_deaths"),
    )
    if rows["accepted"].any() and rows.select(col(keys).n_unique()).row(0) == (1, 1, 1):
        dates = rows.select(col(keys).first(), *facts)
    else:
        dates = rows.lazy().filter("accepted").group_by(keys).agg(facts).collect()
    return dates.with_columns(col("as_at").fill_null(FOREVER))


def stop_if_too_many_to_list(work: Work, conflicting_rows: int = 0) -> None:
    """The rejects are held all at once, so they are counted before they are read."""
    settings = work.settings
    breaches = Counter(work.get(RowCounts).breaches) + Counter({CONFLICTING_LIFE.name: conflicting_rows})
    if breaches.total() > _REJECTS_PER_ROW * rows_that_fit(settings):
        advice = {rule.name: rule.advice for rule in _rules(settings)}
        lines = [f"  {rule}: {count(rows, 'row')}\n    {advice[rule]}" for rule, rows in breaches.most_common()]
        ending = "Correct the rows or the settings, or raise memory_limit."
        raise DataCheckError("\n".join(["Too many rows are rejected to list within memory_limit.", *lines, ending]))


def account_for_rejects(work: Work, rejects: pl.DataFrame) -> None:
    """Keep the policy rejects so far, stop if they are too many, and warn of their effect."""
    counts = work.get(RowCounts)
    work.write(POLICY_REJECTS, rejects.select("source", "row", "rule", "died"))
    stop_if_too_many(work, rejects, counts.rows, _rules(work.settings), by_death=True)
    warnings = uneven_rejection(rejects, counts.rows, counts.deaths, outcome_words(work.settings.study.decrement))
    for extract in work.files(ExtractFiles):
        lost = rejected_rows(rejects).filter(source=extract.source).height
        if lost / extract.rows > work.settings.validation.max_rejected:
            warnings.append(
                f"{extract.source} alone is above max_rejected, with {lost:,} of "
                f"{count(extract.rows, 'row')} rejected. Check its settings."
            )
    work.warn("rejects", warnings)
