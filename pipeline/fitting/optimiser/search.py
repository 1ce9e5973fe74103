"""The search for each law's maximum, from starts that the data and the simpler laws supply."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from pipeline.core.arrays import Floats
from pipeline.fitting.data.design import Design
from pipeline.fitting.objectives.likelihood import Likelihood
from pipeline.fitting.objectives.objective import Objective
from pipeline.fitting.optimiser.fit import AT_BOUNDARY, Fit, Solution
from pipeline.fitting.optimiser.maximise import NEGLIGIBLE_GAIN, Known, Optimum, Status, maximise
from pipeline.fitting.optimiser.parameterisation import Parameterisation
from pipeline.fitting.optimiser.surface import Point, Surface
from pipeline.laws.jets import Jet
from pipeline.laws.law import Law, Nesting

_ACCURACY = 1e-10
_CONTINUATIONS = 3
_TIE = 20 * NEGLIGIBLE_GAIN
# Working values at which to try a parameter that is at minus infinity in the simpler law.
_NEAR_BOUNDARY = (-2.0, -6.0)
_VANISHING = -50.0
_BOUNDARIES = {
    "Makeham": "the Makeham constant tends to zero",
    "Beard": "the Beard term tends to zero",
    "Shape": "the shape tends to infinity",
}
_INTERCEPTS = np.sinh(np.linspace(-4, 4, 161))


class Fitter:
    """Fits laws to one objective and design, each once, with the laws nested in them first."""

    def __init__(self, objective: Objective, design: Design, laws: Mapping[str, Law]) -> None:
        self._objective, self._design, self._laws = objective, design, laws
        self._fits: dict[str, Fit] = {}

    def fit(self, name: str) -> Fit:
        """The law at its maximum, at a boundary, or failed with a reason."""
        if name not in self._fits:
            with np.errstate(all="ignore"):
                law, design = self._laws[name], self._design
                mask = design.identifiable(law)
                parameterisation = Parameterisation(law, self._objective.scale, mask, design.basis(mask))
                surface = Surface(self._objective, parameterisation, design.matrix)
                nested = self._nested(surface)
                simpler = [self.fit(nesting.law) for nesting in law.nested if nesting.law in nested]
                self._fits[name] = replace(
                    self._search(surface, nested), nested=nested, simpler=simpler, surface=surface
                )
        return self._fits[name]

    def _nested(self, surface: Surface) -> dict[str, bool]:
        found: dict[str, bool] = {}
        for nesting in surface.law.nested:
            if self._embeds(nesting, surface.parameterisation):
                for name, at_boundary in {nesting.law: False, **self.fit(nesting.law).nested}.items():
                    found[name] = found.get(name, False) or at_boundary or nesting.at_boundary
        return found

    def _search(self, surface: Surface, nested: Mapping[str, bool]) -> Fit:
        law, design, parameterisation = surface.law, self._design, surface.parameterisation
        if self._objective.youngest == 0 and not law.starts_at_zero:
            reason = "its integrated hazard is infinite from age 0; start observation later"
            return Fit(law, design, Status.FAILED, reason=reason)
        simpler = max(self._boundary_fits(parameterisation), key=lambda fit: fit.value, default=None)
        at_boundary = simpler.value if simpler else -np.inf
        optima: list[Optimum] = []
        # With risk factors on a Makeham or Beard term, only some cells may go to the boundary.
        known = Known(optima, -np.inf if parameterisation.mask[2:, 1:].any() else at_boundary)
        for start in self._starts(parameterisation):
            optima.append(_ascend(surface, start, known))
        highest = max((optimum.value for optimum in optima), default=-np.inf)
        finished = [optimum for optimum in optima if optimum.status != Status.FAILED]
        best = max(finished, key=lambda s: s.value + _TIE * (s.status == Status.CONVERGED), default=None)
        if best and best.status == Status.CONVERGED:
            # A Makeham-Beard hazard has a mirror image, with the slope's sign reversed. Rounding must not choose.
            least = best.value - NEGLIGIBLE_GAIN
            best = next(found for found in optima if found.status == Status.CONVERGED and found.value >= least)
        reached = best.value if best else -np.inf

        # A boundary is a maximum only if an ascent ends there, or none finds anything better.
        if simpler and simpler.solution and (-_TIE <= at_boundary - reached <= 1e-3 or at_boundary >= highest - _TIE):
            solution, reason = simpler.solution, _describe_simpler_law(law, simpler.solution.law)
            if solution.optimum.status == Status.BOUNDARY:
                reason += f"; {_describe_boundary(Fit(solution.law, design, Status.BOUNDARY, solution))}"
            remark, start = _with_caveat(reason, at_boundary, highest), _start_near(solution, surface, optima)
            return Fit(law, design, Status.BOUNDARY, solution, remark, start=start)
        floor = max((self.fit(name).value for name in nested), default=-np.inf) - 5 * _TIE
        if (best is None or reached < floor) and np.isfinite(highest):
            best = _continue_exactly(surface, max(optima, key=lambda optimum: optimum.value))
            reached = best.value
        if best is None or best.status == Status.FAILED or reached < floor:
            reason = (
                "no maximum was found: the fit still improves as the hazard degenerates; use a simpler "
                "law or fewer terms"
                if np.isfinite(highest)
                else "the law cannot be evaluated at any starting point"
            )
            return Fit(law, design, Status.FAILED, reason=reason)
        fit = Fit(law, design, best.status, Solution(parameterisation, best), start=best.coefficients)
        remark = _describe_boundary(fit) if best.status == Status.BOUNDARY else None
        return replace(fit, reason=_with_caveat(remark, reached, highest))

    def _starts(self, parameterisation: Parameterisation) -> Iterator[Floats]:
        law, scale, matrix = parameterisation.law, parameterisation.scale, self._design.matrix
        for nesting in law.nested:
            parameters = self._embedded(nesting)
            if parameters is None:
                continue
            at_boundary = np.isneginf(parameters[:, 0])
            for trial in _NEAR_BOUNDARY if at_boundary.any() else (0.0,):
                near = law.from_working([Jet(trial)] * len(parameters), scale)
                filled = np.where(at_boundary[:, None], [[jet.value] for jet in near], parameters)
                yield parameterisation.nearest(filled, matrix)
        central = [(_matching_intercept(parameterisation, others), *others) for others in law.starts]
        for baseline in (*central, *law.edge_starts(scale)):
            working = np.zeros(parameterisation.mask.shape)
            working[:, 0] = baseline
            yield working[parameterisation.mask]

    def _embedded(self, nesting: Nesting) -> Floats | None:
        """The simpler law's fit, as the larger law's parameters in each cell."""
        simpler = self.fit(nesting.law)
        if (solution := simpler.solution) is None:
            return None
        solved = dict(zip(solution.law.parameters, map(Jet, solution.values(self._design.matrix)), strict=True))
        values = nesting.embed([solved.get(name, Jet(-np.inf)) for name in simpler.law.parameters])
        cells = np.zeros(len(self._design.matrix))
        return np.array([(value.value if isinstance(value, Jet) else value) + cells for value in values])

    def _embeds(self, nesting: Nesting, parameterisation: Parameterisation) -> bool:
        """Whether the simpler fit is truly one of this law's, given its risk factors and constraints."""
        parameters, matrix = self._embedded(nesting), self._design.matrix
        if parameters is None:
            return False
        if nesting.at_boundary or np.isneginf(parameters).any():
            return True
        again = parameterisation.values(parameterisation.nearest(parameters, matrix), matrix)
        return bool(np.allclose(again, parameters, rtol=1e-7, atol=1e-9))

    def _boundary_fits(self, parameterisation: Parameterisation) -> Iterator[Fit]:
        law = parameterisation.law
        yield from (self.fit(nesting.law) for nesting in law.nested if nesting.at_boundary)
        # Risk factors on the other parameters carry over to the limiting law only if each cell has separate values.
        terms = parameterisation.mask.sum(axis=1)
        if law.limit and ((terms[1:] == 1).all() or (terms[:2] == len(self._design.matrix)).all()):
            yield self.fit(law.limit)


def _start_near(simpler: Solution, surface: Surface, optima: Sequence[Optimum]) -> Floats:
    """The larger law's coefficients where it is all but the simpler law at its boundary."""
    if simpler.law.name == surface.law.limit:
        return min(optima, key=lambda optimum: abs(optimum.value - simpler.optimum.value)).coefficients
    solved = dict(zip(simpler.law.parameters, simpler.values(surface.matrix), strict=True))
    vanishing = np.full(len(surface.matrix), _VANISHING)
    parameters = np.array([solved.get(name, vanishing) for name in surface.law.parameters])
    return surface.parameterisation.nearest(parameters, surface.matrix)


def _matching_intercept(parameterisation: Parameterisation, others: tuple[float, ...]) -> float:
    """The working intercept at which the hazard at the central age is nearest the crude rate."""
    law, scale = parameterisation.law, parameterisation.scale
    if law.last_age is not None:
        return 0.0
    working = [Jet(_INTERCEPTS), *(Jet(np.full_like(_INTERCEPTS, value)) for value in others)]
    log_hazard = law.log_hazard(law.from_working(working, scale), np.full_like(_INTERCEPTS, scale.centre))
    distance = np.abs(log_hazard.value - scale.log_rate) + 0.02 * np.abs(_INTERCEPTS)
    return float(_INTERCEPTS[np.argmin(np.nan_to_num(distance, nan=np.inf))])


def _ascend(surface: Surface, start: Floats, known: Known) -> Optimum:
    stages: list[Optimum] = []
    for stage in surface.objective.smoothed(surface.law):
        stages.append(_maximise_accurately(replace(surface, objective=stage), start, Known()))
        start = stages[-1].coefficients
    return _finish_smoothed(surface, stages) if stages else _maximise_accurately(surface, start, known)


def _continue_exactly(surface: Surface, optimum: Optimum) -> Optimum:
    """The last resort: follow an unfinished ascent further, with no approximation.

    It usually ends at a boundary where the hazard is a step, which no panel can represent.
    """
    while (finer := surface.objective.refined()) is not None:
        surface = replace(surface, objective=finer)
    for _ in range(_CONTINUATIONS):
        if optimum.status == Status.FAILED and not surface.objective.smoothed(surface.law):
            optimum = maximise(surface, optimum.coefficients, Known())
    return optimum


def _maximise_accurately(surface: Surface, start: Floats, known: Known) -> Optimum:
    """Maximise, and again on a finer objective for as long as its approximation is in the way."""
    optimum, retried = maximise(surface, start, known), False
    while (optimum.was_inaccurate and not retried) if optimum.status == Status.FAILED else _is_inaccurate(optimum):
        if (finer := surface.objective.refined()) is None:
            break
        surface, retried = replace(surface, objective=finer), True
        optimum = maximise(surface, optimum.coefficients, Known())
    return optimum


def _is_inaccurate(point: Optimum | Point) -> bool:
    return point.error > _ACCURACY * abs(point.value)


def _finish_smoothed(surface: Surface, stages: list[Optimum]) -> Optimum:
    """The optimum of the true objective, from those of its smooth approximations."""
    end = stages[-1].coefficients
    point, measured = surface.at(end), surface
    while _is_inaccurate(point) and (finer := measured.objective.refined()) is not None:
        measured = replace(measured, objective=finer)
        point = measured.at(end)
    # The sharpest approximations can be too stiff to test, so the status is that of the last one to converge.
    finished = [stage for stage in stages if stage.status != Status.FAILED]
    if len(finished) < 2 or all(stage.status == Status.FAILED for stage in stages[len(stages) // 2 :]):
        return replace(stages[-1], value=point.value, status=Status.FAILED)
    optimum = replace(finished[-1], coefficients=end, value=point.value)
    if not isinstance(surface.objective, Likelihood):
        return optimum
    # Against a constraint, the curvature grows as the barrier weakens. Away from one, it stays the same.
    earlier, later = (np.linalg.slogdet(stage.covariance)[1] for stage in finished[-2:])
    if not later < earlier - np.log(2):
        return _maximise_accurately(surface, end, Known())
    # An estimate against a constraint is not normal, and has no standard error.
    return replace(optimum, status=Status.BOUNDARY, covariance=np.zeros((end.size,) * 2), flat=np.eye(end.size))


def _describe_simpler_law(law: Law, simpler: Law) -> str:
    causes = [words for name, words in _BOUNDARIES.items() if name in {*law.parameters} - {*simpler.parameters}]
    name = simpler.name if simpler.name == law.limit else simpler.name.title().replace("_", "-")
    return f"{' and '.join(causes)}, so this fit is the {name} law"


def _describe_boundary(fit: Fit) -> str:
    terms = ", ".join(row.term for row in fit.estimates if row.note == AT_BOUNDARY) or "the shape"
    return "the hazard degenerates into a step; " * fit.is_abrupt + f"the maximum is at the boundary for {terms}"


def _with_caveat(reason: str | None, reached: float, highest: float) -> str | None:
    if highest <= reached + 0.01:
        return reason
    caveat = "a local maximum: the likelihood rises higher as the hazard degenerates into a spike or step"
    return f"{reason}; {caveat}" if reason else caveat
