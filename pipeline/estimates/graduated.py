"""One group's graduation, as rows of its tables."""

from dataclasses import dataclass, field

import numpy as np
import polars as pl
from scipy import special

from pipeline.core.arrays import Floats
from pipeline.estimates.age_bands import AgeBands
from pipeline.estimates.graduation import graduate
from pipeline.estimates.kaplan_meier import Z_95
from pipeline.exposure.sums import variance_ratios
from pipeline.settings.estimates import Graduation
from pipeline.statistics.goodness_of_fit import chi_square, deviance_residuals, residual_tests

# A graduated rate this many standard errors from the lightly smoothed one has lost a real feature.
FLATTENED = 4.5
# Hardly any book has exposure at every age beyond this, and few lives reach them. Such rates are only marked.
_OLDEST_WARNED = 99


@dataclass(frozen=True)
class GroupGraduation:
    """`frames` are the group's rows of `graduation_fits`, `graduated_rates` and `graduation_tests`, as far as any."""

    frames: list[pl.DataFrame]
    errors: pl.DataFrame | None = None
    """Its rows of `GRADUATION_ERRORS`. A surface's are of `graduated_surfaces` and `SURFACE_ERRORS`."""
    warnings: list[str] = field(default_factory=list)
    """Each completes a sentence that starts by naming the graduation."""


def graduate_group(cube: pl.DataFrame, settings: Graduation, *, binomial: bool = False) -> GroupGraduation:
    """From deaths and exposure by age. A `binomial` graduation is on initial exposure."""
    cube, first, bands = _in_range(cube, settings)
    binomial = binomial and not bands
    # Deaths by policy weigh only as much as the independent ones that would be as variable.
    names = ("deaths", "initial_exposure" if binomial else "central_exposure")
    deaths, exposure = (cube[name].to_numpy() / variance_ratios(cube) for name in names)
    # An exit in the year of a change of class, or a second in one year, can outnumber the exposure.
    exposure = np.maximum(exposure, deaths) if binomial else exposure
    estimator = "actuarial" if binomial else "constant_force"
    smoothing = settings.smoothings[0] if settings.smoothings else None
    fit = graduate(deaths, exposure, settings.orders[0], smoothing, binomial=binomial, bands=bands)
    if fit is None:
        return GroupGraduation([pl.DataFrame({"status": ["failed"], "estimator": [estimator]})])
    light, is_exposed = fit.undersmoothed or fit, exposure > 0
    error = np.sqrt((light.sampling_factor**2).sum(axis=1))
    ends = (
        np.minimum(light.log_hazard - Z_95 * error, fit.log_hazard),
        np.maximum(light.log_hazard + Z_95 * error, fit.log_hazard),
    )
    hazard, lower, upper = (np.exp(np.minimum(logs, 200)) for logs in (fit.log_hazard, *ends))
    actual, expected, residuals = compared(deaths, exposure, bands.rates(hazard) if bands else hazard, binomial)
    by_age = bands.by_age(cube, hazard, first) if bands else cube
    seen = by_age["central_exposure"].to_numpy() > 0 if bands else is_exposed
    shown = bands.at_first_ages(residuals) if bands else np.where(seen, residuals, np.nan)
    figures = {"smoothing": fit.smoothing, "effective_parameters": fit.effective_parameters}
    figures |= {
        "deviance": float(residuals @ residuals),
        "chi_square": chi_square(actual[expected > 0], expected[expected > 0]),
    }
    beyond = ~(np.logical_or.accumulate(seen) & np.logical_or.accumulate(seen[::-1])[::-1])
    rates = by_age.select("age", "deaths", "central_exposure").with_columns(
        hazard=hazard,
        qx=-np.expm1(-hazard),
        qx_lower=-np.expm1(-lower),
        qx_upper=-np.expm1(-upper),
        deviance_residual=pl.Series(shown, nan_to_null=True),
        extrapolated=beyond,
    )
    verdicts = residual_tests(actual[is_exposed], expected[is_exposed], round(fit.effective_parameters))
    tests = [pl.DataFrame([verdict._asdict() for verdict in verdicts]).drop("against")] if verdicts else []
    frames = [pl.DataFrame([{"status": "converged", "estimator": estimator, **figures}]), rates, *tests]
    gaps = np.where(seen, np.abs(fit.log_hazard - light.log_hazard) / error, 0)
    errors = pl.DataFrame({"log_force": light.log_hazard, "factor": pl.Series(light.sampling_factor).arr.to_list()})
    return GroupGraduation(frames, errors, _warnings(rates, gaps, fit.smoothing))


def _in_range(cube: pl.DataFrame, settings: Graduation) -> tuple[pl.DataFrame, int, AgeBands | None]:
    """A row for each age graduated, or for each band that lies wholly within those ages; the first; and the bands."""
    if "age_width" in cube.columns:
        cube = cube.filter(pl.col("age_width").is_not_null(), pl.col("central_exposure") > 0)
    if cube.is_empty():
        return cube, 0, None
    width = pl.col("age_width") if "age_width" in cube.columns else pl.lit(1)
    first, last = settings.ages or (cube["age"][0], cube.select((pl.col("age") + width - 1).max()).item())
    cube = cube.filter(pl.col("age") >= first, pl.col("age") + width - 1 <= last)
    if cube.height and cube.select(width.max()).item() > 1:
        return cube, first, AgeBands(cube["age"].to_numpy() - first, cube["age_width"].to_numpy(), last - first + 1)
    ages = pl.int_range(first, last + 1, eager=True).to_frame("age")
    return ages.join(cube, on="age", how="left", maintain_order="left").fill_null(0), first, None


def compared(deaths: Floats, exposure: Floats, hazard: Floats, binomial: bool) -> tuple[Floats, Floats, Floats]:
    """Actual and expected deaths, scaled so that their variance is their mean; and the deviance residuals."""
    if not binomial:
        return deaths, exposure * hazard, deviance_residuals(deaths, exposure * hazard)
    staying = np.exp(-np.minimum(hazard, 20))
    expected = exposure * (1 - staying)
    deviances = 2 * (special.kl_div(deaths, expected) + special.kl_div(exposure - deaths, exposure * staying))
    return deaths / staying, expected / staying, np.sign(deaths - expected) * np.sqrt(np.maximum(deviances, 0))


def _warnings(rates: pl.DataFrame, gaps: Floats, smoothing: float) -> list[str]:
    warnings = []
    if rates.filter(pl.col("age") <= _OLDEST_WARNED)["extrapolated"].any():
        observed = rates.filter(~pl.col("extrapolated"))["age"]
        warnings.append(
            f"is extrapolated outside ages {observed[0]} to {observed[-1]}. Its confidence intervals there take the "
            "trend to go on, so they need not hold. To leave those rates out, narrow `ages`."
        )
    if gaps.max() > FLATTENED:
        warnings.append(
            f"smooths away a feature of the experience at age {rates['age'][int(gaps.argmax())]}. To keep it, set "
            f"`smoothing` well below {smoothing:.3g}."
        )
    return warnings
