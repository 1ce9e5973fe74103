"""Warnings that a ratio of actual to expected may not mean what it seems to."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from pipeline.core.wording import count, listing
from pipeline.expected.basis import Basis, for_key
from pipeline.expected.published.advice import where_with
from pipeline.expected.standard import StandardTable
from pipeline.exposure.bases import OPENING_AGES, issue_age_offset, opening_age
from pipeline.extracts.records import ExtractContents
from pipeline.settings.study import Settings
from pipeline.statistics.confidence_intervals import poisson_interval
from pipeline.store.work import Work
from pipeline.tables.base import has_figure

_ABSURD_RATIO = 4


def basis_warnings(basis: Basis, cells: pl.DataFrame, compared: pl.DataFrame, work: Work) -> list[str]:
    """The warnings for one basis, from all its cells and from those that have a rate."""
    has_issue_ages = work.get(ExtractContents).has_issue_ages
    tables = {table.name: (table, for_key(basis.settings.tables, key)) for key, table in basis.tables.items()}
    warnings = _coverage(basis, cells) + absurd_ratios(compared, basis)
    if any(basis.settings.age_ratings.values()) and (held := held_by_rating(basis, compared)):
        warnings.append(f"at its age rating, {held}")
    for table, choice in tables.values():
        at_issue = choice.issue_age_basis if choice else None
        warnings += _age_basis(table, work.settings, has_issue_ages, basis.is_select, at_issue)
    return warnings


def held_by_rating(basis: Basis, cells: pl.DataFrame) -> str | None:
    """Words for the cells whose rated ages lie off the table, if there are any."""
    keys, is_held = basis.keys_of(cells), np.zeros(cells.height, dtype=bool)
    cells = cells.with_columns(pl.col("year").fill_null(pl.lit(basis.settings.year, pl.Int64)))
    ends = [cells]
    if has_figure(cells.schema, "age_width"):
        ends.append(cells.with_columns(pl.col("age") + pl.col("age_width") - 1))
    for key in keys.unique():
        in_level = (keys == key).to_numpy()
        for end in ends:
            is_held[in_level] |= basis.table_rates(key, end.filter(in_level)).is_held
    if not is_held.any():
        return None
    held, exposure = cells.filter(is_held), cells["central_exposure"].to_numpy()
    return (
        f"{count(float(held['deaths'].sum()), 'death')} and {exposure[is_held].sum():,.1f} years "
        f"({exposure[is_held].sum() / exposure.sum():.2%} of exposure), at ages "
        f"{listing(held['age'].unique().sort())}, are moved off the table. They are kept, at the table's nearest rate. "
        "Use a longer table, or limit the study's ages."
    )


def _coverage(basis: Basis, cells: pl.DataFrame) -> list[str]:
    warnings, keys = [], basis.keys_of(cells)
    if (outside := cells.drop_nulls("reason")).height:
        exposure, ages = outside["central_exposure"].to_numpy().sum(), outside["age"].to_numpy()
        share = exposure / cells["central_exposure"].to_numpy().sum()
        levels = keys.filter(cells["reason"].eq_missing("no_table")).unique().sort()
        warnings.append(
            f"{count(float(outside['deaths'].sum()), 'death')} and {exposure:,.1f} years ({share:.2%} of exposure), at "
            f"ages {ages.min()} to {ages.max()}, lie outside the table. They are in outside_table, and in no ratio."
            + (f" No table is given for {listing(map(repr, levels))}." if levels.len() else "")
            + "".join(dict.fromkeys(_causes(basis, cells)))
        )
    if (unused := sorted(set(basis.settings.levels) - set(keys))) and basis.settings.by != ["sex"]:
        warnings.append(f"no life has the level {listing(map(repr, unused))}. Check its spelling.")
    return warnings


def _causes(basis: Basis, cells: pl.DataFrame) -> Iterator[str]:
    """Sentences on why cells have no rate, where the ages alone do not show it."""
    keys, missing = basis.keys_of(cells), cells["reason"].eq_missing("no_rate")
    for key in keys.filter(missing).unique().sort():
        table, choice = for_key(basis.tables, key), for_key(basis.settings.tables, key)
        if table is None or choice is None:
            continue
        outside, rates = cells.filter(missing & (keys == key)), table.rates
        if table.is_by_year:
            years = outside["year"].fill_null(basis.settings.year or 0).unique().sort()
            have = rates.filter(pl.col("age").is_in(outside["age"].unique().implode()))["year"].unique().to_numpy()
            if have.size and (lacking := [year for year in years if year not in have]):
                nearest = where_with(choice, year=int(have[np.argmin(abs(have - lacking[0]))]))
                yield (
                    f" At those ages {table.name} has no rates for {listing(lacking, 5)}. To use one year's rates in "
                    f"every year, set {nearest} beside its path. If its years are years of "
                    'birth, set year_basis = "birth" instead.'
                    if not table.is_by_birth
                    else f" {table.name} has no rates for some of those lives' years of birth."
                )
        elif basis.is_select and (issue_ages := rates["issue_age"].drop_nulls().to_numpy()).size:
            select = outside.filter(pl.col("duration") <= table.select_period)
            if select.height and not select["issue_age"].is_in(issue_ages.tolist()).all():
                yield f" {table.name} has select rates for issue ages {issue_ages.min()} to {issue_ages.max()}."
        if table.open_group and (outside["age"] >= table.open_group.age).any():
            yield f" {table.name} ends in the open group '{table.open_group.label}'."


def absurd_ratios(compared: pl.DataFrame, basis: Basis | None = None) -> list[str]:
    """A warning if the whole 95% interval of actual over expected lies above 4, or below a quarter.

    One level's wrong file can hide in the total, so each is looked at too. A file's own column has no `basis`.
    """
    groups, checks = {"": compared}, "that the column holds expected deaths, and not rates or amounts"
    if basis:
        keys = basis.keys_of(compared)
        groups |= {f" for '{level}'": compared.filter(keys == level) for level in basis.levels}
        checks = (
            f"the `unit` of its tables{' and scales, its `base_year`' * bool(basis.scales)}, that its `multiplier` is "
            "a factor and not a percentage, and that the table is for the decrement studied"
        )
    found = []
    for words, cells in groups.items():
        actual, expected = (float(cells[name].sum()) for name in ("deaths", "expected_deaths"))
        (lower,), (upper,) = poisson_interval(np.array([actual]))
        if lower > _ABSURD_RATIO * expected or upper < expected / _ABSURD_RATIO:
            ratio = f"{actual / expected:,.1%}" if expected else "infinite"
            found.append(f"{ratio}{words} ({actual:,.6g} against {expected:,.6g})")
            if not words:
                break
    warning = f"actual over expected is {listing(found)}, which is too far from 100% to be believed. Check {checks}."
    return [warning] if found else []


def _age_basis(
    table: StandardTable, settings: Settings, has_issue_ages: bool, is_select: bool, at_issue: str | None
) -> list[str]:
    """Two bases agree when their years of age x cover the same exact ages on average, whatever they are called."""
    study, theirs = settings.study, table.age_basis
    ours = opening_age(study, issue_age_offset(settings) * has_issue_ages)
    if theirs is None:
        return []
    named = f"{table.name} is by {age_words(theirs)}, and the study by {age_words(study.age_basis)}."
    wanted = at_issue or ("nearest" if theirs == "exact" else theirs)
    matching = {"exact": "last", "nearest": "last", "next": "nearest"}.get(theirs) if at_issue else None
    remedy = f'Set age_basis = "{matching or "insuring"}" and issue_age_basis = "{wanted}" under [study].'
    if settings.experience:
        remedy = f"If the cells count their ages as the table does: {remedy} Otherwise choose a table on their basis."
    elif has_issue_ages and study.issue_age_basis is None:
        remedy = (
            f"The extract's issue ages are taken as {age_words(study.resolved_issue_age_basis)}. If they are not, "
            "set issue_age_basis under [study]; otherwise choose a table on that basis."
        )
    elif has_issue_ages and study.issue_age_basis != wanted:
        remedy = "Choose a table on the basis of the extract's issue ages."
    gaps = {"rates": OPENING_AGES[theirs] - ours}
    if is_select and table.select_period:
        gaps["select rates"] = OPENING_AGES[at_issue or theirs] - OPENING_AGES[study.resolved_issue_age_basis]
    for rates, gap in gaps.items():
        if gap:
            years = {0.5: "half a year", 1: "a year", 1.5: "a year and a half"}[abs(gap)]
            direction = "older" if gap > 0 else "younger"
            return [f"{named} Its {rates} are for lives {years} {direction} than those they are applied to. {remedy}"]
    if theirs != "exact" and study.age_basis == "last" and not has_issue_ages and not settings.experience:
        return [f"{named} On average their years cover the same exact ages. To match them life by life: {remedy}"]
    return []


def age_words(basis: str) -> str:
    """An age basis as an actuary says it."""
    return f"{basis} age" if basis in ("insuring", "fiscal", "exact") else f"age {basis} birthday"
