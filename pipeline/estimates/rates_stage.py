"""The steps that give crude rates, competing decrements and graduations."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import polars as pl
from polars import col

from pipeline.core.errors import InputError
from pipeline.core.wording import describe_group
from pipeline.estimates.competing import decrement_rates, incidence
from pipeline.estimates.counts import Counts
from pipeline.estimates.crude import crude_rates
from pipeline.estimates.graduation import graduate
from pipeline.estimates.groups import Labels, cells_by, count_ages, labelled, life_policies_of
from pipeline.estimates.kaplan_meier import Z_95, RiskSet, thin_risk_set
from pipeline.exposure.bases import issue_age_offset, rate_age, with_exact_ages
from pipeline.exposure.observation import competing_spells, observable_until
from pipeline.exposure.schemas import CUBE, SPELLS
from pipeline.exposure.spells import duration_at
from pipeline.exposure.sums import summed, variance_ratios
from pipeline.partitions.partition import Partition
from pipeline.settings.estimates import Decrements, Graduation
from pipeline.statistics.goodness_of_fit import chi_square, deviance_residuals, residual_tests
from pipeline.store.work import Work
from pipeline.tables import rates as tables
from pipeline.tables.base import stack
from pipeline.tables.graduation import GraduatedRates, GraduationFits, GraduationTests


def _cube_by(work: Work, by: Sequence[str]) -> Iterator[tuple[Labels, pl.DataFrame]]:
    """Each group that has exposure, in order, with its deaths and exposure by age."""
    cube = work.read(CUBE)
    for labels, cells in cells_by(work, by):
        if (rows := cube.filter(col("cell").cast(pl.Int64).is_in(cells.cast(pl.Int64).implode()))).height:
            yield labels, summed(rows, ["age"])


def _rate_ages(partition: Partition) -> pl.DataFrame:
    study, spells = partition.settings.study, partition.read(SPELLS)
    spells = spells.join(observable_until(partition, spells), on=["unit", "stop"], how="left", maintain_order="left")
    exit, cut_off = (
        pl.lit(rate_age(spells, time, study)) for time in (col("stop"), pl.max_horizontal("until", "stop"))
    )
    return spells.select(
        "cell",
        *life_policies_of(spells),
        entries=rate_age(spells, col("start"), study),
        exits=exit,
        deaths=pl.when("died").then(exit),
        cut_offs=pl.when("died", "dated", cut_off < exit.ceil()).then(cut_off),
    )


def estimate_crude_rates(work: Work) -> None:
    """Write `crude_rates`."""
    by = work.settings.crude_rates.by if work.settings.crude_rates else []
    frames = []
    for (labels, counts), (_, cube) in zip(count_ages(work, by, _rate_ages), _cube_by(work, by), strict=True):
        cut_offs = counts.pop("cut_offs")
        frames.append(labelled(crude_rates(cube, RiskSet(**counts), cut_offs), labels))
    work.write_result(tables.CrudeRates, pl.concat(frames), by)


def _times_by_cause(partition: Partition, settings: Decrements) -> pl.DataFrame:
    spells = with_exact_ages(competing_spells(partition, settings.statuses), issue_age_offset(partition.settings))
    if settings.axis == "days" and not spells["dated"].all():
        raise InputError('decrements.axis = "days" needs dates, and some rows have only ages. Use "duration".')
    entry, exit = {
        "age": (col("entry_age"), col("exit_age")),
        "duration": (duration_at(col("start")), duration_at(col("stop"))),
        "days": (col("start") - col("origin"), col("stop") - col("origin")),
    }[settings.axis]
    spells = spells.select(
        "cell", "cause", *life_policies_of(spells), entries=entry.cast(pl.Float64), exits=exit.cast(pl.Float64)
    )
    causes = {f"by {name}": pl.when(col("cause") == name).then("exits") for name in settings.statuses}
    return spells.with_columns(**causes).drop("cause")


def estimate_decrements(work: Work) -> None:
    """Write `incidence` and `decrement_rates`."""
    settings = work.settings.decrements
    if settings is None:
        raise InputError(f"{work.configuration.file} has no [decrements]. Add that section.")
    axis, period = settings.axis, settings.period or (30 if settings.axis == "days" else 1)
    curves, rates, warnings = [], [], []
    for labels, counts in count_ages(work, settings.by, partial(_times_by_cause, settings=settings)):
        causes = {name: counts.pop(f"by {name}") for name in settings.statuses}
        risk_set = RiskSet(**counts, deaths=Counts.added(list(causes.values())))
        rates.append(labelled(decrement_rates(risk_set, causes, period), labels, axis=axis))
        later = risk_set.after(settings.start)
        curves.append(labelled(incidence(later, causes), labels, axis=axis))
        if fault := thin_risk_set(later, settings.start or None):
            words = fault.replace("from_age", "start").replace("age ", "age " if axis == "age" else "time ")
            warnings.append(f"Incidence{describe_group(labels)}: {words}")
    work.write_result(tables.Incidence, stack(tables.Incidence, curves, settings.by), settings.by)
    work.write_result(tables.DecrementRates, stack(tables.DecrementRates, rates, settings.by), settings.by)
    work.warn("decrements", warnings[:6])


def graduate_rates(work: Work) -> None:
    """Write `graduation_fits`, `graduated_rates` and `graduation_tests`."""
    results: list[list[pl.DataFrame]] = [[], [], []]
    warnings = []
    for settings in work.settings.graduations:
        for labels, cube in _cube_by(work, settings.by):
            frames = _graduate_group(cube, settings)
            for table_rows, frame in zip(results, frames, strict=False):
                table_rows.append(labelled(frame, labels, graduation=settings.name))
            if len(frames) == 1:
                warnings.append(
                    f"Graduation {settings.name} failed{describe_group(labels)}, with no rates: order "
                    f"{settings.order} needs deaths at more ages. Lower it, or join groups."
                )
    factors = work.settings.study.factors
    for table, frames in zip((GraduationFits, GraduatedRates, GraduationTests), results, strict=True):
        work.write_result(table, stack(table, frames, factors), factors)
    work.warn("graduations", warnings)


def _graduate_group(cube: pl.DataFrame, settings: Graduation) -> list[pl.DataFrame]:
    first, last = settings.ages or (cube["age"][0], cube["age"][-1])
    ages = pl.int_range(first, last + 1, eager=True).to_frame("age")
    cube = ages.join(cube, on="age", how="left", maintain_order="left").fill_null(0)
    # Deaths by policy weigh only as much as the independent ones that would be as variable.
    deaths, exposure = (cube[name].to_numpy() / variance_ratios(cube) for name in ("deaths", "central_exposure"))
    fit = graduate(deaths, exposure, settings.order, settings.smoothing)
    if fit is None:
        return [pl.DataFrame({"status": ["failed"]})]
    hazard, lower, upper = (np.exp(np.minimum(fit.log_hazard + z * Z_95 * fit.std_error, 200)) for z in (0, -1, 1))
    seen, expected = exposure > 0, exposure * hazard
    residuals = deviance_residuals(deaths, expected)
    figures = {"smoothing": fit.smoothing, "effective_parameters": fit.effective_parameters}
    figures |= {
        "deviance": float(residuals @ residuals),
        "chi_square": chi_square(deaths[expected > 0], expected[expected > 0]),
    }
    rates = cube.select("age", "deaths", "central_exposure").with_columns(
        hazard=hazard,
        qx=-np.expm1(-hazard),
        qx_lower=-np.expm1(-lower),
        qx_upper=-np.expm1(-upper),
        deviance_residual=pl.when(pl.Series(seen)).then(pl.Series(residuals)),
    )
    verdicts = residual_tests(deaths[seen], expected[seen], round(fit.effective_parameters))
    tests = [pl.DataFrame([verdict._asdict() for verdict in verdicts]).drop("against")] if verdicts else []
    return [pl.DataFrame([{"status": "converged", **figures}]), rates, *tests]
