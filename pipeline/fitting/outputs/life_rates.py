"""A model's rates as one life table needs them, beside those of the laws that fit about as well."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import Booleans, Floats, Integers
from pipeline.core.errors import InputError
from pipeline.core.formula import INTERCEPT, variables_of
from pipeline.core.statuses import DEATH
from pipeline.core.wording import suggestion
from pipeline.estimates.support import SPARSE, USUAL, sparse_age, upper_quartile_age
from pipeline.fitting.data.cells import BandStatistics
from pipeline.fitting.data.coding import select_levels
from pipeline.fitting.data.experience import locate_rows, number_rows, only
from pipeline.fitting.data.model_data import ModelData
from pipeline.fitting.model import Fitted
from pipeline.fitting.outputs.grid import RateGrid, rate_grid
from pipeline.fitting.outputs.life_refits import life_refits
from pipeline.fitting.outputs.tables import ModelResults
from pipeline.fitting.schemas import BY_REFIT, LIFE_RATES, PAID_BY_LAW, Q_BY_LAW, ULTIMATE, RateFacts
from pipeline.laws.lifetime import integrated_hazard
from pipeline.settings.estimates import LAST_AGE, LifeTable
from pipeline.settings.models import Model

AIC_MARGIN = 4
"""A law within this of the lowest AIC fits about as well."""
_STEPS_IN_YEAR = 12


def life_rates(
    results: ModelResults, settings: LifeTable, youngest: int | None = None, opening: float = 0.0
) -> tuple[pl.DataFrame, RateFacts]:
    """The frame `LIFE_RATES` of one life table, and what is known of it as a whole.

    Each year starts at the exact age that is its whole age plus `opening`.
    """
    data, model = results.data, results.model
    grid, year = life_grid(data, settings, youngest)
    if "select_period" in data.derived and settings.issue_age is None:
        grid = grid.of((grid.cells["select_period"] == ULTIMATE).to_numpy())
    grid = replace(grid, opening=opening)
    rates = results.rates_on(grid, settings.law).filter(col("model") == model.name)
    cell, place = np.indices(grid.extrapolated.shape).reshape(2, -1)
    age = grid.ages[place].astype(np.int64)
    if settings.birth_year:
        is_met = grid.cells["year"].to_numpy()[cell] == age + settings.birth_year
        cell, age = cell[is_met], age[is_met]
    if settings.issue_age is not None:
        period = select_period_of(model, age - settings.issue_age + 1)
        is_met = (grid.cells["select_period"].gather(cell) == period).to_numpy()
        cell, age = cell[is_met], age[is_met]
    pays_on, start = _pays_on(results, settings), np.maximum(age + opening, 0)
    q, paid = _rates_by_law(results, settings.law, pays_on, grid.cells, cell, start)
    moving = ["year", *["select_period"] * (settings.issue_age is not None)]
    by_refit, refits = (
        life_refits(results, settings.law, pays_on, grid.cells, cell, start, moving) if rates.height else (None, [])
    )
    episodes = data.for_fitting.episodes()
    middles, years = (episodes.entry + episodes.exit) / 2, (episodes.exit - episodes.entry) * episodes.count
    beside = pl.DataFrame(
        {
            "age": age,
            SPARSE: age >= _sparse_ages(data, grid.cells)[cell],
            USUAL: age <= upper_quartile_age(middles.astype(np.int64), years),
            Q_BY_LAW: q.T,
            **({} if paid is None else {PAID_BY_LAW: paid.T}),
            **({} if by_refit is None else {BY_REFIT: by_refit}),
        }
    )
    cells = [name for name in model.variables if name in rates.columns and name not in moving]
    facts = RateFacts(
        cells=cells, year=year, pays_on=pays_on, compares_laws=len(model.laws) > 1, refits=refits, opening_age=opening
    )
    if rates.is_empty():
        return pl.DataFrame(schema={**LIFE_RATES.columns, Q_BY_LAW: pl.Array(pl.Float64, 1)}), facts
    beside = beside.hstack(grid.labels[cell]) if grid.cells.width else beside
    rates = rates.join(beside, [*grid.cells.columns, "age"], nulls_equal=True, maintain_order="left")
    return rates.select(*cells, *LIFE_RATES.columns, *(n for n in (PAID_BY_LAW, BY_REFIT) if n in rates.columns)), facts


def select_period_of(model: Model, durations: Integers) -> pl.Series:
    """The level of `select_period` in each of some policy years, which count from 1."""
    return pl.Series(select_levels(model.select_years)).gather(np.searchsorted(model.select_years, durations))


def life_grid(
    data: ModelData, settings: LifeTable, youngest: int | None, earlier: int = 0
) -> tuple[RateGrid, int | None]:
    """The cells and ages that a life table needs, and the year of its trend. A cohort's has each year that it meets."""
    usual = rate_grid(data, youngest).ages
    first, last = settings.ages or (int(usual[0]), max(LAST_AGE, int(usual[-1])))
    if settings.replaces_tail:
        # The closing joins the rates wherever the table's own ages lie.
        first, last = min(first, int(data.for_fitting.changes.age.min())), max(last, LAST_AGE)
    first = max(first - earlier, 0) if settings.issue_age is None else settings.issue_age
    has_trend = "year" in data.derived
    year = settings.year or (int(data.for_fitting.cells["year"].to_numpy().max()) if has_trend else None)
    years = [settings.birth_year + age for age in range(first, last + 1)] if settings.birth_year else [year or 0]
    return rate_grid(data, ages=(first, max(first, last)), years=years), year


def _pays_on(results: ModelResults, settings: LifeTable) -> list[str]:
    """The causes on which the assurance pays; none are named where it pays on the one decrement studied."""
    causes = list(results.data.experience.causes) if results.has_causes else []
    for name in settings.pays_on or ():
        if name not in causes:
            raise InputError(
                f"Life table {settings.name}: pays_on names '{name}', which is no exit of model "
                f"{results.model.name}. {suggestion(name, causes)}"
            )
    decrements = results.model.decrements
    return list(dict.fromkeys(settings.pays_on or ([DEATH] if DEATH in decrements else decrements)))


def _sparse_ages(data: ModelData, cells: pl.DataFrame) -> Integers:
    """For each cell. Levels that differ only in the intercept share a curve's shape, so they pool their deaths."""
    shaping = variables_of(tuple(term for term in data.model.terms if term.parameter != INTERCEPT))
    group, groups = number_rows(only(data.for_fitting.cells, [n for n in shaping if data.variables[n].levels]))
    counts = data.for_fitting
    deaths = [counts.deaths_by_year()] if isinstance(counts, BandStatistics) else counts.deaths
    cell, age, count = (np.concatenate([getattr(died, name) for died in deaths]) for name in ("cell", "age", "count"))
    whole, group = np.maximum(np.ceil(age) - 1, 0).astype(np.int64), group[cell]
    by_group = [sparse_age(whole[group == number], count[group == number]) for number in range(max(groups.height, 1))]
    # The extra last entry serves cells that were never observed.
    return np.array([*by_group, sparse_age(whole, count)])[locate_rows(cells, groups)]


def _comparable_laws(fitted: Fitted) -> list[str]:
    """The laws that fit about as well as the best. One that is a simpler law at its boundary adds nothing to it."""
    fits = {name: fit for name, fit in fitted.fits.items() if fit.solution and not fit.is_abrupt}
    lowest = min(map(fitted.aic, fits.values()), default=0)
    distinct: dict[int, str] = {}
    for name, fit in fits.items():
        if fitted.aic(fit) <= lowest + AIC_MARGIN:
            distinct.setdefault(id(fit.solution), name)
    return list(distinct.values())


def _rates_by_law(
    results: ModelResults, law: str | None, pays_on: Sequence[str], cells: pl.DataFrame, cell: Integers, age: Floats
) -> tuple[Floats, Floats | None]:
    """By choice of laws, the table's own first: q, and the share of exits that are paid on, if not all are."""
    causes = [fitted for fitted in results.by_cause if fitted.deaths]
    chosen_laws = [law or fitted.selected or "" for fitted in causes]
    if not causes or not all(n in f.fits and f.fits[n].solution for f, n in zip(causes, chosen_laws, strict=True)):
        return np.full((1, age.size), np.nan), None
    comparable = [_comparable_laws(fitted) for fitted in causes]
    # Every combination would be too many: one cause changes its law at a time, and then all change to the same.
    choices = [
        chosen_laws,
        *([*chosen_laws[:n], name, *chosen_laws[n + 1 :]] for n, names in enumerate(comparable) for name in names),
    ]
    choices += [[name] * len(causes) for name in comparable[0] if all(name in names for names in comparable)]
    names = results.data.experience.causes
    is_paid = np.array([not pays_on or names[fitted.cause] in pays_on for fitted in causes])
    times = age + np.linspace(0, 1, 2 if is_paid.all() else _STEPS_IN_YEAR + 1)[:, None]
    known: dict[tuple[int, str], Floats] = {}
    q, paid = [], []
    for choice in dict.fromkeys(map(tuple, choices)):
        for place, name in enumerate(choice):
            if (place, name) not in known:
                known[place, name] = integrals_of(causes[place], name, cells, cell, times)
        integrals = np.array([known[key] for key in enumerate(choice)])
        q.append(-np.expm1(-integrals.sum(axis=(0, 1))))
        paid += [] if is_paid.all() else [_paid_share(integrals, is_paid)]
    return np.array(q), np.array(paid) if paid else None


def integrals_of(fitted: Fitted, name: str, cells: pl.DataFrame, cell: Integers, times: Floats) -> Floats:
    """A law's integrated hazard between each row of `times` and the next; NaN where the law gives no rate."""
    solution, matrix = fitted.solution(name), fitted.design.matrix_of(cells)
    with np.errstate(all="ignore"):
        values = solution.values(matrix)[:, cell]
    steps = range(len(times) - 1)
    integrals = np.array([integrated_hazard(solution.law, values, times[step], times[step + 1]) for step in steps])
    integrals[~(integrals >= 0)] = np.inf if solution.law.last_age else np.nan
    integrals[:, ~fitted.design.estimable(fitted.fits[name].law, matrix)[cell]] = np.nan
    integrals[:, fitted.has_no_deaths(cells)[cell]] = 0
    return integrals


def _paid_share(integrals: Floats, is_paid: Booleans) -> Floats:
    """Of a year's exits, from the integrated hazards by cause and step. In a step they are held proportional."""
    integrals = np.minimum(integrals, 1e100)
    total = integrals.sum(axis=0)
    before = np.vstack([np.zeros_like(total[:1]), np.cumsum(total[:-1], axis=0)])
    exits = np.exp(-before) * -np.expm1(-total)
    paid = exits * integrals[is_paid].sum(axis=0) / np.where(total > 0, total, 1)
    return np.asarray(paid.sum(axis=0) / np.where(exits.any(axis=0), exits.sum(axis=0), 1))
