"""The search for each law's maximum, from starts that the data and the simpler laws supply."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from pipeline.core.arrays import Floats
from pipeline.fitting.data.design import Design
from pipeline.fitting.objectives.likelihood import Likelihood
from pipeline.fitting.objectives.objective import Objective
from pipeline.fitting.optimiser.fit import Fit, Solution
from pipeline.fitting.optimiser.maximise import NEGLIGIBLE_GAIN, Status, Summit, climb
from pipeline.fitting.optimiser.parameterisation import Chart
from pipeline.fitting.optimiser.surface import Point, Surface
from pipeline.laws.jets import Jet, variables
from pipeline.laws.law import Law, Nesting

_ACCURACY = 1e-10
_PURSUITS = 3
_TIE = 20 * NEGLIGIBLE_GAIN
# Working values at which to try a parameter that is at minus infinity in the simpler law.
_NEAR_LIMIT = (-2.0, -6.0)
_INTERCEPTS = np.sinh(np.linspace(-4, 4, 161))


class Fitter:
    """Fits laws to one objective and design, each once, with the laws nested in them first."""

    def __init__(self, objective: Objective, design: Design, laws: Mapping[str, Law]) -> None:
        self._objective, self._design, self._laws = objective, design, laws
        self._fits: dict[str, Fit] = {}

    def fit(self, name: str) -> Fit:
        """The law at its maximum, at a limit, or failed with a reason."""
        if name not in self._fits:
            with np.errstate(all="ignore"):
                law, design = self._laws[name], self._design
                mask = design.identifiable(law)
                chart = Chart(law, self._objective.scale, mask, design.basis(mask))
                nested = self._nested(chart)
                self._fits[name] = replace(self._search(chart, nested), nested=nested)
        return self._fits[name]

    def _nested(self, chart: Chart) -> dict[str, bool]:
        found: dict[str, bool] = {}
        for nesting in chart.law.nested:
            if self._embeds(nesting, chart):
                for name, at_limit in {nesting.law: False, **self.fit(nesting.law).nested}.items():
                    found[name] = found.get(name, False) or at_limit or nesting.at_limit
        return found

    def _search(self, chart: Chart, nested: Mapping[str, bool]) -> Fit:
        law, design = chart.law, self._design
        if self._objective.youngest == 0 and not law.starts_at_zero:
            reason = "its integrated hazard is infinite from age 0; start observation later"
            return Fit(law, design, Status.FAILED, reason=reason)
        summits = [self._ascend(chart, start) for start in self._starts(chart)]
        highest = max((summit.value for summit in summits), default=-np.inf)
        settled = [summit for summit in summits if summit.status != Status.FAILED]
        best = max(settled, key=lambda s: s.value + _TIE * (s.status == Status.CONVERGED), default=None)
        reached = best.value if best else -np.inf

        limit = max(self._limits(chart), key=lambda fit: fit.value, default=None)
        # A limit is a maximum only if an ascent ends there, or none finds anything better.
        if limit and limit.solution and (-_TIE <= limit.value - reached <= 1e-3 or limit.value >= highest - _TIE):
            reason = f"the best fit is at a limit, which is the {limit.solution.law.name} law"
            if limit.solution.summit.status == Status.BOUNDARY:
                reason += f"; {_describe_limit(Fit(limit.solution.law, design, Status.BOUNDARY, limit.solution))}"
            return Fit(law, design, Status.BOUNDARY, limit.solution, _with_caveat(reason, limit.value, highest))
        floor = max((self.fit(name).value for name in nested), default=-np.inf) - 5 * _TIE
        if (best is None or reached < floor) and np.isfinite(highest):
            best = self._pursue(chart, max(summits, key=lambda summit: summit.value))
            reached = best.value
        if best is None or best.status == Status.FAILED or reached < floor:
            reason = (
                "no maximum was found: the fit still improves as the hazard degenerates; use a simpler "
                "law or fewer terms"
                if np.isfinite(highest)
                else "the law cannot be evaluated at any starting point"
            )
            return Fit(law, design, Status.FAILED, reason=reason)
        fit = Fit(law, design, best.status, Solution(chart, best))
        at_limit = _describe_limit(fit) if best.status == Status.BOUNDARY else None
        return replace(fit, reason=_with_caveat(at_limit, reached, highest))

    def _ascend(self, chart: Chart, start: Floats) -> Summit:
        surface = Surface(self._objective, chart, self._design.matrix)
        stages: list[Summit] = []
        for stage in self._objective.softened(chart.law):
            stages.append(_climb_accurately(replace(surface, objective=stage), start))
            start = stages[-1].coefficients
        return _finish_softened(surface, stages) if stages else _climb_accurately(surface, start)

    def _pursue(self, chart: Chart, summit: Summit) -> Summit:
        """The last resort: follow an unfinished ascent further, with no approximation.

        It usually ends at a limit in which the hazard is a step, which no panel can represent.
        """
        objective = self._objective
        while (finer := objective.refined()) is not None:
            objective = finer
        for _ in range(_PURSUITS):
            if summit.status == Status.FAILED and not objective.softened(chart.law):
                summit = climb(Surface(objective, chart, self._design.matrix), summit.coefficients)
        return summit

    def _starts(self, chart: Chart) -> Iterator[Floats]:
        law, scale, matrix = chart.law, chart.scale, self._design.matrix
        for nesting in law.nested:
            parameters = self._embedded(nesting)
            if parameters is None:
                continue
            at_limit = np.isneginf(parameters[:, 0])
            for trial in _NEAR_LIMIT if at_limit.any() else (0.0,):
                near = law.from_working([Jet(trial)] * len(parameters), scale)
                filled = np.where(at_limit[:, None], [[own.value] for own in near], parameters)
                yield chart.nearest(filled, matrix)
        central = [(_matching_intercept(chart, others), *others) for others in law.starts]
        for baseline in (*central, *law.edge_starts(scale)):
            working = np.zeros(chart.mask.shape)
            working[:, 0] = baseline
            yield working[chart.mask]

    def _embedded(self, nesting: Nesting) -> Floats | None:
        """The simpler law's fit, as the larger law's parameters in each cell."""
        simpler = self.fit(nesting.law)
        if simpler.solution is None:
            return None
        solved = dict(
            zip(simpler.solution.law.parameters, simpler.solution.parameters(self._design.matrix), strict=True)
        )
        values = nesting.embed([solved.get(name, Jet(-np.inf)) for name in simpler.law.parameters])
        cells = np.zeros(len(self._design.matrix))
        return np.array([(own.value if isinstance(own, Jet) else own) + cells for own in values])

    def _embeds(self, nesting: Nesting, chart: Chart) -> bool:
        """Whether the simpler fit is truly one of this law's, given its risk factors and constraints."""
        parameters = self._embedded(nesting)
        if parameters is None:
            return False
        if nesting.at_limit or np.isneginf(parameters).any():
            return True
        again = chart.parameters(chart.nearest(parameters, self._design.matrix), self._design.matrix)
        return bool(np.allclose([own.value for own in again], parameters, rtol=1e-7, atol=1e-9))

    def _limits(self, chart: Chart) -> Iterator[Fit]:
        law = chart.law
        yield from (self.fit(nesting.law) for nesting in law.nested if nesting.at_limit)
        # Risk factors on the other parameters carry over to the limit only if each cell has its own values.
        terms = chart.mask.sum(axis=1)
        if law.limit and ((terms[1:] == 1).all() or (terms[:2] == len(self._design.matrix)).all()):
            yield self.fit(law.limit)


def _matching_intercept(chart: Chart, others: tuple[float, ...]) -> float:
    """The working intercept at which the hazard at the central age is nearest the crude rate."""
    law, scale = chart.law, chart.scale
    if law.last_age is not None:
        return 0.0
    working = variables([_INTERCEPTS, *(np.full_like(_INTERCEPTS, value) for value in others)], derivatives=False)
    log_hazard = law.log_hazard(law.from_working(working, scale), np.full_like(_INTERCEPTS, scale.centre))
    distance = np.abs(log_hazard.value - scale.log_rate) + 0.02 * np.abs(_INTERCEPTS)
    return float(_INTERCEPTS[np.argmin(np.nan_to_num(distance, nan=np.inf))])


def _climb_accurately(surface: Surface, start: Floats) -> Summit:
    """Climb, and again on a finer objective for as long as its approximation is in the way."""
    summit, retried = climb(surface, start), False
    while (summit.strained and not retried) if summit.status == Status.FAILED else _is_rough(summit):
        if (finer := surface.objective.refined()) is None:
            break
        surface, retried = replace(surface, objective=finer), True
        summit = climb(surface, summit.coefficients)
    return summit


def _is_rough(point: Summit | Point) -> bool:
    return point.error > _ACCURACY * abs(point.value)


def _finish_softened(surface: Surface, stages: list[Summit]) -> Summit:
    """The verdict on the true objective, from its smooth stand-ins."""
    end = stages[-1].coefficients
    point, measured = surface.at(end), surface
    while _is_rough(point) and (finer := measured.objective.refined()) is not None:
        measured = replace(measured, objective=finer)
        point = measured.at(end)
    # The sharpest stand-ins can be too stiff to judge, so the verdict is that of the last late one to settle.
    settled = [stage for stage in stages if stage.status != Status.FAILED]
    if len(settled) < 2 or all(stage.status == Status.FAILED for stage in stages[len(stages) // 2 :]):
        return replace(stages[-1], value=point.value, status=Status.FAILED)
    summit = replace(settled[-1], coefficients=end, value=point.value)
    if not isinstance(surface.objective, Likelihood):
        return summit
    # Against a wall, the curvature grows as the barrier weakens. Away from one, it stays the same.
    earlier, later = (np.linalg.slogdet(stage.covariance)[1] for stage in settled[-2:])
    if not later < earlier - np.log(2):
        return _climb_accurately(surface, end)
    # An estimate against a wall is not normal, and has no standard error.
    return replace(summit, status=Status.BOUNDARY, covariance=np.zeros((end.size,) * 2), flat=np.eye(end.size))


def _describe_limit(fit: Fit) -> str:
    adrift = ", ".join(fit.terms().filter(note="at a limit")["term"])
    return "the hazard degenerates into a step; " * fit.is_abrupt + f"at a limit: {adrift or 'its shape'}"


def _with_caveat(reason: str | None, reached: float, highest: float) -> str | None:
    if highest <= reached + 0.01:
        return reason
    caveat = "a local maximum: the likelihood rises higher as the hazard degenerates into a spike or step"
    return f"{reason}; {caveat}" if reason else caveat
