"""The step that screens each extract."""

from collections.abc import Iterator
from itertools import pairwise

import polars as pl
from polars import col

from pipeline.partitions.parts import parts_of
from pipeline.settings.sources import DEATH
from pipeline.settings.study import Settings
from pipeline.store.work import Work
from pipeline.tables.quality import DataQuality
from pipeline.validation.own_rules import own_rules
from pipeline.validation.screens import deaths, exports, extremes, heaps, markers
from pipeline.validation.screens.months import by_month, observed
from pipeline.validation.screens.screen import Evidence, Finding, Months, Screen
from pipeline.validation.stage import reports_decrement
from pipeline.validation.verdicts import accepted_rows, checked_rows
from pipeline.wording import count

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
)

_VALUES = ("extract", "status", "sex", "issue_age", "birth", "issue", "entry", "exit", "death", "amount")


def screen_extracts(work: Work) -> None:
    """Write `data_quality`, and warn of each finding. No row is changed or set aside."""
    settings = work.settings
    marks = [rule.broken.meta.output_name() for rule in own_rules(settings, "warn")]
    (part, *_) = parts_of(work, "policies")
    read = checked_rows(part, [*_VALUES, *exports.ID_FIELDS, "dated", "repeat", "death_given"])
    read_by_extract = _split(read.with_columns(died=reports_decrement(settings.study)), settings)
    accepted = _split(accepted_rows(part, [*_VALUES, "died", "as_at", *marks]), settings)
    months = _months(accepted, [rows["dated"][0] for rows in read_by_extract], settings)
    findings, warnings = [], []
    for number, source in enumerate(settings.sources):
        evidence = Evidence(settings.study, read_by_extract[number], accepted[number], months.get(number))
        for screen in (*SCREENS, _own_rules_screen(settings)):
            for found in screen.search(evidence):
                counts = (found.records, found.deaths)
                findings.append((source, screen.name, found.subject, *counts, found.words, screen.advice))
                warnings.append(f"{source} ({screen.name}): {found.words} {screen.advice}")
    work.write_result(DataQuality, pl.DataFrame(findings, schema=list(DataQuality.to_schema().columns), orient="row"))
    work.warn("screens", warnings)


def _split(rows: pl.DataFrame, settings: Settings) -> list[pl.DataFrame]:
    """Each extract's rows. They lie in the order of the extracts, so slices serve."""
    starts = rows["extract"].search_sorted(pl.Series(range(len(settings.extracts) + 1)), side="left")
    return [rows[start:stop] for start, stop in pairwise(starts)]


def _months(accepted: list[pl.DataFrame], dated: list[bool], settings: Settings) -> dict[int, Months | None]:
    """Each system's experience, under its last extract: a snapshot alone may hold only its own year's deaths."""
    study = settings.study
    systems: dict[str | int, list[int]] = {}
    for number, extract in enumerate(settings.extracts):
        if dated[number] and study.decrement == DEATH:
            systems.setdefault(extract.system or number, []).append(number)
    has_file_of_deaths = any(2 * rows["died"].sum() > rows.height for rows in accepted)
    return {
        numbers[-1]: by_month(
            pl.concat(observed(accepted[number], settings.extracts[number], study) for number in numbers),
            study,
            deaths_lie_elsewhere=has_file_of_deaths,
        )
        for numbers in systems.values()
    }


def _own_rules_screen(settings: Settings) -> Screen:
    def search(evidence: Evidence) -> Iterator[Finding]:
        for rule in own_rules(settings, "warn"):
            found = evidence.accepted.select(col("died").filter(rule.broken))
            if found.height:
                words = f"The rule {rule.name} finds {count(found.height, 'row')} ({found['died'].sum():,} dead)."
                yield Finding.among(found, rule.name, words)

    return Screen("own_rule", search, 'They stay in the study. Correct them, or set the rule\'s action = "reject".')
