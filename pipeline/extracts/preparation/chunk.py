"""One chunk's typed rows, prepared as the settings say: revaluation, look-ups, derived columns, then `where`."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Protocol

import polars as pl

from pipeline.core.conditions import check_expression
from pipeline.core.errors import InputError
from pipeline.extracts.fields import Fields
from pipeline.extracts.policies import factor_columns
from pipeline.extracts.preparation.columns import Column, ExtractColumns, looked_up_column
from pipeline.extracts.preparation.conversion import as_tidy_text
from pipeline.extracts.preparation.expressions import compute
from pipeline.extracts.preparation.fields import field_levels
from pipeline.extracts.preparation.findings import Findings
from pipeline.extracts.preparation.lookups import join_keys, matching_rows
from pipeline.extracts.preparation.personal import reveals
from pipeline.extracts.preparation.revaluation import revalued
from pipeline.extracts.schemas import INDEX, LOOKUP
from pipeline.extracts.text import MISSING_LEVEL
from pipeline.settings.base import fold_header
from pipeline.settings.optional_fields import asked_of
from pipeline.settings.validation import rule_mark
from pipeline.store.work import Work


def prepare(rows: pl.DataFrame, fields: Fields, work: Work, extract: int) -> tuple[pl.DataFrame, Findings]:
    """The rows, none dropped, with their amounts revalued and their added factors filled in.

    With `where` they gain `included`, and they gain the mark of each rule of the user's that reads an added column.
    Faults of the settings are raised, even where there are no rows. Those of rows are in the findings.
    """
    settings, study = work.settings, work.settings.study
    findings = Findings(rows, study)
    if settings.extracts[extract].kind == "exits":
        unprepared = {name: pl.lit(MISSING_LEVEL) for name in factor_columns(study)}
        unprepared |= {rule_mark(number): pl.lit(False) for number in settings.rules_on_added_columns}
        return rows.with_columns(**unprepared | ({"included": pl.lit(True)} if study.where else {})), findings
    if revalue := settings.extracts[extract].revalue:
        fields.require("amount", ", which revalue needs")
        index = work.read(INDEX.numbered(extract)) if revalue.index else None
        rows = rows.with_columns(amount=revalued(rows, revalue, index, findings))
    file = settings.extracts[extract]
    given = ExtractColumns(rows, fields, file, settings.sources[extract], asked_of(file, study))
    chunk = AddedColumns(work, given, findings)
    added = {name: chunk.column(name) for name in settings.added_columns}
    prepared = {
        stored: chunk.levels(factor, added[factor])
        for factor, stored in zip(study.factors, factor_columns(study), strict=True)
        if factor in added
    }
    for number in settings.rules_on_added_columns:
        rule = settings.validation.rules[number]
        key = f"validation.rules[{number + 1}] ({rule.name})"
        prepared[rule_mark(number)] = chunk.condition(rule.condition, key).values.fill_null(False)
    if study.where:
        prepared["included"] = chunk.included(study.where)
    return rows.with_columns(**prepared), findings


class GivenColumns(Protocol):
    """The fields and other columns of some rows of policies or of cells."""

    @property
    def fields(self) -> Fields: ...

    def get(self, name: str, others: Collection[str]) -> Column: ...


class AddedColumns:
    """The added columns, each worked out when it is first needed. The settings ensure that none needs itself."""

    def __init__(self, work: Work, given: GivenColumns, findings: Findings) -> None:
        self._work, self._given, self._findings = work, given, findings
        self._names = {fold_header(name): name for name in work.settings.added_columns}
        self._added: dict[str, Column] = {}

    def column(self, name: str, being_made: Collection[str] = ()) -> Column:
        """What a name means. Within an added column, its own name means the extract's column."""
        settings, added = self._work.settings, self._names.get(fold_header(name))
        if added is None or added in being_made:
            return self._given.get(name, self._names.values())
        if added not in self._added:
            if added in settings.study.derived:
                self._added[added] = self._compute(settings.study.derived[added], f"study.derived.{added}", [added])
            else:
                self._look_up(next(number for number, lookup in enumerate(settings.lookups) if added in lookup.columns))
        return self._added[added]

    def condition(self, condition: str, key: str) -> Column:
        """An expression that must be true, false or null."""
        column = self._compute(condition, key)
        with self._faults_of(key):
            if column.values.dtype != pl.Boolean:
                raise ValueError("it is not true or false of each row. Make it a comparison, such as amount > 0.")
        return column

    def included(self, where: str) -> pl.Series:
        """Whether the filter keeps each row. As in SQL, it does not where it is null."""
        column = self.condition(where, "study.where")
        self._warn_of_outcomes(column, "study.where", "chooses")
        self._findings.warn(
            column.values.is_null(),
            "left out because study.where is neither true nor false of them, as a value that it reads is blank. Write "
            "coalesce(…, true) around the condition to keep them, or coalesce(…, false) if they should go.",
        )
        return column.values.fill_null(False)

    def levels(self, factor: str, column: Column) -> pl.Series:
        """An added column as a factor."""
        self._warn_of_outcomes(column, f"The factor {factor}", "classifies")
        text = as_tidy_text(column.values)
        for field, values in column.personal:
            if column.values.dtype.is_temporal() and field == "birth_date":
                shown = text.is_not_null()
            else:
                shown = reveals(text, field, values, column.literals)
            self._findings.refuse(
                shown,
                f"where the factor {factor} would show the {field}, which must not appear in results. Group the "
                "values, as with year(birth_date), left(postcode, 2) or a look-up.",
            )
            # Warnings quote levels.
            text = text.set(shown, None)
        fields = self._given.fields
        alone = replace(fields, table=replace(fields.table, columns=[text]), positions={factor: 0}, warnings=[])
        levels = alone.levels(factor)
        fields.warnings.extend(warning for warning in alone.warnings if warning not in fields.warnings)
        return levels

    def _compute(self, expression: str, key: str, being_made: Collection[str] = ()) -> Column:
        with self._faults_of(key):
            columns = {name: self.column(name, being_made) for name in check_expression(expression)}
            return compute(expression, columns, field_levels(self._work.settings), self._findings, key)

    def _look_up(self, number: int) -> None:
        settings = self._work.settings
        lookup = settings.lookups[number]
        with self._faults_of(f"lookups[{number + 1}].on"):
            keys = [self.column(name, lookup.columns) for name in lookup.on]
        joined = join_keys([key.values for key in keys], lookup, settings)
        matches = matching_rows(self._work.path(LOOKUP.numbered(number)), joined)
        self._findings.warn(
            matches["matched"].is_null(),
            f"with no match on {' and '.join(lookup.on)} in {lookup.path}, and so with {' and '.join(lookup.columns)} "
            f"{MISSING_LEVEL}. Add their keys to the look-up, or fill in any that are blank.",
        )
        by_header = dict(zip(lookup.on.values(), keys, strict=True))
        for place, (name, header) in enumerate(lookup.columns.items()):
            self._added[name] = looked_up_column(matches, place, header, by_header)

    def _warn_of_outcomes(self, column: Column, subject: str, verb: str) -> None:
        if column.outcomes:
            self._findings.on_settings.append(
                f"{subject} reads {' and '.join(sorted(column.outcomes))}, so it {verb} days by how or when they "
                "ended, which biases the rates. Use only what was known before those days. To limit the period, "
                "set start, end, exclude, usable_from or usable_to."
            )

    @contextmanager
    def _faults_of(self, key: str) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise InputError(f"{self._work.configuration.file}: {key}: {error}") from None
