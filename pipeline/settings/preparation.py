"""The settings of look-ups, and the checks on the columns that look-ups and expressions add."""

from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from pipeline.core.conditions import check_condition, check_expression
from pipeline.settings.base import fold_header, refuse_repeats
from pipeline.settings.revaluation import Revalue
from pipeline.settings.sources import EXTRACT_FIELDS, Source

Revalue.model_rebuild()


def _checked_condition(condition: str) -> str:
    check_condition(condition)
    return condition


def _checked_expression(expression: str) -> str:
    check_expression(expression)
    return expression


def _paired(names: object) -> object:
    names = [names] if isinstance(names, str) else names
    if isinstance(names, list) and all(isinstance(name, str) for name in names):
        return {name: name for name in names}
    return names


Condition = Annotated[str, Field(max_length=10_000), AfterValidator(_checked_condition)]
Expression = Annotated[str, Field(max_length=10_000), AfterValidator(_checked_expression)]
_Pairs = Annotated[dict[str, str], Field(min_length=1), BeforeValidator(_paired)]


class Lookup(Source):
    """A file that gives further columns to the rows of every extract."""

    on: _Pairs
    """`key = "look-up's column"`, where the key is a field, an extract's column or a derived column."""
    columns: _Pairs
    """`name = "look-up's column"`, for each column to add."""

    @model_validator(mode="after")
    def _reads_only_its_columns(self) -> Self:
        if self.constants:
            raise ValueError("a look-up gives only its file's columns; move constants to the extracts")
        self.refuse_unknown_fields((*self.on, *self.columns), "lookup", "`on` or `columns`")
        return self


def added_columns(derived: Mapping[str, str], lookups: Sequence[Lookup]) -> dict[str, list[str]]:
    """Each look-up column and derived column, with the names that it reads."""
    looked_up = {name: list(lookup.on) for lookup in lookups for name in lookup.columns}
    return looked_up | {name: check_expression(expression) for name, expression in derived.items()}


def check_added_columns(derived: Mapping[str, str], lookups: Sequence[Lookup], factors: Sequence[str]) -> None:
    """Each has a name of its own, and none depends on itself. Its own name, within it, is the extract's column."""
    names = [*(name for lookup in lookups for name in lookup.columns), *derived]
    refuse_repeats(map(fold_header, names), "study.derived and lookups: the column")
    for name in names:
        if fold_header(name) in EXTRACT_FIELDS or not name.strip():
            raise ValueError(f"study.derived and lookups: '{name}' cannot name a column, as a field has that name")
        for factor in factors:
            if factor != name and fold_header(factor) == fold_header(name):
                raise ValueError(f"study.factors: '{factor}' is added as '{name}'; spell the two alike")
    reads = {
        fold_header(name): set(map(fold_header, used)) - {fold_header(name)}
        for name, used in added_columns(derived, lookups).items()
    }
    for lookup in lookups:
        # All the columns of one look-up come at once, so a key named as one of them is the extract's column.
        for name in lookup.columns:
            reads[fold_header(name)] -= set(map(fold_header, lookup.columns))
    try:
        TopologicalSorter(reads).prepare()
    except CycleError as error:
        raise ValueError(
            f"study.derived and lookups: {' and '.join(sorted(set(error.args[1])))} depend on each other. "
            "If one means the extract's column of that name, give the new column another name"
        ) from None
