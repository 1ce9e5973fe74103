"""Extrapolated rates that nobody would price on. A run warns of them, and publishing waits for approval."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import polars as pl
from polars import col

from pipeline.core.statuses import DEATH
from pipeline.core.wording import count, describe_group
from pipeline.tables.base import Table, declared_columns
from pipeline.tables.graduation import GraduatedRates, GraduatedSurfaces
from pipeline.tables.life_tables import LifeTables
from pipeline.tables.models import FittedRates

OWNERS: Mapping[type[Table], str] = {
    FittedRates: "model",
    GraduatedRates: "graduation",
    GraduatedSurfaces: "graduation",
    LifeTables: "life_table",
}
"""The tables that are judged, and in each the column that names a set of rates."""

# Human mortality has a force of about 0.15 at 90 and 0.45 at 100, which grows by under 0.13 a year.
_MOST_TO_100, _GROWTH = 10, 0.2
_LEAST_FROM_90, _LEAST_FROM_100 = 0.01, 0.05
_MOST_OF_ANY_EXIT = 1000
# From all causes, light insured mortality is about twice the first, and a population's at 10 to 29 is under the second.
_LEAST_AT_70, _MOST_WHEN_YOUNG = 0.0035, 0.003
# Where nobody was seen as old as this, the ages may be the durations of claims, or the like.
_ADULT_AGE = 30
_REMEDIES = {
    "model": "Choose another law, or keep its rate_ages to the ages observed.",
    "graduation": "Lower its order, or keep its ages to those observed.",
    "life_table": 'Choose another law, keep to the ages observed, or set closing = "standard_table".',
}


def implausible_rates(table: type[Table], stored: pl.LazyFrame, settings: Mapping[str, Any]) -> Iterator[str]:
    """A sentence on each set of rates with any beyond belief. `settings` are as a manifest holds them.

    Of fitted rates, only the selected laws' are judged, as pricing reads those.
    """
    owner, rows = OWNERS[table], (stored.filter("selected") if table is FittedRates else stored).collect()
    if "extrapolated" not in rows.columns:
        # An older version marked only its fitted rates.
        rows = rows.with_columns(extrapolated=col("central_exposure") == 0 if table is GraduatedRates else False)
    declared = declared_columns(table, rows.schema)
    cells = [name for name in rows.columns if name not in declared or name in ("sex", "duration", "year")]
    for (name,), rates in rows.group_by(owner, maintain_order=True):
        # Under uniform deaths, a life table's hazard is only its q.
        force = pl.max_horizontal("hazard", pl.when(col("qx") < 1).then(-(-col("qx")).log1p()))
        force = force if table is LifeTables else col("hazard")
        if rates["age"].has_nulls():
            continue
        if table is GraduatedSurfaces:
            # Any grid has corners, such as policies issued at 100, that no setting can leave out.
            beyond = (~col(axis).is_between(*_observed_range(axis)) for axis in ("age", "year"))
            rates = rates.with_columns(extrapolated=pl.any_horizontal(beyond).fill_null(False))
        least, most = _limits(owner, name, rates, force, settings)
        wrong = rates.filter(col("extrapolated") & ((force > most) | (force < least)))
        if wrong.height:
            excess = pl.max_horizontal(force / most, (least / force).fill_nan(0))
            worst = wrong.sort(excess, descending=True, maintain_order=True).head(1)
            hazard, is_high = worst.select(force.alias("force"), (force > most).alias("is_high")).row(0)
            row = worst.row(0, named=True)
            place = describe_group({cell: row[cell] for cell in cells if cell != "year" or table is not LifeTables})
            yield (
                f"{owner.replace('_', ' ').capitalize()} {name} has {count(wrong.height, 'extrapolated rate')} too "
                f"implausible to publish without approval, such as a hazard as {'high' if is_high else 'low'} as "
                f"{hazard:.3g} at {row.get('axis', 'age')} {row['age']}{place}. {_REMEDIES[owner]}"
            )


def _observed_range(axis: str) -> tuple[pl.Expr, pl.Expr]:
    observed = col(axis).filter(~col("extrapolated"))
    return observed.min(), observed.max()


def _limits(
    owner: str, name: str, rates: pl.DataFrame, force: pl.Expr, settings: Mapping[str, Any]
) -> tuple[pl.Expr, pl.Expr]:
    """The least and the most hazard that is plausible at each age."""
    decrements, is_by_age, must_rise = _exits(owner, name, settings)
    age, observed = col("age"), rates.filter(~col("extrapolated"))["age"].to_numpy()
    if decrements != [DEATH] or not is_by_age or (observed.size and observed.max() < _ADULT_AGE):
        return pl.lit(0.0), _MOST_OF_ANY_EXIT * (_GROWTH * (age - int(observed.max(initial=0))).clip(0)).exp()
    least = pl.when(age >= 100).then(_LEAST_FROM_100).when(age >= 90).then(_LEAST_FROM_90).otherwise(0.0)
    must_rise = must_rise and _is_like_all_causes(rates.select("age", "extrapolated", force=force))
    return least * must_rise, _MOST_TO_100 * (_GROWTH * (age - 100).clip(0)).exp()


def _is_like_all_causes(rates: pl.DataFrame) -> bool:
    """Whether the rates observed could be human mortality. A study of one rare cause, or in months, has others."""
    observed = rates.filter(~col("extrapolated"))
    young = observed.filter(col("age").is_between(10, _ADULT_AGE, "left"))["force"].to_numpy()
    if young.size and young.min() > _MOST_WHEN_YOUNG:
        return False
    # Not the oldest age, which may be that of one stray life.
    judged = np.quantile(observed["age"].unique().to_numpy(), 0.75) if observed.height else 70
    distance = (col("age") - judged).abs()
    lightest = _LEAST_AT_70 * (0.1 * (col("age").clip(0, 90) - 70)).exp()
    return bool(rates.filter(distance == distance.min(), col("force") >= lightest).height)


def _exits(owner: str, name: str, settings: Mapping[str, Any]) -> tuple[list[str], bool, bool]:
    """The decrements that a set of rates is of, whether it is by age, and whether it should rise as mortality does.

    One cause of death need not, and nor need a constant hazard that the settings ask for.
    """
    studied, law = [settings.get("study", {}).get("decrement", DEATH)], None
    if owner == "graduation":
        return studied, True, True
    if owner == "life_table":
        table = next((table for table in settings.get("life_tables", []) if table["name"] == name), dict[str, Any]())
        name, law = table.get("model") or "", table.get("law")
    # A model's own name takes precedence over that of another's cause.
    for model in sorted(settings.get("models", []), key=lambda model: -len(model["name"])):
        is_by_age, decrements = model.get("axis", "age") == "age", model.get("decrements")
        may_rise = (law or model.get("selected") or model.get("laws")) not in ("exponential", ["exponential"])
        if name == model["name"]:
            return decrements or studied, is_by_age, may_rise
        if name.startswith(prefix := f"{model['name']}: "):
            return [name.removeprefix(prefix)] if decrements else studied, is_by_age, may_rise and bool(decrements)
    return studied, True, True
