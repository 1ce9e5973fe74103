"""The step that screens each extract."""

from collections.abc import Iterator
from functools import partial

import polars as pl
from polars import col

from pipeline.core.wording import count, outcome_words
from pipeline.screens import deaths, exports, extremes, heaps, markers, stale_amounts
from pipeline.screens.aggregates import Aggregate, add_up
from pipeline.screens.rows import COVER, ID_FIELDS, Rows
from pipeline.screens.screen import OVERVIEW, Finding, Screen, Summary, rows_in
from pipeline.store.work import Work
from pipeline.tables.records import DataQuality
from pipeline.validation.user_rules import user_rules

SCREENS = (
    exports.row_limit,
    exports.mangled_ids,
    exports.repeated_rows,
    exports.repeated_ids,
    markers.marker_values,
    heaps.heaped_birth_dates,
    heaps.heaped_exit_dates,
    deaths.months_without_deaths,
    deaths.deaths_starting_late,
    deaths.deaths_tailing_off,
    extremes.implausible_ages,
    extremes.outlying_amounts,
    stale_amounts.stale_amounts,
)

_COLUMNS = (*ID_FIELDS, *COVER, "issue", "amount", "repeat", "shares_id", "death_given")


def screen_extracts(work: Work) -> None:
    """Write `data_quality`, and warn of each finding. No row is changed or set aside."""
    settings = work.settings
    marks = {rule.name: rule.condition.meta.output_name() for rule in user_rules(settings, "warn")}
    screens = (*SCREENS, _user_rules_screen(marks))
    aggregates = OVERVIEW | {name: aggregate for screen in screens for name, aggregate in screen.aggregates.items()}
    totals = add_up(work, aggregates, [*_COLUMNS, *marks.values()], range(len(settings.extracts)))
    findings, warnings = [], []
    for number, source in enumerate(settings.sources):
        summary = Summary(work, number, totals)
        for screen in screens:
            for found in screen.search(summary):
                counts = (found.records, found.deaths)
                findings.append((source, screen.name, found.subject, *counts, found.words, screen.advice))
                warnings.append(f"{source} ({screen.name}): {found.words} {screen.advice}")
    work.write_result(DataQuality, pl.DataFrame(findings, list(DataQuality.to_schema().columns), orient="row"))
    work.warn("screens", warnings)


def _marked(rows: Rows, mark: str) -> pl.DataFrame:
    return rows.accepted.select(col("died").filter(col(mark)))


def _user_rules_screen(marks: dict[str, str]) -> Screen:
    def search(summary: Summary) -> Iterator[Finding]:
        ended = outcome_words(summary.study.decrement).ended
        for rule, mark in marks.items():
            if rows := rows_in(found := summary[mark]):
                words = f"The rule {rule} finds {count(rows, 'row')} ({found['died'][0]:,} {ended})."
                yield Finding.among(found, rule, words)

    advice = 'They stay in the study. Correct them, or set the rule\'s action = "reject".'
    return Screen("own_rule", search, advice, {mark: Aggregate(partial(_marked, mark=mark)) for mark in marks.values()})
