"""The step that fits expectancy functions and the two-dimensional field."""

import numpy as np
import polars as pl
from polars import col

from pipeline.core.errors import DataCheckError
from pipeline.core.wording import count, listing
from pipeline.reserves.field import fit_field
from pipeline.reserves.function_fits import FEWEST_KNOTS, fit_expectancy
from pipeline.reserves.functions import LimitedLoss
from pipeline.reserves.hazards import expectancies_of
from pipeline.reserves.reading import group_words, labelled, reserves_of
from pipeline.reserves.schemas import KNOTS, RESERVE_ROWS
from pipeline.settings.reserves import ExpectancyField
from pipeline.store.work import Work
from pipeline.tables import reserves as tables
from pipeline.tables.base import Table, stack

_CURVE_POINTS = 51


def fit_expectancies(work: Work) -> None:
    """Write `expectancy_fits` and `expectancy_curves`, and the field's two tables, where the settings ask."""
    reserves = reserves_of(work)
    warnings = _fit_functions(work) if reserves.functions else []
    work.warn("functions", warnings + (_fit_fields(work, reserves.field) if reserves.field else []))


def _write(work: Work, table: type[Table], frames: list[pl.DataFrame]) -> None:
    frame = stack(table, [pl.DataFrame(schema={"group": pl.Int64}), *frames])
    work.write_result(table, labelled(work, frame), reserves_of(work).by)


def _fit_functions(work: Work) -> list[str]:
    reserves = reserves_of(work)
    limit = reserves.limit or np.inf
    fits, curves = [], []
    skipped: dict[str, int] = {}
    for (group,), steps in work.read(KNOTS).group_by("group", maintain_order=True):
        knots, values = steps["start"].to_numpy(), steps["original_expectancy"].to_numpy()
        if reserves.force_of_interest:
            values = expectancies_of(knots, steps["hazard"].to_numpy(), limit)
        weights = steps["claims"].fill_null(1).cast(pl.Float64).to_numpy()
        ages = np.union1d(knots, np.linspace(0, knots[-1], _CURVE_POINTS))
        for name in dict.fromkeys(reserves.functions):
            if knots.size < FEWEST_KNOTS[name]:
                skipped[name] = skipped.get(name, 0) + 1
                continue
            fit = fit_expectancy(name, knots, values, weights, limit, reserves.pieces)
            function, labels = fit.function, {"group": group, "function": name}
            mass = function.mass_at_limit if isinstance(function, LimitedLoss) else None
            figures = {"root_mean_square_error": fit.root_mean_square_error, "mass_at_limit": mass}
            estimates = {"parameter": list(fit.parameters), "estimate": list(map(float, fit.parameters.values()))}
            fits.append(pl.DataFrame(estimates | labels | figures))
            curve = {"expectancy": function(ages), "hazard": function.hazard(ages), "survival": function.survival(ages)}
            curves.append(pl.DataFrame({"age": ages} | curve | labels))
    _write(work, tables.ExpectancyFits, fits)
    _write(work, tables.ExpectancyCurves, curves)
    return [
        f"{name} is not fitted to {count(groups, 'group')} with fewer than {FEWEST_KNOTS[name]} knots."
        for name, groups in skipped.items()
    ]


def _fit_fields(work: Work, settings: ExpectancyField) -> list[str]:
    lattices, fits, empty, small = [], [], [], []
    rows = work.read(RESERVE_ROWS, ["group", "open", "x", "y"])
    for (group,), claims in rows.sort("group").group_by("group", maintain_order=True):
        x, y = (column.to_numpy() for column in claims.filter(~col("open")).select("x", "y"))
        field = fit_field(x, y, settings.x_knots, settings.y_knots, settings.min_claims)
        name = group_words(work, group).removeprefix(" for ") or "the claims"
        if field is None:
            empty.append(name)
            continue
        small += [name] * (field.u is None)
        lattices.append(field.table.with_columns(group=group))
        fits.append(field.parameters.with_columns(group=group))
    too_few = f"fewer than {settings.min_claims} closed claims exceed the first knots of both x and y"
    if not lattices:
        raise DataCheckError(f"{reserves_of(work).path}: there is no field, as {too_few}. Check [reserves.field].")
    _write(work, tables.ExpectancyField, lattices)
    _write(work, tables.ExpectancyFieldFits, fits)
    warnings = [f"No field for {listing(empty)}, as {too_few}."] * bool(empty)
    return warnings + [f"No rational field for {listing(small)}, whose lattice has under 7 points."] * bool(small)
