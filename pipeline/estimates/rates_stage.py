"""The steps that give crude rates, competing decrements and graduations."""

from collections.abc import Iterator, Sequence
from functools import partial

import polars as pl
from polars import col

from pipeline.core.errors import InputError
from pipeline.core.statuses import DEATH
from pipeline.core.wording import describe_group
from pipeline.estimates.competing import decrement_rates, incidence
from pipeline.estimates.counts import Counts
from pipeline.estimates.crude import crude_rates, crude_rates_of_cells, furthest_from_constant
from pipeline.estimates.graduated import GroupGraduation, graduate_group
from pipeline.estimates.graduated_surfaces import graduate_cells
from pipeline.estimates.groups import Labels, cells_by, count_ages, labelled, life_policies_of
from pipeline.estimates.kaplan_meier import RiskSet, thin_risk_set
from pipeline.estimates.schemas import GRADUATION_ERRORS, SURFACE_ERRORS
from pipeline.estimates.surface_cells import select_years_of, surface_cells, surface_is_binomial
from pipeline.exposure.bases import issue_age_offset, rate_age, with_exact_ages
from pipeline.exposure.observation import competing_spells, observable_until
from pipeline.exposure.policy_years import rates_use_whole_years
from pipeline.exposure.reporting import Reporting
from pipeline.exposure.schemas import CUBE, SPELLS, WHOLE_YEAR_CUBE, WHOLE_YEAR_SPELLS
from pipeline.exposure.spells import duration_at
from pipeline.exposure.sums import summed
from pipeline.partitions.partition import Partition
from pipeline.settings.estimates import Decrements, Graduation
from pipeline.store.work import Work
from pipeline.tables import rates as tables
from pipeline.tables.base import Table, stack
from pipeline.tables.graduation import GraduatedRates, GraduatedSurfaces, GraduationFits, GraduationTests

_MOST_WARNINGS = 6


def _cube_by(work: Work, by: Sequence[str]) -> Iterator[tuple[Labels, pl.DataFrame]]:
    """Each group that has exposure, in order, with its deaths and exposure by age."""
    cube = work.read(WHOLE_YEAR_CUBE if rates_use_whole_years(work) else CUBE)
    for labels, cells in cells_by(work, by):
        if (rows := cube.filter(col("cell").cast(pl.Int64).is_in(cells.cast(pl.Int64).implode()))).height:
            yield labels, summed(rows, [key for key in ("age", "age_width") if key in cube.columns])


def _rate_ages(partition: Partition) -> pl.DataFrame:
    study, spells = partition.settings.study, partition.read(SPELLS)
    spells = spells.join(observable_until(partition, spells), on=["unit", "stop"], how="left", maintain_order="left")
    exit, cut_off = (
        pl.lit(rate_age(spells, time, study)) for time in (col("stop"), pl.max_horizontal("until", "stop"))
    )
    if reporting := Reporting.of(partition.work):
        # The time cut off is taken from initial exposure, and so has the same weight: that of the day of death.
        cut_off += (cut_off.ceil() - cut_off) * (1 - reporting.days(col("stop") - 1, col("stop")))
    return spells.select(
        "cell",
        *life_policies_of(spells),
        entries=rate_age(spells, col("start"), study),
        exits=exit,
        deaths=pl.when("died").then(exit),
        cut_offs=pl.when("died", "dated", cut_off < exit.ceil()).then(cut_off),
    )


def _whole_year_ages(partition: Partition) -> pl.DataFrame:
    return partition.read(WHOLE_YEAR_SPELLS).select(
        "cell", entries="entry_age", exits="exit_age", deaths=pl.when("died").then("exit_age")
    )


def estimate_crude_rates(work: Work) -> None:
    """Write `crude_rates`."""
    by = work.settings.crude_rates.by if work.settings.crude_rates else []
    frames, warnings, ages = [], [], _whole_year_ages if rates_use_whole_years(work) else _rate_ages
    counted = None if work.settings.experience else count_ages(work, by, ages)
    for place, (labels, cube) in enumerate(_cube_by(work, by)):
        if counted is None:
            frames.append(labelled(crude_rates_of_cells(cube), labels))
        else:
            cut_offs = counted[place][1].pop("cut_offs", Counts())
            frames.append(labelled(crude_rates(cube, RiskSet(**counted[place][1]), cut_offs), labels))
        warnings += [f"The table crude_rates{describe_group(labels)} {text}" for text in _uneven_exits(cube, work)]
    work.write_result(tables.CrudeRates, stack(tables.CrudeRates, frames, by), by)
    work.warn("crude_rates", warnings[:_MOST_WARNINGS])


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
        if row := furthest_from_constant(rates[-1], "exits", "independent_q", "qx"):
            warnings.append(
                f"Decrement rates{describe_group(labels)}: exits by {row['decrement']} are not spread over the period "
                f"from {row['start']:g} to {row['end']:g}, so a constant force gives {row['independent_q']:.3f} for a "
                f"rate of {row['qx']:.3f}. Read `qx` in decrement_rates, or `incidence`."
            )
        later = risk_set.after(settings.start)
        curves.append(labelled(incidence(later, causes), labels, axis=axis))
        if fault := thin_risk_set(later, settings.start or None):
            words = fault.replace("from_age", "start").replace("age ", "age " if axis == "age" else "time ")
            warnings.append(f"Incidence{describe_group(labels)}: {words}")
    work.write_result(tables.Incidence, stack(tables.Incidence, curves, settings.by), settings.by)
    work.write_result(tables.DecrementRates, stack(tables.DecrementRates, rates, settings.by), settings.by)
    work.warn("decrements", warnings[:_MOST_WARNINGS])


def graduate_ratios(work: Work) -> None:
    """`graduate_rates` where a graduation is of actual over expected. That step also depends on the bases."""
    graduate_rates(work)


def graduate_rates(work: Work) -> None:
    """Write `graduation_fits`, `graduated_rates` and `graduation_tests`, and `graduated_surfaces` if there are any."""
    results: dict[type[Table], list[pl.DataFrame]] = {GraduationFits: [], GraduatedRates: [], GraduationTests: []}
    errors = {schema.name: [pl.DataFrame(schema=schema.columns)] for schema in (GRADUATION_ERRORS, SURFACE_ERRORS)}
    warnings, factors = [], work.settings.study.factors
    for settings in work.settings.graduations:
        rates, schema = (
            (GraduatedSurfaces, SURFACE_ERRORS) if settings.is_surface else (GraduatedRates, GRADUATION_ERRORS)
        )
        remarks = []
        results.setdefault(rates, [])
        for labels, found, uneven in _graduated_groups(work, settings):
            for table, frame in zip((GraduationFits, rates, GraduationTests), found.frames, strict=False):
                # A factor takes precedence over a figure of the same name.
                frame = frame.drop(name for name in frame.columns if name in map(str.casefold, factors))
                results[table].append(labelled(frame, labels, graduation=settings.name))
            if found.errors is not None:
                errors[schema.name].append(found.errors)
            else:
                warnings.append(
                    f"Graduation {settings.name} failed{describe_group(labels)}, with no rates: order {settings.order} "
                    f"needs deaths at more {'s and '.join(settings.axes)}s. Lower it, or join groups."
                )
            remarks += [
                f"Graduation {settings.name}{describe_group(labels)} {text}" for text in found.warnings + uneven
            ]
        warnings += remarks[:_MOST_WARNINGS]
    for declared, frames in results.items():
        work.write_result(declared, stack(declared, frames, factors), factors)
    for schema in (GRADUATION_ERRORS, SURFACE_ERRORS):
        work.write(schema, pl.concat(errors[schema.name]))
    work.warn("graduations", warnings)


def _graduated_groups(work: Work, settings: Graduation) -> Iterator[tuple[Labels, GroupGraduation, list[str]]]:
    """Each group's graduation, and any warning that its exits do not suit a constant force."""
    if not settings.is_surface:
        binomial = rates_use_whole_years(work)
        for labels, cube in _cube_by(work, settings.by):
            yield (
                labels,
                graduate_group(cube, settings, binomial=binomial),
                [] if binomial else _uneven_exits(cube, work),
            )
        return
    if "duration" in settings.axes:
        settings = settings.model_copy(update={"select_years": select_years_of(work, settings)})
    binomial = surface_is_binomial(work, settings)
    for labels, cells in surface_cells(work, settings):
        uneven = [] if binomial else _uneven_exits(summed(cells, ["age"]), work)
        yield labels, graduate_cells(cells, settings, binomial=binomial), uneven


def _uneven_exits(cube: pl.DataFrame, work: Work) -> list[str]:
    """For a decrement other than death, words for exits that gather at some point of the year of age."""
    if work.settings.study.decrement == DEATH:
        return []
    rates = cube.with_columns(
        constant=1 - (-col("deaths") / col("central_exposure")).exp(), actuarial=col("deaths") / col("initial_exposure")
    )
    if (row := furthest_from_constant(rates, "deaths", "constant", "actuarial")) is None:
        return []
    remedy = 'If they gather on anniversaries, set policy_years = true and age_basis = "insuring".'
    return [
        f"has exits that gather within the year of age {row['age']}: a constant force gives "
        f"q = {row['constant']:.3f}, and exits over initial exposure {row['actuarial']:.3f}. "
        + ("Read the actuarial estimator." if rates_use_whole_years(work) else remedy)
    ]
