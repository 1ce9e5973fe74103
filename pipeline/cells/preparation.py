"""Look-ups, derived columns, `where` and the user's rules, on rows of cells."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import polars as pl
from polars import col

from pipeline.cells.layout import Layout
from pipeline.extracts.fields import Fields
from pipeline.extracts.policies import factor_columns
from pipeline.extracts.preparation.chunk import AddedColumns
from pipeline.extracts.preparation.columns import Column
from pipeline.extracts.preparation.conversion import read_as
from pipeline.extracts.preparation.findings import Finding, Findings
from pipeline.settings.base import fold_header
from pipeline.settings.validation import rule_mark
from pipeline.store.work import Work

_NUMBERS = ("age", "year", "duration", "issue_age")


class _CellFindings(Findings):
    """A row has any number of deaths."""

    def warn(self, marked: pl.Series, words: str, *, is_fault: bool = False) -> None:
        rows = self.rows.filter(marked & ~self.rows["malformed"])
        deaths = round(rows["deaths"].sum()) if "deaths" in rows.columns else 0
        self.found[words] = Finding(is_fault, rows.height, deaths, rows["row"][0] if rows.height else None)


@dataclass(frozen=True)
class _CellColumns:
    """What a name in an expression means: a key, a figure, or else the file's column as text."""

    rows: pl.DataFrame
    fields: Fields
    layout: Layout
    source: str

    def get(self, name: str, others: Collection[str]) -> Column:
        fields, folded, layout = self.fields, fold_header(name), self.layout
        keys = [key for key in (*_NUMBERS, "sex") if key == "age" or layout.has(key)]
        figures = {field: figure for figure, field in layout.figures.items()}
        if folded == "sex" and folded in keys:
            # An unknown code keeps its text, so that a filter can leave it out without being null.
            return Column(self.rows["sex"].fill_null(fields.text("sex")).fill_null(""), field_name="sex")
        if folded in keys:
            return Column(self.rows[folded])
        if folded in figures:
            is_outcome = folded.startswith("deaths")
            return Column(self.rows[figures[folded]], outcomes=frozenset([folded] * is_outcome))
        declared = (*fields.source.columns, *fields.source.constants)
        if mapped := next((key for key in declared if fold_header(key) == folded), None):
            return _text(fields, mapped)
        if (position := fields.table.find(name)) is not None:
            return _text(replace(fields, positions=fields.positions | {name: position}), name)
        if folded == "source":
            return Column(pl.repeat(self.source, self.rows.height, dtype=pl.String, eager=True), field_name=folded)
        hint = replace(fields.table, headers=[*keys, *others, *fields.table.headers]).hint(name)
        raise ValueError(
            f"{fields.table.name} has no field or column '{name}'. {hint} Text goes in single quotes. If this file "
            "calls it something else, or lacks it, give it under the file's `columns` or `constants`."
        )


def _text(fields: Fields, name: str) -> Column:
    return Column(fields.text(name), lambda kind: read_as(fields, name, kind))


def prepare(
    rows: pl.DataFrame, fields: Fields, layout: Layout, work: Work, source: str
) -> tuple[pl.DataFrame, Findings]:
    """The rows, none dropped, with their added factors, the marks of the user's rules, and `included`."""
    settings, study = work.settings, work.settings.study
    findings = _CellFindings(rows, study)
    columns = AddedColumns(work, _CellColumns(rows, fields, layout, source), findings)
    added = {name: columns.column(name) for name in settings.added_columns}
    prepared = {
        stored: columns.levels(factor, added[factor])
        for factor, stored in zip(study.factors, factor_columns(study), strict=True)
        if factor in added
    }
    if study.where:
        prepared["included"] = columns.included(study.where)
    rows = rows.with_columns(**prepared)
    for number, rule in enumerate(settings.validation.rules):
        meets = columns.condition(rule.condition, f"validation.rules[{number + 1}] ({rule.name})").values
        rows = rows.with_columns((meets.fill_null(False) & col("included")).alias(rule_mark(number)))
        if rule.action == "warn":
            findings.warn(rows[rule_mark(number)], f"found by the rule {rule.name}, and kept. Check them.")
    return rows, findings
