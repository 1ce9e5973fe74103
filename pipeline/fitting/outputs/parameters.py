"""A fit's parameters, with their tests and profile-likelihood intervals."""

import numpy as np
import polars as pl
from scipy.special import chdtrc, ndtr

from pipeline.core.arrays import Floats
from pipeline.fitting.optimiser.fit import Fit
from pipeline.fitting.optimiser.held import BoundedSurface, parameters_with_boundaries
from pipeline.fitting.optimiser.refits import Refits
from pipeline.statistics.profile_intervals import Z_95

# Each of these is close to normal as the exponential of this multiple of itself.
_POWERS = {"Makeham": 1.0, "Beard": 1.0, "Shape": -0.5}
SCHEMA = {"term": pl.String} | dict.fromkeys(("estimate", "std_error", "z_value", "p_value"), pl.Float64)
SCHEMA |= {"note": pl.String, "lower": pl.Float64, "upper": pl.Float64}


def parameter_table(fit: Fit, refits: Refits | None, variance_ratio: float = 1.0) -> pl.DataFrame:
    """A row for each term. Without `refits`, none has an interval."""
    ends, ratios = _intervals(fit, refits) if refits else {}, _likelihood_ratios(fit)
    rows = []
    for term, estimate, error, note in fit.estimates:
        z_value = p_value = None
        if estimate is not None and error:
            z_value = estimate / error
            p_value = chdtrc(1, ratios[term] / variance_ratio) if term in ratios else 2 * ndtr(-abs(z_value))
        has_interval = term in ends and (error or estimate == -np.inf)
        rows.append((term, estimate, error, z_value, p_value, note, *(ends[term] if has_interval else (None, None))))
    return pl.DataFrame(rows, SCHEMA, orient="row").fill_nan(None)


def _likelihood_ratios(fit: Fit) -> dict[str, float]:
    """A Beard or shape parameter of zero is a simpler law, whose fit gives a better test than Wald's."""
    *others, last = fit.law.parameters
    for simpler in fit.simpler if last in parameters_with_boundaries(fit.law) else ():
        is_at_zero = list(simpler.law.parameters) == others and not fit.nested[simpler.law.name]
        if is_at_zero and simpler.parameter_count == fit.parameter_count - 1:
            return {last: max(2 * (fit.value - simpler.value), 0)}
    return {}


def _intervals(fit: Fit, refits: Refits) -> dict[str, Floats]:
    """By term. Only this law's refits count, as another's parameters may mean something else."""
    assert fit.surface
    terms = fit.terms_of(fit.surface.parameterisation)
    values, errors = np.full((2, len(refits.solutions), len(terms)), np.nan)
    bounded = BoundedSurface(fit.surface) if parameters_with_boundaries(fit.law) else None
    is_endless = np.zeros((2, len(terms)), dtype=bool)
    for place, solution in enumerate(refits.solutions):
        if solution.law is fit.law or (not place and solution.law.name != fit.law.limit):
            columns = [terms.index(term) for term in fit.terms_of(solution.parameterisation)]
            values[place, columns], covariance = solution.published(fit.design)
            errors[place, columns] = np.sqrt(np.maximum(np.diag(covariance), 0))
        if bounded and solution.law is fit.law and refits.profile.deviance[place] <= Z_95**2:
            is_endless |= bounded.is_at_ends(solution.optimum.coefficients)
    powers = np.array([_POWERS[term] if term in parameters_with_boundaries(fit.law) else 0 for term in terms])
    powers *= len(refits.solutions) > 1
    with np.errstate(all="ignore"):
        scaled = np.where(powers != 0, np.exp(powers * values) / powers, values)
        errors *= np.exp(powers * values)
        ends = np.array([-refits.profile.upper(-scaled, errors), refits.profile.upper(scaled, errors)])
        ends = np.where(powers != 0, np.log(np.maximum(powers * ends, 0)) / powers, ends)
    return dict(zip(terms, np.where(is_endless, [[-np.inf], [np.inf]], ends).T, strict=True))
