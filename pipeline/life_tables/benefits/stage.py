"""The step that values each benefit at every age of its life table."""

from collections.abc import Iterator, Mapping
from functools import cache
from itertools import product

import numpy as np
import polars as pl

from pipeline.core.arrays import Floats
from pipeline.core.errors import DataCheckError, InputError
from pipeline.core.wording import describe_group, describe_level, listing
from pipeline.life_tables.benefits.intervals import BenefitIntervals
from pipeline.life_tables.benefits.values import TIMINGS, Terms, on_one_life, on_two_lives
from pipeline.life_tables.projection import ClosedCell, ProjectedTable
from pipeline.life_tables.sources import Source
from pipeline.settings.pensions import ON_TWO_LIVES, Benefit
from pipeline.store.work import Work
from pipeline.tables.base import stack
from pipeline.tables.pensions import BenefitValues

_OTHER_SEX: Mapping[object, str] = {"F": "M", "M": "F"}


def value_benefits(work: Work) -> None:
    """Write `benefit_values`."""
    table_named = cache(lambda name: ProjectedTable(work, name))
    frames, warnings = [], []
    for benefit in work.settings.benefits:
        first, *second = map(table_named, benefit.life_tables)
        interest, alone = benefit.interest or first.settings.interest, []
        every = [
            Terms(rate, timing, benefit.term, benefit.deferred, benefit.escalation)
            for rate, timing in product(dict.fromkeys(interest), TIMINGS)
        ]
        for cell in first.cells().values():
            if not second:
                figures = list(one_life_figures(cell, first.source, benefit.kind, every))
            elif partner := _partner(benefit, cell, first, second[0]):
                figures = list(_two_life_figures(cell, *partner, benefit.kind, every))
            else:
                figures = []
            rows = [_rows(benefit, cell, terms, found) for terms, found in zip(every, figures, strict=False)]
            alone += [describe_level(cell.levels)] * (not any(each.height for each in rows))
            frames += rows
        if alone:
            warnings.append(
                f"Benefit {benefit.name} leaves out {listing(map(repr, alone))}, for whose second lives the life table "
                f"{benefit.life_tables[-1]} has no rates. Check second_life_table, second_sex and age_difference."
            )
    work.write_result(BenefitValues, stack(BenefitValues, frames))
    work.warn("benefits", warnings)


def one_life_figures(cell: ClosedCell, source: Source, kind: str, every: list[Terms]) -> Iterator[dict[str, Floats]]:
    """For each of the terms, the figures of `benefit_values` at each of the cell's ages."""
    extrapolation, size = cell.extrapolation, cell.table.q.size
    intervals = BenefitIntervals(extrapolation.rates, extrapolation.closing, source.refits, source.move_together)
    for terms in every:
        values = on_one_life(extrapolation.by_law, kind, terms)[:, :size]
        figures = {"value": values[0], "extrapolated_share": on_one_life(cell.table.valuation, kind, terms, cell.marks)}
        if (ends := intervals.of_benefit(kind, terms)) is not None:
            figures |= {"lower": np.clip(ends[0, :size], 0, values[0]), "upper": np.maximum(ends[1, :size], values[0])}
        if source.compares_laws:
            figures |= {"min_over_laws": np.fmin.reduce(values), "max_over_laws": np.fmax.reduce(values)}
        yield figures


def _partner(
    benefit: Benefit, cell: ClosedCell, first: ProjectedTable, second: ProjectedTable
) -> tuple[ClosedCell, int] | None:
    """The second life's cell, and how much older it is. It has the first's levels, and its own year of birth."""
    levels, difference = dict(cell.levels), benefit.age_difference
    needed = [*second.source.cells, *["sex"] * isinstance(difference, dict)]
    if lacking := [name for name in dict.fromkeys(needed) if name not in levels]:
        raise InputError(
            f"Benefit {benefit.name}: the second life's table or age depends on {listing(lacking)}, and the first "
            f"life's table, {first.settings.name}, does not. Use a first table that differs by that too."
        )
    older = (
        {str(sex): n for sex, n in difference.items()}.get(str(levels["sex"]))
        if isinstance(difference, dict)
        else difference
    )
    if older is None:
        return None
    if benefit.second_sex == "opposite" and "sex" in levels:
        levels["sex"] = _OTHER_SEX.get(levels["sex"])
    if "birth_cohort" in second.derived and str(levels["birth_cohort"]).isdecimal():
        levels["birth_cohort"] = str(int(str(levels["birth_cohort"])) - older)
    born = first.settings.birth_year
    cells = second.cells(birth_year=born - older) if born and second.settings.birth_year else second.cells()
    found = cells.get(tuple(levels[name] for name in second.source.cells))
    return (found, older) if found else None


def _two_life_figures(
    cell: ClosedCell, partner: ClosedCell, older: int, kind: str, every: list[Terms]
) -> Iterator[dict[str, Floats]]:
    lives = (cell.table.valuation, partner.table.valuation, cell.table.first_age + older - partner.table.first_age)
    for terms in every:
        yield {
            "value": on_two_lives(*lives, kind, terms),
            "extrapolated_share": on_two_lives(*lives, kind, terms, (cell.marks, partner.marks)),
            "second_age": cell.table.ages + float(older),
        }


def _rows(benefit: Benefit, cell: ClosedCell, terms: Terms, figures: dict[str, Floats]) -> pl.DataFrame:
    """`extrapolated_share` comes as a part of the value."""
    value, shown = figures["value"], cell.extrapolation.closing.settings.ages
    if np.isinf(value).any():
        raise DataCheckError(
            f"Benefit {benefit.name}{describe_group(cell.levels)}: the rate at the table's last age is too low to end "
            'the payments at this interest and escalation. Extend its ages, or set closing = "certain_death".'
        )
    with np.errstate(all="ignore"):
        figures = figures | {"extrapolated_share": np.clip(figures["extrapolated_share"] / value, 0, 1)}
    rows = pl.DataFrame({name: np.where(np.isfinite(v), v, np.nan) for name, v in figures.items()}, nan_to_null=True)
    others = {name: level for name, level in cell.levels.items() if name != "sex"}
    labels = {
        **{"benefit": benefit.name, "kind": benefit.kind, "life_table": benefit.life_table},
        **{"second_life_table": benefit.life_tables[-1] if benefit.kind in ON_TWO_LIVES else None},
        **{"sex": cell.levels.get("sex"), "level": describe_level(others) if others else None},
        **vars(terms),
    }
    rows = rows.with_columns(*(pl.lit(value).alias(name) for name, value in labels.items()), age=cell.table.ages)
    return rows.filter(pl.col("value").is_not_null(), pl.col("age") <= (shown[1] if shown else 200))
