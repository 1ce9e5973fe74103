"""The step that reads the extracts of each system together."""

import polars as pl

from pipeline.core.timeline import FOREVER, as_date
from pipeline.histories.calendar import Calendar
from pipeline.histories.findings import Findings, count_findings
from pipeline.histories.resolution import resolve_rows
from pipeline.histories.schemas import HISTORY
from pipeline.histories.warnings import calendar_warnings, history_warnings, unexplained_warnings
from pipeline.partitions.mapping import map_partitions
from pipeline.partitions.partition import Partition, partitions_of
from pipeline.store.records import LatestAsAt
from pipeline.store.work import Work
from pipeline.validation.verdicts import VALIDATION_ONLY, accepted_rows

_COUNTED = ("policy", "vanished_at", "unlisted_exit", "late_death", "factor_changed")


def resolve_histories(work: Work) -> None:
    """Write each partition's `HISTORY` and its warnings, if any system has lists or extracts of several dates."""
    calendar = Calendar.of(work)
    warnings = calendar_warnings(calendar)
    if dates := [file.as_at for file in calendar.files if file.as_at < FOREVER and not file.settings.as_at]:
        work.put(LatestAsAt(day=as_date(max(dates))))
    if calendar.has_histories:
        found = Findings.total(map_partitions(_resolve_partition, partitions_of(work, "policies")))
        work.put(found)
        warnings += history_warnings(found, calendar)
        work.warn("unexplained_exits", unexplained_warnings(found, calendar))
    work.warn("histories", warnings)


def _resolve_partition(partition: Partition) -> Findings:
    rows = accepted_rows(partition).drop(VALIDATION_ONLY)
    if "included" not in rows.columns:
        rows = rows.with_columns(included=pl.lit(True))
    rows, orphans = resolve_rows(rows, Calendar.of(partition.work))
    partition.write(HISTORY, rows.drop(_COUNTED))
    return count_findings(rows, orphans, partition.settings.study)
