"""One model's laws, fitted to the exits of one cause."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import polars as pl

from pipeline.core.arrays import Booleans, Floats, frame_of
from pipeline.core.errors import InputError
from pipeline.core.formula import INTERCEPT, Term
from pipeline.core.wording import listing, suggestion
from pipeline.fitting.data.cells import BandStatistics
from pipeline.fitting.data.counts import Episodes
from pipeline.fitting.data.design import Column, Design, Variable, term_name, with_lower_order_terms
from pipeline.fitting.data.experience import number_rows
from pipeline.fitting.data.model_data import ModelData
from pipeline.fitting.data.sufficient_statistics import FITTED, SufficientStatistics
from pipeline.fitting.objectives.clustering import with_clustered_covariance
from pipeline.fitting.objectives.grouped import GroupedObjective
from pipeline.fitting.objectives.likelihood import Likelihood
from pipeline.fitting.optimiser.fit import Fit, Solution
from pipeline.fitting.optimiser.maximise import Status
from pipeline.fitting.optimiser.refits import Dispersion, Refits, refit
from pipeline.fitting.optimiser.search import Fitter
from pipeline.laws.catalogue import build_laws
from pipeline.laws.lifetime import Lifetime
from pipeline.statistics.profile_intervals import Z_95


@dataclass(frozen=True)
class Fitted:
    """The fits of one model. The cells of the levels `without_deaths` are left out."""

    name: str
    data: ModelData
    cause: int
    without_deaths: tuple[Column, ...]
    design: Design
    fits: Mapping[str, Fit]
    gompertz: Fit
    deaths: float
    scaled: Callable[[Fit], Fit] | None = None
    """Where policies die together, what gives a fit the covariance that allows for it."""
    _refits: dict[tuple[str, float], Refits] = field(default_factory=dict, init=False)

    def parameter_count(self, fit: Fit) -> int:
        """A level with no deaths is a parameter at the boundary, and counts."""
        return fit.parameter_count + len(self.without_deaths)

    @property
    def is_shared(self) -> bool:
        """Whether this cause ends several policies of a life at once."""
        return self.cause in self.data.experience.shared_causes

    @property
    def lives(self) -> int:
        """The number that can exit independently; 0 for cells, which do not say."""
        return self.data.experience.people if self.is_shared else self.data.experience.lives

    @cached_property
    def variance_ratio(self) -> float:
        """The variance of the number of deaths, over that of as many independent ones."""
        if not self.is_shared or not self.deaths:
            return 1.0
        return float(self.data.weighted_statistics[FITTED].deaths[self.cause].count.sum()) / self.deaths

    def scaled_log_likelihood(self, fit: Fit) -> float:
        """The log-likelihood on the scale of independent deaths, by which laws are compared."""
        return fit.value / self.variance_ratio

    def aic(self, fit: Fit) -> float:
        return 2 * self.parameter_count(fit) - 2 * self.scaled_log_likelihood(fit)

    @cached_property
    def selected(self) -> str | None:
        """The law that the settings name, else the one with the lowest AIC that is not a step; None if that failed."""
        named = self.data.model.selected
        usable = [name for name, fit in self.fits.items() if fit.solution and named in (None, name)]
        return min(usable, key=lambda name: (self.fits[name].is_abrupt, self.aic(self.fits[name])), default=None)

    def solution(self, law: str | None = None) -> Solution:
        """A law's solution, by default the selected one's."""
        return solution_of(self.fits, self._or_selected(law), self.name)

    def refits(self, law: str | None = None, z: float = Z_95) -> Refits:
        """What gives a law's bounds up to z standard errors. By default, the selected law's, allowing for its choice.

        The choice is profiled over like any parameter. Each other law starts from the deviance by which it fits worse,
        with 1 added for each parameter more, which is what a needless one gains on average.
        """
        self.solution(law)
        fit = self.fits[self._or_selected(law)]
        if not law and not self.data.model.selected:
            others = [other for other in self.fits.values() if other is not fit and not other.is_abrupt]
            gaps = [
                (other.law.name, self.aic(other) - self.aic(fit) - other.parameter_count + fit.parameter_count)
                for other in (fit, *others)
            ]
            return Refits.joined([(self.refits(name, z), max(gap, 0)) for name, gap in gaps if gap < z**2], z)
        if (key := (fit.law.name, z)) not in self._refits:
            self._refits[key] = refit(fit, z, Dispersion(self.variance_ratio, self.scaled) if self.scaled else None)
        return self._refits[key]

    def _or_selected(self, law: str | None) -> str:
        return law or self.selected or self.data.model.selected or next(iter(self.fits))

    def episodes(self, counts: SufficientStatistics) -> Episodes:
        """The episodes in the cells fitted, still numbered by `counts.cells`."""
        return counts.episodes(self.cause).in_cells(~self.has_no_deaths(counts.cells))

    def has_no_deaths(self, cells: pl.DataFrame) -> Booleans:
        """Whether each cell has a level with no deaths, where the best estimate of the hazard is zero."""
        return _in_any(cells, self.without_deaths)

    def parameter_values(self, solution: Solution, cells: pl.DataFrame) -> Floats:
        """The law's parameters in each of some cells, one row a parameter."""
        return solution.values(self.design.matrix_of(cells))

    def lifetime(self, law: str | None, cell: Mapping[str, str | float]) -> Lifetime:
        """The lifetime in one risk cell."""
        self.solution(law)
        return lifetime_in_cell(self.fits[self._or_selected(law)], self.data.variables, cell, self.without_deaths)


def solution_of(fits: Mapping[str, Fit], law: str, model: str) -> Solution:
    """A law's solution, or the reason that it has none."""
    if law not in fits:
        raise InputError(f"The law '{law}' was not fitted for {model}. {suggestion(law, fits)}")
    solution = fits[law].solution
    if solution is None:
        raise InputError(f"The {law} fit for {model} failed, as {fits[law].reason}.")
    return solution


def lifetime_in_cell(
    fit: Fit,
    variables: Mapping[str, Variable],
    cell: Mapping[str, str | float],
    without_deaths: tuple[Column, ...] = (),
) -> Lifetime:
    """A fit's lifetime for given values of its variables."""
    needed = [name for name, variable in variables.items() if variable.levels != ()]
    if set(cell) != set(needed):
        raise InputError(f"The cell needs a value for each of: {listing(needed, 30) or 'nothing'}.")
    for name, value in cell.items():
        levels = variables[name].levels
        if levels is None and isinstance(value, str):
            raise InputError(f"{name} is a number in this model, and '{value}' is text.")
        if levels is not None and str(value) not in levels:
            raise InputError(f"'{value}' is not a level of {name}. {suggestion(str(value), levels)}")
    values = [pl.Series(n, [float(value) if variables[n].levels is None else str(value)]) for n, value in cell.items()]
    row = frame_of(values, 1)
    matrix = fit.design.matrix_of(row)
    if fit.solution is None or _in_any(row, without_deaths)[0] or not fit.design.estimable(fit.law, matrix)[0]:
        raise InputError("The model has no rates for that cell, as the data have no deaths like it.")
    law = fit.solution.law
    return Lifetime(law, dict(zip(law.parameters, fit.solution.values(matrix)[:, 0].tolist(), strict=True)))


def fit_model(data: ModelData, name: str, cause: int = 0) -> Fitted:
    """Fit the model's laws to one cause, which is every exit studied if they are not told apart."""
    model, cells, episodes = data.model, data.for_fitting.cells, data.for_fitting.episodes(cause)
    deaths = np.bincount(episodes.deaths.cell, episodes.deaths.count, cells.height).astype(np.float64)
    without_deaths = levels_without_deaths(model.terms, data.variables, cells, deaths) if deaths.any() else ()
    variables = dict(data.variables)
    counts, kept = data.for_fitting, ~_in_any(cells, without_deaths)
    if without_deaths:
        episodes, place = episodes.in_cells(kept), np.cumsum(kept) - 1
        died = replace(episodes.deaths, cell=place[episodes.deaths.cell])
        episodes = replace(episodes, cell=place[episodes.cell], deaths=died)
        cells = cells.filter(kept)
        variables = {key: _observed(variable, cells) for key, variable in variables.items()}
    design = Design(model.terms, variables, cells)
    laws = build_laws(choose_knots(model.knots, episodes), model.polynomial, model.hermite_ages, episodes.exit.max())
    names = [*model.laws, "gompertz"]
    scaled = None
    if deaths.any():
        breaks = [age for law in model.laws for age in laws[law].breaks]
        grouped = GroupedObjective.likelihood(counts.bands, kept) if isinstance(counts, BandStatistics) else None
        fitter = Fitter(grouped or Likelihood(episodes, breaks), design, laws)
        fits = {law: _noting_levels_without_deaths(fitter.fit(law), without_deaths) for law in names}
        if cause in data.experience.shared_causes:
            died, weighted = data.for_fitting.deaths[cause], data.weighted_statistics[FITTED].deaths[cause]
            matrix = design.matrix_of(data.for_fitting.cells)
            scaled = partial(with_clustered_covariance, matrix=matrix, deaths=died, weighted=weighted)
            fits = {law: scaled(fit) for law, fit in fits.items()}
    else:
        fits = {law: Fit(laws[law], design, Status.FAILED, reason="there are no deaths") for law in names}
    asked = {law: fits[law] for law in model.laws}
    return Fitted(name, data, cause, without_deaths, design, asked, fits["gompertz"], float(deaths.sum()), scaled)


def _in_any(cells: pl.DataFrame, columns: tuple[Column, ...]) -> Booleans:
    found = np.zeros(cells.height, dtype=bool)
    for column in columns:
        found |= np.all([(cells[name] == level).to_numpy() for name, level in column], axis=0)
    return found


def levels_without_deaths(
    terms: tuple[Term, ...], variables: Mapping[str, Variable], cells: pl.DataFrame, deaths: Floats
) -> tuple[Column, ...]:
    """The levels, and the combinations with a separate intercept, that were observed without a death."""
    found: list[Column] = []
    categories = {
        tuple(name for name in term.variables if variables[name].levels)
        for term in with_lower_order_terms(terms, variables)
        if term.parameter == INTERCEPT and all(variables[name].levels is not None for name in term.variables)
    }
    for names in sorted(categories - {()}, key=lambda names: (len(names), names)):
        place, levels = number_rows(cells.select(names))
        for position in np.flatnonzero(np.bincount(place, deaths) == 0):
            column = tuple(zip(names, levels.row(int(position)), strict=True))
            if not any(set(earlier) <= set(column) for earlier in found):
                found.append(column)
    return tuple(found)


def _observed(variable: Variable, cells: pl.DataFrame) -> Variable:
    if variable.levels is None:
        return variable
    found = set(cells[variable.name])
    return replace(variable, levels=tuple(level for level in variable.levels if level in found))


def _noting_levels_without_deaths(fit: Fit, without_deaths: tuple[Column, ...]) -> Fit:
    if fit.solution is None or not without_deaths:
        return fit
    reason = f"no deaths, so no rates, for {listing(term_name(column) for column in without_deaths)}"
    return replace(fit, status=Status.BOUNDARY, reason="; ".join(filter(None, [reason, fit.reason])))


def choose_knots(given: list[float] | None, episodes: Episodes) -> list[float]:
    """The knots that have exposure on both sides. The default ones also have deaths in every step."""
    youngest, oldest = episodes.entry.min(), episodes.exit.max()
    if given is not None:
        return [knot for knot in given if youngest < knot < oldest]
    died = episodes.deaths
    if not died.age.size:
        return []
    deciles = np.quantile(died.age, np.arange(1, 10) / 10, weights=died.count, method="inverted_cdf")
    return [float(knot) for knot in np.unique(np.ceil(deciles)) if knot < died.age.max()]
