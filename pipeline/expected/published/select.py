"""The ages and policy years of a select table whose durations run across."""

from dataclasses import dataclass

import polars as pl

from pipeline.core.errors import InputError
from pipeline.core.wording import listing
from pipeline.expected.published.header import AGE_ROLES
from pipeline.expected.published.layout import Layout
from pipeline.settings.expected import TableFile


@dataclass(frozen=True)
class SelectColumns:
    """How the columns of a select table are placed."""

    durations: dict[int, int]
    """Each select column's policy year, counted from 1."""
    ultimate_ages: dict[int, int]
    """The column of attained ages beside each ultimate column that has one."""
    ultimate_shift: int
    """The years from a row's age to that of its ultimate rate, for the others."""
    select_index: str


def select_columns(layout: Layout, choice: TableFile, values: dict[int, pl.Series]) -> SelectColumns:
    """A row is one life's successive years, q[x], q[x]+1, q(x+2); or one attained age, q[x], q[x-1]+1, q(x)."""
    headings = layout.headings
    ultimate = [n for n in layout.rates if headings[n].is_ultimate]
    numbers = {n: headings[n].number or 0 for n in layout.rates if n not in ultimate}
    written = sorted(set(numbers.values()))
    later = {headings[n].number for n in ultimate} - {None}
    if not written or written[0] > 1 or len(written) <= written[-1] - written[0] or later - {written[-1] + 1}:
        raise InputError(
            f"{choice.path}: the columns {listing(map(layout.label, layout.rates))} are neither calendar years nor "
            "single durations from 0 or 1. Head a column for each year, as 2020, or each duration, as 1, 2, ultimate."
        )
    durations = {n: number + (written[0] == 0) for n, number in numbers.items()}
    period, taken = len(written), set(map(layout.age_column, numbers))
    ultimate_ages = {
        n: beside
        for n in ultimate
        for beside in (n - 1, n + 1)
        if beside < len(headings) and headings[beside].role in AGE_ROLES and beside not in taken
    }
    role = headings[layout.fields.positions["age"]].role if "age" in layout.fields.positions else None
    # A wide table may only repeat its ages at the right.
    ages, columns = layout.fields.text("age"), layout.fields.table.columns
    ultimate_ages = {
        n: beside
        for n, beside in ultimate_ages.items()
        if role != "age" or headings[beside].role != "age" or (columns[beside] != ages).any()
    }
    later_ages = [n for n, beside in ultimate_ages.items() if (columns[beside] != ages).any()]
    clues = [
        *(headings[n].listed_by for n in numbers),
        role if role != "age" else None,
        *("issue_age" if n in later_ages else headings[n].listed_by for n in ultimate),
    ]
    index = next(filter(None, [choice.select_index, *clues]), None)
    # Listed by attained age, the youngest ages have no rates at later durations.
    last = values[max(durations, key=durations.__getitem__)]
    if index is None and (ultimate or last.head(1).has_nulls()):
        raise InputError(
            f"{choice.path}: the select table does not say what a row's age x is. If it is the age at issue, so that "
            f'the row runs q[x], q[x]+1 and on to the ultimate rate at x + {period}, set select_index = "issue_age". '
            "If every rate in the row is for lives now aged x, as in the CMI's tables, set "
            'select_index = "attained_age".'
        )
    index = index or "issue_age"
    unplaced = [n for n in ultimate if n not in ultimate_ages]
    ultimate_index = next(filter(None, [choice.ultimate_index, *(headings[n].listed_by for n in unplaced)]), None)
    if unplaced and not ultimate_index and index == "issue_age":
        doubt = (
            f'If a row\'s ultimate rate is for its issue age plus {period}, set ultimate_index = "issue_age". If it '
            'is for the row\'s own age, set ultimate_index = "attained_age".'
        )
        before = max((n for n in numbers if n < unplaced[0]), default=max(numbers))
        rises = (values[unplaced[0]] >= values[before]).drop_nulls()
        if 2 * rises.sum() < rises.len():
            raise InputError(f"{choice.path}: most ultimate rates are below the last select rate of their row. {doubt}")
        if not choice.select_index:
            layout.fields.warnings.append(f"{choice.path}: each ultimate rate is taken to continue its row. {doubt}")
    shift = period if (ultimate_index or index) == "issue_age" else 0
    return SelectColumns(durations, ultimate_ages, shift, index)
