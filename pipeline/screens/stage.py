"""The step that screens each extract."""

from collections.abc import Iterator
from functools import partial

import polars as pl
from polars import col

from pipeline.core.wording import count, outcome_words
from pipeline.screens import deaths, exports, extremes, heaps, markers, stale_amounts
from pipeline.screens.counts import Tally, take_tallies
from pipeline.screens.rows import COVER, ID_FIELDS, Rows
from pipeline.screens.screen import OVERVIEW, Evidence, Finding, Screen, rows_in
from pipeline.store.work import Work
from pipeline.tables.quality import DataQuality
from pipeline.validation.user_rules import user_rules

SCREENS = (
    exports.ROW_LIMIT,
    exports.MANGLED_IDS,
    exports.REPEATED_ROWS,
    exports.REPEATED_IDS,
    markers.MARKER_VALUES,
    heaps.HEAPED_BIRTH_DATES,
    heaps.HEAPED_EXIT_DATES,
    deaths.MONTHS_WITHOUT_DEATHS,
    deaths.DEATHS_STARTING_LATE,
    deaths.DEATHS_TAILING_OFF,
    extremes.IMPLAUSIBLE_AGES,
    extremes.OUTLYING_AMOUNTS,
    stale_amounts.STALE_AMOUNTS,
)

_COLUMNS = (*ID_FIELDS, *COVER, "sex", "issue_age", "birth", "issue", "amount", "repeat", "death_given")


def screen_extracts(work: Work) -> None:
    """Write `data_quality`, and warn of each finding. No row is changed or set aside."""
    settings = work.settings
    marks = {rule.name: rule.condition.meta.output_name() for rule in user_rules(settings, "warn")}
    screens = (*SCREENS, _own_rules_screen(marks))
    tallies = OVERVIEW | {name: tally for screen in screens for name, tally in screen.tallies.items()}
    totals = take_tallies(work, tallies, [*_COLUMNS, *marks.values()], range(len(settings.extracts)))
    findings, warnings = [], []
    for number, source in enumerate(settings.sources):
        evidence = Evidence(work, number, totals)
        for screen in screens:
            for found in screen.search(evidence):
                counts = (found.records, found.deaths)
                findings.append((source, screen.name, found.subject, *counts, found.words, screen.advice))
                warnings.append(f"{source} ({screen.name}): {found.words} {screen.advice}")
    work.write_result(DataQuality, pl.DataFrame(findings, schema=list(DataQuality.to_schema().columns), orient="row"))
    work.warn("screens", warnings)


def _marked(rows: Rows, mark: str) -> pl.DataFrame:
    return rows.accepted.select(col("died").filter(col(mark)))


def _own_rules_screen(marks: dict[str, str]) -> Screen:
    def search(evidence: Evidence) -> Iterator[Finding]:
        ended = outcome_words(evidence.study.decrement).ended
        for rule, mark in marks.items():
            if rows := rows_in(found := evidence[mark]):
                words = f"The rule {rule} finds {count(rows, 'row')} ({found['died'][0]:,} {ended})."
                yield Finding.among(found, rule, words)

    advice = 'They stay in the study. Correct them, or set the rule\'s action = "reject".'
    return Screen("own_rule", search, advice, {mark: Tally(partial(_marked, mark=mark)) for mark in marks.values()})
