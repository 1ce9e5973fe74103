"""The change in deaths and exposure between two versions, where either is of cells and so has no lives to follow."""

import polars as pl
from polars import col

from pipeline.exposure.sums import summed
from pipeline.tables.base import has_figure

CELL_LINES = {
    "version_a": "The total of A's exposure table",
    "dropped_period": "Calendar years that only A has",
    "dropped_ages": "In shared years, ages or bands that only A has",
    "cells_gone": "Other cells that only A has, such as those of a level",
    "revised_deaths": "Cells of both whose deaths differ",
    "revised_exposure": "Cells of both with the same deaths, whose exposure or amounts differ",
    "cells_added": "Other cells that only B has",
    "new_ages": "In shared years, ages or bands that only B has",
    "new_period": "Calendar years that only B has",
    "version_b": "The total of B's exposure table",
}
_LONE_LINES = (("dropped_period", "dropped_ages", "cells_gone"), ("new_period", "new_ages", "cells_added"))
# Sums of the same rows in another order differ by less.
_ROUNDING = 1e-12


def changes_by_cell(cubes: list[pl.DataFrame], factors: list[str], figures: list[str]) -> pl.DataFrame:
    """One row for each line that has any cell. Cells are matched on the keys and `factors` that both have."""
    shared = [
        key
        for key in ("year", "sex", "duration", "issue_age")
        if all(key in c.columns and c[key].count() for c in cubes)
    ]
    # Under these names, no factor can clash with a column made here.
    others = {f"key_{number}": col(key) for number, key in enumerate([*shared, *factors]) if key != "year"}
    keys, sides = ["year", "age", "age_width", *others], []
    for cube in cubes:
        width = col("age_width") if has_figure(cube.schema, "age_width") else pl.lit(1, pl.Int64)
        year = col("year") if "year" in shared else pl.lit(0, pl.Int64)
        sides.append(
            summed(cube.select("age", col(figures).cast(pl.Float64), year=year, age_width=width, **others), keys)
        )
    frames = []
    for sign, ours, theirs, lines in zip((-1, 1), sides, sides[::-1], _LONE_LINES, strict=True):
        for line, on in zip(lines, (keys[:1], keys[1:3], keys), strict=True):
            lone, ours = (
                ours.join(theirs.select(on).unique(), on, how, nulls_equal=True, maintain_order="left")
                for how in ("anti", "semi")
            )
            frames.append(lone.select(col(figures) * sign, line=pl.lit(line)))
    both = sides[1].join(sides[0], keys, nulls_equal=True, suffix="_a", maintain_order="left")
    changes = {name: col(name) - col(f"{name}_a") for name in figures}
    changes = {
        name: pl.when(change.abs() > _ROUNDING * col(name)).then(change).otherwise(0)
        for name, change in changes.items()
    }
    revised = pl.when(changes["deaths"] != 0).then(pl.lit("revised_deaths")).otherwise(pl.lit("revised_exposure"))
    frames.append(both.select(**changes, line=revised))
    return summed(pl.concat(frames), ["line"]).with_columns(lives_affected=pl.lit(None, pl.Int64))
