"""The step that values those in force on two bases, and splits the change by cause."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import Floats, frame_of, split
from pipeline.core.errors import DataCheckError, InputError
from pipeline.core.wording import break_labels, count, describe_level, listing
from pipeline.exposure.left_out import NOTABLE_SHARE
from pipeline.exposure.openings import opening_of_ages
from pipeline.fitting.data.experience import number_rows
from pipeline.fitting.schemas import ULTIMATE, ModelBreaks
from pipeline.life_tables.liabilities.annuities import ValuationBasis, pensions, values_by_step
from pipeline.life_tables.liabilities.lives import Members, members_of
from pipeline.life_tables.projection import ProjectedTable
from pipeline.lives.schemas import CELLS
from pipeline.settings import pensions as declared
from pipeline.store.work import Work
from pipeline.tables.base import stack
from pipeline.tables.pensions import Liabilities

_BEFORE, _AFTER = -2, -1
"""The rows, after those of the steps, that hold the part of each basis's value that is extrapolated."""


def value_liabilities(work: Work) -> None:
    """Write `liabilities`."""
    settings, table_named = work.settings, cache(lambda name: ProjectedTable(work, name))
    breaks = found.by_model if (found := work.find(ModelBreaks)) else {}
    members = members_of(work, list({at for model in breaks.values() for at in model.get("amount_band", ())}))
    if members.groups.is_empty():
        raise DataCheckError(
            "No life is in force at the end of the study, so there is nothing to value. Check `end` and any as_at "
            "dates, or remove [[valuations]]."
        )
    cells = work.read(CELLS).drop("cell")
    cells.columns = list(settings.risk_factors)
    factors = cells[members.groups["cell"]]
    frames, warnings = [], [f"Valuations: {text}" for text in (*members.warnings, *_about_amounts(work, members))]
    for valuation in settings.valuations:
        try:
            sides = [
                _Side.of(basis, table_named(basis.life_table), members, factors, breaks)
                for basis in (valuation.before, valuation.after)
            ]
            year = _base_year(sides[0].table, sides[1].table, members)
            values = _values(valuation, sides, members, year)
        except (DataCheckError, InputError) as error:
            raise type(error)(f"Valuation {valuation.name}: {error}") from None
        unit = ("life", "lives") if settings.study.by_life else ("policy", "policies")
        remarks = [*_left_out(sides, members, values, unit), *_about_ages(work, sides)]
        if np.isnan(values).any(axis=0).all():
            raise DataCheckError(f"Valuation {valuation.name} can value no one. {' '.join(remarks)}")
        rows = _rows(valuation, members, factors, values, year)
        shares = rows.filter(col("extrapolated_share") >= NOTABLE_SHARE, level="all")
        remarks += [
            f"{share:.1%} of the liability on {name} rests on extrapolated rates, or on the table's closing."
            for name, share in shares.unique("life_table", maintain_order=True)[
                "life_table", "extrapolated_share"
            ].rows()
        ]
        frames.append(rows)
        warnings += [f"Valuation {valuation.name}: {text}" for text in remarks]
    work.write_result(Liabilities, stack(Liabilities, frames))
    work.warn("valuations", warnings)


def _about_amounts(work: Work, members: Members) -> Iterator[str]:
    if not members.has_amounts:
        yield "Without an amount on every row, each pension is taken as 1 a year."
    days = {extract.revalue.to for extract in work.settings.extracts if extract.revalue} - {members.day}
    if days and members.has_amounts:
        yield (
            f"Amounts are revalued to {listing(sorted(days))}, so they may not be the pensions in payment on "
            f"{members.day}. Set `to` under `revalue` to that date."
        )
    if members.day and members.groups["birth_year"].has_nulls():
        yield "Lives without dates are valued at the ages last observed."


def _about_ages(work: Work, sides: Sequence["_Side"]) -> Iterator[str]:
    for table in dict.fromkeys(side.table for side in sides):
        if table.settings.adjustment == "credibility" and table.opening_age != opening_of_ages(work):
            yield (
                f"The ages of {table.settings.name} are taken as its standard table counts them, but it is partly "
                "adjusted to experience whose ages are counted otherwise, so that part allows for the gap twice. Put "
                'the study on the table\'s age basis, or set adjustment = "actual".'
            )


@dataclass(frozen=True)
class _Side:
    """One basis, with the place among its table's `levels` of each group of members."""

    settings: declared.ValuationBasis
    table: ProjectedTable
    place: np.ndarray
    levels: list[tuple[object, ...]]

    @staticmethod
    def of(
        settings: declared.ValuationBasis,
        table: ProjectedTable,
        members: Members,
        factors: pl.DataFrame,
        by_model: dict[str, dict[str, list[float]]],
    ) -> "_Side":
        groups, breaks, columns = members.groups, by_model.get(table.settings.model or "", {}), []
        if table.settings.birth_year and groups["birth_year"].has_nulls():
            raise InputError(
                f"the life table {table.settings.name} is a cohort's, which needs each life's year of birth, and some "
                "rows have only ages. Give it a `year` in place of `birth_year`."
            )
        for name in table.source.cells:
            if name not in table.derived:
                values = factors[name]
                if table.model and name in table.model.numeric:
                    values = values.cast(pl.Float64, strict=False).cast(pl.String).str.strip_suffix(".0")
            elif name in breaks:
                number = groups["least_amount" if name == "amount_band" else "birth_year"].to_numpy()
                values = pl.Series(break_labels(breaks[name]))[np.searchsorted(breaks[name], number, "right")]
            elif name == "birth_cohort":
                values = groups["birth_year"].cast(pl.String)
            elif name == "select_period":
                values = pl.repeat(ULTIMATE, groups.height, eager=True)
            else:
                raise InputError(
                    f"the life table {table.settings.name} differs by {name}, and a valuation can follow only sex, the "
                    "factors, amount_band and birth_cohort. Build it on a model without that term."
                )
            columns.append(values.alias(name))
        place, levels = number_rows(frame_of(columns, groups.height))
        return _Side(settings, table, place, levels.rows() if columns else [()])

    def basis(self, group: int, birth_year: int | None, base_year: int | None) -> ValuationBasis | None:
        """For the lives like those of one group, if the table has their levels."""
        table, levels = self.table, self.levels[self.place[group]]
        cell = table.cells(birth_year=birth_year if table.settings.birth_year else None).get(levels)
        base = table.cells(year=base_year).get(levels)
        if cell and not base:
            raise InputError(
                f"the life table {table.settings.name} has no rates for {base_year}, from which improvement is "
                "counted. Set `base_year` in the expected basis of `after` to a year that it has."
            )
        if not cell or not base:
            return None
        rates = (self.settings.interest, self.settings.escalation)
        return ValuationBasis(
            cell.table, *rates, base.table if table.has_trend else None, table.opening_age, cell.marks
        )


def _base_year(before: ProjectedTable, after: ProjectedTable, members: Members) -> int | None:
    """The year whose rates are the base, and from which improvement is counted; None if neither table has any."""
    tables = (after, before)
    if not any(table.has_trend for table in tables):
        return None
    today = members.day.year if members.day else None
    if any(table.has_trend and not table.basis for table in tables):
        return today
    stated = [table.basis.settings.base_year if table.basis else table.source.year for table in tables]
    return next(year for year in (*stated, today, *(table.settings.year for table in tables)) if year)


def _shares_improvement(before: ProjectedTable, after: ProjectedTable) -> bool:
    """Whether both carry their base rates forward in the same way."""

    def improvement(table: ProjectedTable) -> object:
        stated = table.settings
        if table.basis and table.basis.scales and not any(each.is_by_year for each in table.basis.tables.values()):
            return table.basis.settings.improvement, table.basis.settings.by, bool(stated.birth_year), stated.year
        return (
            stated.expected,
            stated.model,
            stated.glm,
            stated.graduation,
            stated.law,
            bool(stated.birth_year),
            stated.year,
        )

    return improvement(before) == improvement(after)


def _values(valuation: declared.Valuation, sides: Sequence[_Side], members: Members, year: int | None) -> Floats:
    """By step and group, the value of 1 a year; then the rows `_BEFORE` and `_AFTER`. NaN where there is none."""
    is_by_birth = any(side.table.settings.birth_year for side in sides)
    keys = members.groups.select(
        pl.int_range(pl.len()).alias("row"),
        born=pl.when(is_by_birth).then("birth_year"),
        before=sides[0].place,
        after=sides[1].place,
    )
    values, timing = np.full((len(valuation.order) + 3, keys.height), np.nan), valuation.timing
    shares = _shares_improvement(sides[0].table, sides[1].table)
    for (born, *_), group in split(keys, ["born", "before", "after"]).items():
        rows = group["row"].to_numpy()
        ages, place = np.unique(members.groups["age"].to_numpy()[rows], return_inverse=True)
        before, after = (side.basis(rows[0], born, year) for side in sides)
        for row, basis in ((_BEFORE, before), (_AFTER, after)):
            if basis:
                values[row, rows] = pensions(ages, basis, timing, only_marked=True)[place]
        if before and after:
            steps = values_by_step(ages, before, after, valuation.order, timing, shares_improvement=shares)
            values[:_BEFORE, rows] = steps[:, place]
    return values


def _left_out(sides: Sequence[_Side], members: Members, values: Floats, unit: tuple[str, str]) -> Iterator[str]:
    """A life that either table cannot value is left out of both. Each is told of once."""
    untold = np.asarray(np.isnan(values).any(axis=0))

    def told(is_lacking: np.ndarray) -> str:
        rows = members.groups.filter(is_lacking)
        untold[is_lacking] = False
        amounts = f" with amounts of {rows['amount'].sum():,.0f}" * members.has_amounts
        return f"Left out {count(int(rows['lives'].sum()), *unit)}{amounts}"

    for row, side in zip((_BEFORE, _AFTER), sides, strict=True):
        name, cells, lacking = side.table.settings.name, side.table.cells(), untold & np.isnan(values[row])
        is_absent = np.array([levels not in cells for levels in side.levels])[side.place]
        if (chosen := lacking & is_absent).any():
            levels = (zip(side.table.source.cells, side.levels[n], strict=True) for n in np.unique(side.place[chosen]))
            named = listing(repr(describe_level(dict(each))) for each in levels)
            yield f"{told(chosen)}: {name} has no rates for {named}. Give those levels a table, or group them."
        if (chosen := lacking & ~is_absent).any():
            yield (
                f"{told(chosen)}: {name} has no rates at their ages, or for their years of birth. Widen its `ages`, or "
                "use a source that covers them."
            )
    if untold.any():
        yield f"{told(untold.copy())}: the base rates, with the other table's improvement, do not reach their ages."


def _rows(
    valuation: declared.Valuation, members: Members, factors: pl.DataFrame, values: Floats, year: int | None
) -> pl.DataFrame:
    is_valued, order = ~np.isnan(values).any(axis=0), valuation.order
    lives, amounts = (members.groups[name].to_numpy() for name in ("lives", "amount"))
    levels = {"all": np.ones(lives.size, dtype=bool)}
    if valuation.by:
        place, distinct = number_rows(factors.select(valuation.by))
        levels |= {describe_level(level): place == n for n, level in enumerate(distinct.iter_rows(named=True))}

    def assumed(cause: str, name: str) -> list[object]:
        changed = [False, *(cause in order[: step + 1] for step in range(len(order))), True]
        return [getattr(valuation.after if is_changed else valuation.before, name) for is_changed in changed]

    stated = pl.DataFrame(
        {
            "valuation": valuation.name,
            "valuation_date": str(members.day) if members.groups["birth_year"].count() else None,
            "timing": valuation.timing,
            "base_year": year,
            "step": range(len(order) + 2),
            "cause": ["before", *order, "after"],
            "life_table": assumed("base_mortality", "life_table"),
            "improvement": assumed("improvement", "life_table"),
            **{name: assumed(name, name) for name in ("interest", "escalation")},
        }
    )
    frames = []
    for level, chosen in levels.items():
        valued, missed = chosen & is_valued, chosen & ~is_valued
        *steps, before, after = (values[:, valued] * amounts[valued]).sum(axis=1).tolist()
        shares = [min(part / whole, 1) if whole else None for part, whole in ((before, steps[0]), (after, steps[-1]))]
        figures = {
            "level": pl.lit(level),
            "lives": lives[valued].sum(),
            "amount": amounts[valued].sum(),
            "liability": pl.Series([*steps, steps[-1]]),
            "change": pl.Series([None, *np.diff(steps).tolist(), None]),
            "extrapolated_share": pl.Series([shares[0], *[None] * len(order), shares[1]], dtype=pl.Float64),
        }
        if level == "all":
            figures["lives_left_out"] = lives[missed].sum() + members.lives_left_out
            figures["amount_left_out"] = amounts[missed].sum() + members.amount_left_out
        frames.append(stated.with_columns(**figures))
    return pl.concat(frames, how="diagonal_relaxed")
