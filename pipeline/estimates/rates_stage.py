"""The steps that give crude rates, competing decrements and graduations."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl
from polars import col
from scipy.special import ndtri

from pipeline.errors import InputError
from pipeline.estimates.competing import decrement_rates, incidence
from pipeline.estimates.crude import crude_rates
from pipeline.estimates.graduation import graduate
from pipeline.estimates.kaplan_meier import RiskSet, thin_risk_set
from pipeline.exposure.bases import rate_age
from pipeline.exposure.cube import summed
from pipeline.exposure.spells import duration_at
from pipeline.exposure.stage import competing_spells, with_factors
from pipeline.exposure.window import with_window
from pipeline.fitting.residuals import deviance_residuals
from pipeline.fitting.statistics import chi_square, residual_tests
from pipeline.lives.stage import cover_of
from pipeline.partitions.parts import parts_of
from pipeline.settings.estimates import Graduation
from pipeline.store.work import Work
from pipeline.tables import rates as tables
from pipeline.tables.base import stack
from pipeline.wording import describe_group

Labels = dict[str, str | None]


def groups_of(work: Work, by: Sequence[str], *frames: pl.DataFrame) -> Iterator[tuple[Labels, list[pl.DataFrame]]]:
    """For each combination of levels that the first frame has, its labels and its rows of every frame."""
    cells = with_factors(work.read("cells").select(col("cell").alias("^cell")), work, "^cell")
    groups = cells.partition_by(by, as_dict=True) if by else {(): cells}
    for levels in sorted(groups):
        own = col("cell").cast(pl.Int64).is_in(groups[levels]["^cell"].cast(pl.Int64).implode())
        if (parts := [frame.filter(own) for frame in frames])[0].height:
            yield dict(zip(by, levels, strict=True)), parts


def _labelled(frame: pl.DataFrame, labels: Labels, **more: str) -> pl.DataFrame:
    return frame.with_columns(pl.lit(value, pl.String).alias(name) for name, value in (labels | more).items())


def _observable_until(work: Work, spells: pl.DataFrame) -> pl.DataFrame:
    """For each dated death, when the study, an excluded period or the life's extracts would have ended observation."""
    deaths = spells.filter("died", "dated").select("unit", "stop")
    rows = deaths.join(
        with_window(cover_of(parts_of(work, "lives")[0]), work.settings).select(
            "unit", "period_start", "period_stop", "as_at"
        ),
        on="unit",
    )
    rows = rows.filter(col("period_start") < col("stop"), col("stop") <= col("period_stop"))
    return rows.group_by("unit").agg(until=pl.min_horizontal("period_stop", col("as_at") + 1).max())


def estimate_crude_rates(work: Work) -> None:
    """Write `crude_rates`."""
    study, by = work.settings.study, work.settings.crude_rates.by if work.settings.crude_rates else []
    spells = parts_of(work, "lives")[0].read("spells")
    spells = spells.join(_observable_until(work, spells), on="unit", how="left", maintain_order="left")
    cut_off = pl.max_horizontal("until", "stop")
    spells = spells.select(
        "cell",
        "died",
        entry=rate_age(spells, col("start"), study),
        exit=rate_age(spells, col("stop"), study),
        cut_off=pl.when("dated").then(rate_age(spells, cut_off, study)).otherwise(np.inf),
    )
    frames = []
    for labels, (own, cube) in groups_of(work, by, spells, work.read("cube")):
        entry, exit, died, cut = (own[name].to_numpy() for name in ("entry", "exit", "died", "cut_off"))
        frames.append(_labelled(crude_rates(summed(cube, ["age"]), entry, exit, died, cut[died]), labels))
    work.write_result(tables.CrudeRates, pl.concat(frames), by)


def estimate_decrements(work: Work) -> None:
    """Write `incidence` and `decrement_rates`."""
    settings = work.settings.decrements
    if settings is None:
        raise InputError(f"{work.configuration.file} has no [decrements]. Add that section.")
    names, axis = settings.statuses, settings.axis
    spells = competing_spells(parts_of(work, "lives")[0], names)
    if axis == "days" and not spells["dated"].all():
        raise InputError('decrements.axis = "days" needs dates, and some rows have only ages. Use "duration".')
    entry, exit = {
        "age": (col("entry_age"), col("exit_age")),
        "duration": (duration_at(col("start")), duration_at(col("stop"))),
        "days": (col("start") - col("origin"), col("stop") - col("origin")),
    }[axis]
    cause = col("cause").replace_strict(names, list(range(len(names))), default=-1, return_dtype=pl.Int64)
    spells = spells.select("cell", cause, entry=entry.cast(pl.Float64), exit=exit.cast(pl.Float64))
    curves, rates, warnings = [], [], []
    for labels, (own,) in groups_of(work, settings.by, spells):
        starts, ends, causes = (own[name].to_numpy() for name in ("entry", "exit", "cause"))
        left, period = causes >= 0, settings.period or (30 if axis == "days" else 1)
        rates.append(
            _labelled(decrement_rates(RiskSet.of(starts, ends, left), causes[left], names, period), labels, axis=axis)
        )
        later = RiskSet.of(starts, ends, left, settings.start)
        curves.append(_labelled(incidence(later, causes[left & (ends > settings.start)], names), labels, axis=axis))
        if fault := thin_risk_set(later, settings.start or None):
            words = fault.replace("from_age", "start").replace("age ", "age " if axis == "age" else "time ")
            warnings.append(f"Incidence{describe_group(labels)}: {words}")
    work.write_result(tables.Incidence, stack(tables.Incidence, curves, settings.by), settings.by)
    work.write_result(tables.DecrementRates, stack(tables.DecrementRates, rates, settings.by), settings.by)
    work.warn("decrements", warnings[:6])


def graduate_rates(work: Work) -> None:
    """Write `graduation_fits`, `graduated_rates` and `graduation_tests`."""
    cube = work.read("cube")
    results: list[list[pl.DataFrame]] = [[], [], []]
    warnings = []
    for settings in work.settings.graduations:
        for labels, (own,) in groups_of(work, settings.by, cube):
            frames = _graduate_group(summed(own, ["age"]), settings)
            for parts, frame in zip(results, frames, strict=False):
                parts.append(_labelled(frame, labels, graduation=settings.name))
            if len(frames) == 1:
                warnings.append(
                    f"Graduation {settings.name} failed{describe_group(labels)}, with no rates: order "
                    f"{settings.order} needs deaths at more ages. Lower it, or join groups."
                )
    factors = work.settings.study.factors
    for table, parts in zip(
        (tables.GraduationFits, tables.GraduatedRates, tables.GraduationTests), results, strict=True
    ):
        work.write_result(table, stack(table, parts, factors), factors)
    work.warn("graduations", warnings)


def _graduate_group(cube: pl.DataFrame, settings: Graduation) -> list[pl.DataFrame]:
    first, last = settings.ages or (cube["age"][0], cube["age"][-1])
    ages = pl.int_range(first, last + 1, eager=True).to_frame("age")
    cube = ages.join(
        cube.select("age", "deaths", "central_exposure"), on="age", how="left", maintain_order="left"
    ).fill_null(0)
    deaths, exposure = cube["deaths"].to_numpy(), cube["central_exposure"].to_numpy()
    fit = graduate(deaths, exposure, settings.order, settings.smoothing)
    if fit is None:
        return [pl.DataFrame({"status": ["failed"]})]
    hazard, lower, upper = (
        np.exp(np.minimum(fit.log_hazard + z * ndtri(0.975) * fit.std_error, 200)) for z in (0, -1, 1)
    )
    seen, expected = exposure > 0, exposure * hazard
    residuals = deviance_residuals(deaths, expected)
    figures = {"smoothing": fit.smoothing, "effective_parameters": fit.effective_parameters}
    figures |= {
        "deviance": float(residuals @ residuals),
        "chi_square": chi_square(deaths[expected > 0], expected[expected > 0]),
    }
    rates = cube.with_columns(
        hazard=hazard,
        qx=-np.expm1(-hazard),
        qx_lower=-np.expm1(-lower),
        qx_upper=-np.expm1(-upper),
        deviance_residual=pl.when(pl.Series(seen)).then(pl.Series(residuals)),
    )
    verdicts = residual_tests(deaths[seen], expected[seen], round(fit.effective_parameters))
    tests = [pl.DataFrame([verdict._asdict() for verdict in verdicts]).drop("against")] if verdicts else []
    return [pl.DataFrame([{"status": "converged", **figures}]), rates, *tests]
