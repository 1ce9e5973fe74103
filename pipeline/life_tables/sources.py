"""The rates that a life table is built on, from a model, a GLM, a graduation, a standard table or a gauntlet."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import split
from pipeline.core.errors import InputError
from pipeline.core.statuses import DEATH
from pipeline.estimates.schemas import GRADUATION_ERRORS
from pipeline.estimates.support import SPARSE, USUAL, sparse_age, upper_quartile_age
from pipeline.expected.basis import Basis, bases_of, for_key
from pipeline.expected.ratios import on_initial_exposure
from pipeline.expected.schemas import KEYS
from pipeline.expected.warnings import age_words
from pipeline.exposure.bases import OPENING_AGES, issue_age_offset
from pipeline.exposure.openings import opening_of_ages, opening_of_policy_years
from pipeline.exposure.schemas import CUBE
from pipeline.extracts.records import ExtractContents
from pipeline.fitting.schemas import LIFE_RATES, SELECT_RATES, SUM_OF_CAUSES, CauseRefits, LifeTableRates, RateFacts
from pipeline.life_tables.adjustment import adjusted_rates, adjusting_ratios
from pipeline.life_tables.age_rating import held_ages, matched_rates
from pipeline.life_tables.intervals import normal_errors
from pipeline.life_tables.reading_back import BIRTHDAYS
from pipeline.life_tables.select import select_opening, standard_select
from pipeline.reserves.reading import group_words, layout_of, reserves_of
from pipeline.reserves.schemas import KNOTS
from pipeline.reserves.tabulation import closing_probabilities
from pipeline.settings.estimates import LifeTable
from pipeline.settings.expected import EVERYONE
from pipeline.settings.models import Model
from pipeline.store.work import Work
from pipeline.tables.expected import ActualExpected
from pipeline.tables.graduation import GraduatedRates

if TYPE_CHECKING:
    from pipeline.life_tables.forces import Forces

_TOO_MANY_CELLS = (
    "has too many cells for its values to be given confidence intervals. For those, name its `law`, or give its model "
    "fewer levels or fewer values under `rates_at`."
)


@dataclass(frozen=True)
class Source:
    """`rates` has `age`, `qx`, perhaps `hazard`, and the `cells` columns that tell its tables apart.

    Those of a model or a graduation also have `qx_lower`, `qx_upper`, `extrapolated`, `SPARSE` and `USUAL`.
    """

    rates: pl.DataFrame
    cells: list[str]
    basis: str
    year: int | None
    is_gompertz: bool = False
    warnings: Sequence[str] = ()
    pays_on: str | None = None
    """The exits on which the assurance pays."""
    compares_laws: bool = False
    is_by_age_alone: bool = True
    """Whether these are the rates of one decrement by age, as a standard table's are."""
    refits: Sequence[CauseRefits] = ()
    """Where the rates have a model's `BY_REFIT`, what that holds."""
    move_together: bool = False
    """Whether they are a table times one ratio, whose interval gives their `qx_lower` and `qx_upper`."""
    opening_age: float | None = None
    """The mean exact age at which each year starts, less its whole age."""
    select: pl.DataFrame | None = None
    """Where the rates are the ultimate ones of a source that varies by policy year, its `SELECT_RATES`."""
    at_other_times: Callable[[LifeTable], pl.DataFrame] | None = None
    """For a GLM or graduation that varies by year, its rates under settings with another `year` or `birth_year`."""


def source_of(work: Work, number: int) -> Source:
    """The source of one of the settings' life tables."""
    settings = work.settings.life_tables[number]
    decrement = None if settings.gauntlet else work.settings.study.decrement
    if settings.model:
        model = next(model for model in work.settings.models if model.name == settings.model)
        rates, facts = work.read(LIFE_RATES.numbered(number)), work.get(LifeTableRates).by_table[number]
        source = model_source(rates, facts, model, settings, decrement, _middle_year(work))
        if settings.issue_age is not None and settings.ages and not settings.replaces_tail:
            source = replace(source, rates=source.rates.filter(col("age") >= settings.ages[0]))
        return replace(source, select=work.read(SELECT_RATES.numbered(number))) if facts.has_select_rates else source
    reads = {"graduation": _graduation, "glm": _glm, "expected": standard_source, "gauntlet": _gauntlet}
    read = next(read for key, read in reads.items() if getattr(settings, key))
    source = replace(read(work, settings), pays_on=decrement)
    if not settings.ages:
        return source
    if settings.replaces_tail:
        youngest = int(source.rates["age"].to_numpy().min(initial=200)) if source.rates.height else 0
        late = [f"starts only at age {youngest}, as its source has no rates before."] * (youngest > settings.ages[0])
        return replace(source, warnings=[*source.warnings, *late])
    rates, (first, last) = source.rates.filter(col("age").is_between(settings.ages[0], settings.ages[1])), settings.ages
    ages, warnings = rates["age"].to_numpy(), list(source.warnings)
    if ages.size and (ages.min(), ages.max()) != (first, last):
        warnings.append(f"runs only from age {ages.min()} to {ages.max()}, as its source has no rates beyond.")
    return replace(source, rates=rates, warnings=warnings)


def _middle_year(work: Work) -> int | None:
    cube = work.read(CUBE).drop_nulls("year")
    return round(np.average(cube["year"], weights=cube["central_exposure"])) if cube.height else None


def model_source(
    rates: pl.DataFrame, facts: RateFacts, model: Model, settings: LifeTable, decrement: str | None, year: int | None
) -> Source:
    """From what `life_rates` gives. `decrement` and `year` are the study's, and serve where the model has none."""
    law = rates["law"][0] if rates.height else settings.law or "no law"
    axis = "duration" if "duration" in rates["axis"] else "exact age"
    basis = f"model {settings.model}, {'all causes' if law == SUM_OF_CAUSES else law}, by {axis}"
    if settings.issue_age is not None:
        basis = f"{basis.removesuffix('by exact age')}{_select_words(settings.issue_age, facts.opening_age)}"
    if facts.year and "birth_cohort" in facts.cells:
        basis += f", with the trend held at {facts.year}"
    return Source(
        *(rates, facts.cells, basis, settings.birth_year or facts.year or year),
        is_gompertz=law == "gompertz" and not settings.birth_year and settings.issue_age is None,
        opening_age=facts.opening_age if model.axis == "age" else None,
        pays_on=", ".join(facts.pays_on) or decrement,
        compares_laws=facts.compares_laws,
        is_by_age_alone=model.axis == "age" and len(model.decrements) < 2,
        refits=facts.refits,
        warnings=[_TOO_MANY_CELLS] * (rates.height > 0 and not facts.refits),
    )


def _select_words(issue_age: int, opening: float) -> str:
    age = f"age {BIRTHDAYS[opening]} birthday" if opening in BIRTHDAYS else "age"
    return f"select at {issue_age}, by {age} as each policy year starts"


def with_support(graduated: pl.DataFrame) -> pl.DataFrame:
    """One group's graduated rates, with the columns that say how far the data support them."""
    ages, deaths, exposure = (graduated[name].to_numpy() for name in ("age", "deaths", "central_exposure"))
    flags = {SPARSE: ages >= sparse_age(ages, deaths), USUAL: ages <= upper_quartile_age(ages, exposure)}
    return graduated.with_columns(pl.Series(name, values) for name, values in flags.items())


def with_errors(graduated: pl.DataFrame, errors: pl.DataFrame, width: int) -> pl.DataFrame:
    """One group's graduated rates, with what the intervals of values need. Every group takes the same `width`."""
    factor = errors["factor"].list.to_array(errors.height).to_numpy()
    padded = np.pad(factor, ((0, 0), (0, width - errors.height)))
    return graduated.with_columns(normal_errors(errors["log_force"].to_numpy(), padded))


def _graduation(work: Work, settings: LifeTable) -> Source:
    graduation = next(each for each in work.settings.graduations if each.name == settings.graduation)
    if graduation.is_surface:
        from pipeline.life_tables.forces import surface_forces  # Few studies need it.

        return _tabulated(work, settings, surface_forces(work, graduation))
    by = graduation.by
    rates, errors = work.read_result(GraduatedRates).with_row_index("^row"), work.read(GRADUATION_ERRORS)
    rates = rates.filter(graduation=settings.graduation).drop("hazard")
    if groups := list(split(rates, by).values()) if rates.height else []:
        width = max(group.height for group in groups)
        rates = pl.concat(with_errors(with_support(group), errors[group["^row"]], width) for group in groups)
    basis = f"graduation {settings.graduation}, by {age_words(work.settings.study.age_basis)}"
    return Source(rates, by, basis, _middle_year(work), warnings=_age_warnings(work), opening_age=opening_of_ages(work))


def _glm(work: Work, settings: LifeTable) -> Source:
    from pipeline.life_tables.forces import glm_forces  # Few studies need it.

    return _tabulated(work, settings, glm_forces(work, settings.glm or ""))


def _tabulated(work: Work, settings: LifeTable, forces: "Forces | None") -> Source:
    from pipeline.life_tables.tabulation import Tabulation

    if forces is None:
        return Source(pl.DataFrame(schema={"age": pl.Int64, "qx": pl.Float64}), [], "", None)
    table = Tabulation.of(work, settings, forces)
    if settings.issue_age is not None and not forces.select_period:
        raise InputError(f"Life table {settings.name}: {forces.words} does not vary by policy year. Remove issue_age.")
    (rates, warnings), (select, lacking) = table.rates(), table.select()
    words = [forces.words, *([f"on {forces.basis.settings.name}"] if forces.basis else [])]
    if settings.issue_age is None:
        opening, warnings = opening_of_ages(work), warnings + _age_warnings(work)
        words += [*["ultimate"] * bool(forces.select_period), f"by {age_words(work.settings.study.age_basis)}"]
    else:
        opening = opening_of_policy_years(work)
        words.append(_select_words(settings.issue_age, opening))
    if forces.basis:
        warnings += sorted({each.open_group.warning for each in forces.basis.tables.values() if each.open_group})
    year = settings.birth_year or table.year or _middle_year(work)
    return Source(
        rates,
        table.cells,
        ", ".join(words),
        year,
        warnings=warnings + lacking,
        opening_age=opening,
        select=select,
        at_other_times=table.at_other_times if table.varies_by_year else None,
    )


def _age_warnings(work: Work) -> list[str]:
    """For rates on the study's own years of age."""
    age_basis, has_issue_ages = work.settings.study.age_basis, work.get(ExtractContents).has_issue_ages
    warnings = []
    if age_basis in ("nearest", "next") and not has_issue_ages:
        early = "half a year" if age_basis == "nearest" else "a year"
        warnings.append(
            f"has years of age that start {early} before the birthday, so it is too light to use at exact ages or "
            'at policy anniversaries. For those, set age_basis to "last" or "insuring".'
        )
    if age_basis == "last" and has_issue_ages and issue_age_offset(work.settings):
        warnings.append(
            "has years of age that start on policy anniversaries, on average half a year after the birthday, so it "
            "is too heavy to use at exact ages. For those, build it from a model."
        )
    return warnings


def standard_source(work: Work, settings: LifeTable, births: range = range(0)) -> Source:
    """With `births`, the rates are those of each of these cohorts, and have a calendar `year`."""
    basis = next(basis for basis in bases_of(work) if basis.settings.name == settings.expected)
    expected, by = basis.settings, basis.settings.by
    year = settings.birth_year or settings.year or expected.base_year
    is_its_year = {table.year for table in basis.tables.values()} == {year}
    if basis.needs_year and not (settings.birth_year or settings.year):
        raise InputError(f"Life table {settings.name}: {expected.name} varies by year. Set `year` or `birth_year`.")
    if not basis.needs_year and (settings.birth_year or settings.year) and not is_its_year:
        raise InputError(f"Life table {settings.name}: {expected.name} has no improvement. Remove the year.")
    ages = pl.int_range(settings.issue_age or 0, 201, eager=True).to_frame("age")
    met = col("age") + settings.birth_year if settings.birth_year else pl.lit(year, pl.Int64)
    if births:
        ages = pl.DataFrame({"year": births}).join(ages, how="cross", maintain_order="left_right")
        ages, met = ages.with_columns(col("year") + col("age")), col("year")
    cells = ages.with_columns(
        year=met,
        issue_age=pl.lit(settings.issue_age, pl.Int64),
        duration=col("age") - (settings.issue_age or 0) + 1,
    ).cast(dict.fromkeys(KEYS, pl.Int64))
    keys = basis.levels or [EVERYONE]
    if basis.levels and EVERYONE in basis.tables:
        observed = basis.keys_of(work.read_result(ActualExpected).filter(basis=expected.name))
        keys = sorted({*keys, *observed})
    frames, select, is_mortality = [], [], work.settings.study.decrement == DEATH
    warnings = sorted({table.open_group.warning for table in basis.tables.values() if table.open_group})
    for key in (key for key in keys if for_key(basis.tables, key)):
        q = basis.rates(key, cells, ultimate=settings.issue_age is None, closing=True)
        if settings.issue_age is not None and not births and np.isnan(q[0]):
            raise InputError(
                f"Life table {settings.name}: {expected.name} has no rate for issue age {settings.issue_age}. "
                "Choose an issue_age within its range."
            )
        ratios = _adjustment(work, settings, basis, key)
        if ratios and np.isnan(ratios["qx"]):
            warnings.append(
                f"leaves out '{key}', which has no deaths to adjust it by. Use adjustment = \"credibility\"."
            )
            q[:] = np.nan
        rates = adjusted_rates(q, ratios or {"qx": 1.0}, is_mortality=is_mortality)
        if settings.adjustment == "age_rating":
            rates, remarks = matched_rates(work, settings, basis, key, cells)
            warnings += remarks
        elif any(expected.age_ratings.values()):
            warnings += held_ages(basis, key, cells, settings)
        labels = {} if key == EVERYONE else dict(zip(by, key.split("/", len(by) - 1), strict=False))
        named = [pl.lit(level).alias(name) for name, level in labels.items()]
        frames.append(ages.with_columns(**rates).drop_nans("qx").with_columns(named))
        if basis.is_select and settings.issue_age is None and not births:
            rows = [standard_select(work, settings, basis, key, year, ratios), frames[-1]]
            select.append(pl.concat(rows, how="diagonal").with_columns(named).fill_nan(None))
    selection = "ultimate" if settings.issue_age is None else f"select at {settings.issue_age}"
    words = [f"standard table {expected.name}", selection]
    adjusted = "age-rated" if settings.adjustment == "age_rating" else f"adjusted to {settings.adjustment}"
    words += [f"{adjusted} by {settings.weighting}"] * (settings.adjustment != "none")
    age_bases = {table.age_basis for table in basis.tables.values() if table.age_basis}
    words += [f"by {age_words(age_basis)}" for age_basis in sorted(age_bases)]
    openings = {OPENING_AGES.get(table.age_basis or "") for table in basis.tables.values()}
    opening = openings.pop() if len(openings) == 1 else None
    if opening is not None and not basis.is_select and settings.adjustment in ("actual", "age_rating"):
        # Matching the experience has already made up for any gap between the table's ages and the study's.
        opening = opening_of_ages(work)
    return Source(
        *(pl.concat(frames), [] if keys == [EVERYONE] else by, ", ".join(words), year),
        warnings=warnings,
        move_together=settings.adjustment != "none",
        opening_age=opening,
        select=pl.concat(select).with_columns(opening_age=select_opening(basis, opening)) if select else None,
    )


def _adjustment(work: Work, settings: LifeTable, basis: Basis, key: str) -> dict[str, float]:
    if settings.adjustment in ("none", "age_rating"):
        return {}
    cells = work.read_result(ActualExpected).filter(basis=settings.expected)
    cells = cells if key == EVERYONE else cells.filter(basis.keys_of(cells) == key)
    cells = cells if work.settings.study.decrement == DEATH else on_initial_exposure(cells)
    return adjusting_ratios(cells, settings, work.settings.actual_expected)


def _gauntlet(work: Work, settings: LifeTable) -> Source:
    if layout_of(work).scale != "time":
        raise InputError(
            f"Life table {settings.name}: the gauntlet is in money, and a life table is in years. Remove it."
        )
    limit, knots, frames = reserves_of(work).limit or np.inf, work.read(KNOTS), []
    for (group,), steps in knots.group_by("group", maintain_order=True):
        start, hazard = steps["start"].to_numpy(), steps["hazard"].to_numpy()
        last = (
            max(np.ceil(start[-1]), settings.ages[1] if settings.ages else 0) if np.isinf(limit) else np.ceil(limit) - 1
        )
        ages = np.arange(np.ceil(start[0]), min(last, 200) + 1)
        rates = {
            "age": ages.astype(np.int64),
            "qx": closing_probabilities(start, hazard, ages, 1, limit),
            "hazard": hazard[np.searchsorted(start, ages, "right") - 1],
        }
        name = group_words(work, group).removeprefix(" for ") or None
        frames.append(pl.DataFrame(rates).with_columns(reserve_group=pl.lit(name, pl.String)))
    return Source(pl.concat(frames), ["reserve_group"], f"gauntlet of {knots['basis'][0].replace('_', ' ')}", None)
