"""One group's graduation by duration, in two dimensions, or of actual over expected, as rows of its tables."""

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import Booleans, Floats
from pipeline.core.errors import InputError
from pipeline.estimates.graduated import FLATTENED, GroupGraduation, compared
from pipeline.estimates.kaplan_meier import Z_95
from pipeline.estimates.penalty import Penalty
from pipeline.estimates.surface import Surface, graduate_surface
from pipeline.exposure.sums import summed, variance_ratios
from pipeline.settings.estimates import Graduation
from pipeline.statistics.goodness_of_fit import chi_square, residual_tests
from pipeline.tables.base import has_figure

_MOST_CELLS = 20_000
_BELOW_ONE = 1 - 1e-12


def graduate_cells(cells: pl.DataFrame, settings: Graduation, *, binomial: bool = False) -> GroupGraduation:
    """From cells with the graduation's axes, and for actual over expected the figures of `actual_expected`.

    The rows run along the first axis, within each value of the second.
    """
    estimator = "actuarial" if binomial else "constant_force"
    failed = GroupGraduation([pl.DataFrame({"status": ["failed"], "estimator": [estimator]})])
    grid, shape = _on_grid(cells, settings)
    if not grid.height:
        return failed
    measure = "initial_exposure" if binomial else "central_exposure"
    # Deaths by policy weigh only as much as the independent ones that would be as variable.
    ratios = variance_ratios(grid, "expected_deaths" if settings.expected else "central_exposure")
    deaths, exposure = (grid[name].to_numpy() / ratios for name in ("deaths", measure))
    exposure = np.maximum(exposure, deaths) if binomial else exposure
    base = _force_of_basis(grid, binomial) if settings.expected else np.ones(grid.height)
    seen = (exposure > 0) & (base > 0)
    left_out = float(grid["deaths"].to_numpy()[~seen].sum())
    deaths, exposure, offset = deaths * seen, exposure * seen, np.log(np.where(seen, base, 1))
    died, exposed, offset = (array.reshape(shape, order="F") for array in (deaths, exposure, offset))
    found = graduate_surface(died, exposed, settings.orders, settings.smoothings, offset=offset, binomial=binomial)
    if found is None:
        return failed
    fit, light = found
    logs, centre, error = (_in_rows(fit, values) for values in (fit.values, light.values, light.std_error))
    ends = np.minimum(centre - Z_95 * error, logs), np.maximum(centre + Z_95 * error, logs)
    multiples = [np.exp(np.minimum(values, 200)) for values in (logs, *ends)]
    hazard, lower, upper = (base * values for values in multiples)
    actual, expected, residuals = compared(deaths[seen], exposure[seen], hazard[seen], binomial)
    shown = np.full(grid.height, np.nan)
    shown[seen] = residuals
    figures = {"hazard": hazard, "qx": -np.expm1(-hazard), "qx_lower": -np.expm1(-lower), "qx_upper": -np.expm1(-upper)}
    if settings.expected:
        figures |= dict(zip(("ratio", "lower", "upper"), multiples, strict=True))
        figures["expected_deaths"] = grid["expected_deaths" + "_initial" * binomial].to_numpy()
    rows = grid.select(*settings.axes, "deaths", "central_exposure", "initial_exposure").hstack(
        pl.DataFrame(figures | {"deviance_residual": shown, "extrapolated": _beyond(seen, shape)}, nan_to_null=True)
    )
    parameters = fit.effective_parameters
    summary = {"status": "converged", "estimator": estimator, "effective_parameters": parameters}
    summary |= {"deviance": float(residuals @ residuals), "chi_square": chi_square(actual, expected)}
    summary |= {("smoothing", "second_smoothing")[axis]: float(fit.smoothings[axis]) for axis in fit.penalty.axes}
    verdicts = residual_tests(actual, expected, round(parameters))
    tests = [pl.DataFrame([verdict._asdict() for verdict in verdicts]).drop("against")] if verdicts else []
    errors = pl.DataFrame({"centre": centre, "information": _in_rows(light, light.information)}).with_columns(
        smoothings=pl.lit(light.smoothings.tolist(), pl.List(pl.Float64)),
        orders=pl.lit(list(light.penalty.orders), pl.List(pl.Int64)),
    )
    gaps = np.where(seen, np.abs(logs - centre) / np.maximum(error, 1e-12), 0)
    warnings = _warnings(rows, settings, gaps, fit, left_out)
    return GroupGraduation([pl.DataFrame([summary]), rows, *tests], errors, warnings)


def undersmoothed(rows: pl.DataFrame, errors: pl.DataFrame, settings: Graduation) -> Surface:
    """The lighter fit of one group, from its rows of `graduated_surfaces` and of `SURFACE_ERRORS`."""
    penalty = Penalty(tuple(rows[axis].n_unique() for axis in settings.axes), tuple(errors["orders"][0]))
    flat = (penalty.flat(errors[n].to_numpy().reshape(penalty.shape, order="F")) for n in ("centre", "information"))
    return Surface(penalty, errors["smoothings"][0].to_numpy(), *flat)


def _in_rows(fit: Surface, flat: Floats) -> Floats:
    return fit.penalty.grid(flat).ravel(order="F")


def _on_grid(cells: pl.DataFrame, settings: Graduation) -> tuple[pl.DataFrame, tuple[int, ...]]:
    """A row for every cell of the grid, and the grid's shape."""
    has_bands = has_figure(cells.schema, "age_width")
    oldest = col("age") + (col("age_width") - 1 if has_bands else 0)
    cells = cells.filter((col("central_exposure") > 0) | (col("deaths") > 0))
    if has_bands and ("age" in settings.axes or settings.ages):
        cells = cells.drop_nulls("age_width")
    if settings.ages:
        cells = cells.filter(col("age") >= settings.ages[0], oldest <= settings.ages[1])
    if settings.years:
        cells = cells.filter(col("year").is_between(settings.years[0], settings.years[1]))
    if settings.select_years:
        cells = cells.with_columns(col("duration").clip(1, settings.select_years + 1))
    if cells.is_empty():
        return cells, ()
    stated = {"age": settings.ages, "year": settings.years, "duration": None}
    lasts = {"age": oldest, "year": col("year"), "duration": col("duration")}
    ranges = {
        axis: stated[axis]
        or cells.select(first=1 if axis == "duration" else col(axis).min(), last=lasts[axis].max()).row(0)
        for axis in settings.axes
    }
    shape = tuple(last - first + 1 for first, last in ranges.values())
    if np.prod(shape) > _MOST_CELLS:
        raise InputError(
            f"Graduation {settings.name} would have {np.prod(shape):,} cells in a group, and {_MOST_CELLS:,} is the "
            "most. Narrow it with `ages`, `years` or `select_years`."
        )
    if has_bands and "age" in ranges:
        if not settings.expected and (cells["age_width"] > 1).any():
            raise InputError(
                f"Graduation {settings.name}: rates in two dimensions need single ages, and the cells have bands. "
                "Set `expected`, to graduate actual over expected, or graduate by one axis."
            )
        cells = cells.with_columns(age=(col("age") + oldest) // 2)
    places = np.unravel_index(np.arange(np.prod(shape)), shape, order="F")
    grid = pl.DataFrame({axis: first + at for (axis, (first, _)), at in zip(ranges.items(), places, strict=True)})
    return grid.join(summed(cells, settings.axes), settings.axes, "left", maintain_order="left").fill_null(0), shape


def _force_of_basis(grid: pl.DataFrame, binomial: bool) -> Floats:
    """The basis's mean in each cell; NaN without exposure."""
    force = col("expected_deaths") / col("central_exposure")
    if binomial:
        force = -(-(col("expected_deaths_initial") / col("initial_exposure")).clip(0, _BELOW_ONE)).log1p()
    return grid.select(force).to_series().to_numpy()


def _beyond(seen: Booleans, shape: tuple[int, ...]) -> Booleans:
    """Whether each cell lies outside those observed along the first axis, at its own value of the second."""
    lines = seen.reshape(shape, order="F")
    return ~(np.logical_or.accumulate(lines) & np.logical_or.accumulate(lines[::-1])[::-1]).ravel(order="F")


def _warnings(rows: pl.DataFrame, settings: Graduation, gaps: Floats, fit: Surface, left_out: float) -> list[str]:
    warnings, observed = [], rows.filter(~col("extrapolated"))
    for axis, stated in (("age", settings.ages), ("year", settings.years)):
        if stated and axis in settings.axes:
            first, last = observed.select(first=col(axis).min(), last=col(axis).max()).row(0)
            if [first, last] != stated:
                warnings.append(
                    f"is extrapolated outside {axis}s {first} to {last}. Its confidence intervals there take the trend "
                    f"to go on, so they need not hold. To leave those rates out, narrow `{axis}s`."
                )
    if gaps.max() > FLATTENED:
        place = ", ".join(f"{axis} {rows[axis][int(gaps.argmax())]}" for axis in settings.axes)
        smoothings = " and ".join(f"{value:.3g}" for value in fit.smoothings)
        warnings.append(
            f"smooths away a feature of the experience at {place}. To keep it, set `smoothing` well below {smoothings}."
        )
    if left_out:
        warnings.append(f"leaves out {left_out:,g} deaths in cells where the basis expects none. Choose another basis.")
    return warnings
