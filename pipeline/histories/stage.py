"""The step that reads the extracts of each system together."""

from dataclasses import asdict

import polars as pl

from pipeline.histories.calendar import Calendar
from pipeline.histories.findings import Findings, count_findings
from pipeline.histories.resolution import resolve_rows
from pipeline.histories.rows import HISTORY
from pipeline.histories.warnings import calendar_warnings, history_warnings, unexplained_warnings
from pipeline.partitions.mapping import map_parts
from pipeline.partitions.parts import Part, parts_of
from pipeline.store.work import Work
from pipeline.timeline import FOREVER, as_date
from pipeline.validation.verdicts import SPENT, accepted_rows

_COUNTED = ("policy", "vanished_at", "unlisted_exit", "late_death", "factor_changed")


def resolve_histories(work: Work) -> None:
    """Write each part's `history`, if any system has extracts of several dates or lists, and note what it shows."""
    calendar = Calendar.of(work)
    warnings = calendar_warnings(calendar)
    if dates := [file.as_at for file in calendar.files if file.as_at < FOREVER and not file.settings.as_at]:
        work.note("as_at", as_date(max(dates)).isoformat())
    if calendar.has_histories:
        found = Findings.total(map_parts(_resolve_part, parts_of(work, "policies")))
        work.note("histories", asdict(found))
        warnings += history_warnings(found, calendar)
        work.warn("unexplained_exits", unexplained_warnings(found, calendar))
    work.warn("histories", warnings)


def _resolve_part(part: Part) -> Findings:
    rows = accepted_rows(part).drop(SPENT)
    if "included" not in rows.columns:
        rows = rows.with_columns(included=pl.lit(True))
    rows, strays = resolve_rows(rows, Calendar.of(part.work))
    part.write(HISTORY, rows.drop(_COUNTED))
    return count_findings(rows, strays, part.settings.study)
