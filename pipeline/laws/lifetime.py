"""The distribution of the remaining lifetime under a law with given parameters."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from pipeline.core.arrays import Floats
from pipeline.core.errors import InputError
from pipeline.laws.jets import Jet, where
from pipeline.laws.law import Law, Parameters

_SHORTEST, _LONGEST = -100.0, 230.0
"""Logarithms of the years between which lifetimes are sought. A longer one counts as infinite."""
_MILESTONES = np.array([1e-12, 1e-8, 1e-5, 1e-3, 0.02, 0.2, 0.7, 1.5, 3, 6, 12, 25, 50, 100, 300, 700])


def log_hazard_from(law: Law, p: Parameters, age: Floats) -> Jet:
    """ln μ just after each age: at a knot that is the later step's, and at age 0 the limit."""

    def at_zero() -> Jet:
        near = law.log_hazard(p, np.full_like(age, 1e-100))
        drift = np.nan_to_num(near.value - law.log_hazard(p, np.full_like(age, 1e-50)).value, nan=-1)
        return near + np.where(np.abs(drift) < 1e-9, 0, np.sign(drift) * np.inf)

    return where(age > 0, lambda: law.log_hazard(p, np.nextafter(age, np.inf)), at_zero)


def integrated_hazard(law: Law, values: Floats, start: Floats, stop: Floats) -> Floats:
    """H(start, stop) for parameter `values` with one row a parameter. All must broadcast together."""
    start, stop, *p = np.broadcast_arrays(start, stop, *values)
    result = np.zeros(start.shape)
    if (wide := stop > start).any():
        with np.errstate(all="ignore"):
            result[wide] = law.integrated_hazard([Jet(v[wide]) for v in p], start[wide], stop[wide]).value
    return result


def years_until(law: Law, values: Floats, age: Floats, integral: Floats) -> Floats:
    """The t with H(age, age + t) = integral; infinite if the hazard never adds up to that."""
    age, integral, *p = np.broadcast_arrays(age, integral, *values)
    years = np.full(age.shape, np.nan)
    with np.errstate(all="ignore"):
        if law.time_until is not None:
            years[...] = law.time_until([Jet(v) for v in p], age, integral)
        years[integral <= 0] = 0
        if (unsolved := ~np.isfinite(years)).any():
            years[unsolved] = _solve(law, age[unsolved], integral[unsolved], [v[unsolved] for v in p])
    return np.asarray(np.maximum(years, 0))


def _solve(law: Law, age: Floats, integral: Floats, p: list[Floats]) -> Floats:
    def excess(log_years: Floats, age: Floats, integral: Floats, *p: Floats) -> Floats:
        reached = integrated_hazard(law, np.array(p), age, age + np.exp(log_years))
        return np.asarray(np.clip(np.nan_to_num(np.log(reached / integral), nan=800), -800, 800))

    # Slow to import, like `scipy.integrate`, and a fit needs neither.
    from scipy.optimize import elementwise

    arguments = (age, integral, *p)
    bracket = elementwise.bracket_root(excess, 0.0, 3.0, xmin=_SHORTEST, xmax=_LONGEST, args=arguments, maxiter=12)
    low = np.where(bracket.success, bracket.bracket[0], _SHORTEST)
    high = np.where(bracket.success, bracket.bracket[1], _LONGEST)
    root = elementwise.find_root(excess, (low, high), args=arguments, tolerances={"xatol": 1e-13, "fatol": 1e-14})
    unreached = np.where(excess(high, *arguments) < 0, np.inf, 0.0)
    return np.where(root.success, np.exp(root.x), unreached)


@dataclass(frozen=True, eq=False)
class Lifetime:
    """A law with values for its parameters.

    Methods take numbers or arrays. `age` truncates below: the life is alive then. `upper` truncates
    above: the life is known to die by that age.
    """

    law: Law
    parameters: Mapping[str, float]

    def __post_init__(self) -> None:
        if set(self.parameters) != set(self.law.parameters):
            raise InputError(f"The {self.law.name} law needs exactly: {', '.join(self.law.parameters)}.")
        with np.errstate(all="ignore"):
            trial = self.law.log_hazard([Jet(np.full(3, value)) for value in self._values], np.array([1.0, 50, 90]))
        if np.isnan(trial.value).all():
            raise InputError(f"The {self.law.name} law is not defined at these parameters. Check their signs.")

    @property
    def _values(self) -> Floats:
        return np.array([self.parameters[name] for name in self.law.parameters], dtype=np.float64)

    def hazard(self, age: ArrayLike, *, upper: float = np.inf) -> Floats:
        """The force of mortality μ(age)."""
        age = _times(age, "age")
        with np.errstate(all="ignore"):
            p = [Jet(np.full(age.size, value)) for value in self._values]
            hazard = np.exp(log_hazard_from(self.law, p, age.ravel()).value).reshape(age.shape)
            return np.asarray(hazard / self._dying_by(age, upper))[()]

    def integrated_hazard(self, age: ArrayLike, years: ArrayLike, *, upper: float = np.inf) -> Floats:
        """The integral of μ from `age` for `years`."""
        age = _times(age, "age")
        stop = age + np.minimum(_times(years, "years"), np.exp(_LONGEST))
        with np.errstate(all="ignore"):
            truncation = np.log(self._dying_by(age, upper) / self._dying_by(stop, upper))
        return np.asarray(integrated_hazard(self.law, self._values, age, stop) + truncation)[()]

    def survival(self, age: ArrayLike, years: ArrayLike, *, upper: float = np.inf) -> Floats:
        """The probability of living `years` more."""
        return np.exp(-self.integrated_hazard(age, years, upper=upper))

    def q(self, age: ArrayLike, years: ArrayLike = 1.0, *, upper: float = np.inf) -> Floats:
        """The probability of dying within `years`."""
        return -np.expm1(-self.integrated_hazard(age, years, upper=upper))

    def density(self, age: ArrayLike, years: ArrayLike, *, upper: float = np.inf) -> Floats:
        """The density of the remaining lifetime at `years`."""
        survival = self.survival(age, years, upper=upper)
        with np.errstate(invalid="ignore"):
            return np.where(survival > 0, survival * self.hazard(np.add(age, years), upper=upper), 0.0)[()]

    def quantile(self, age: ArrayLike, probability: ArrayLike, *, upper: float = np.inf) -> Floats:
        """The remaining lifetime within which this share dies; infinite if that many never die."""
        age, share = self._alive_at(age), _times(probability, "probability")
        if (share >= 1).any():
            raise InputError("A probability must be at least 0 and below 1.")
        return years_until(self.law, self._values, age, -np.log1p(-share * self._dying_by(age, upper)))[()]

    def simulate(self, age: ArrayLike, *, seed: int | np.random.Generator, upper: float = np.inf) -> Floats:
        """One random remaining lifetime for each age."""
        return self.quantile(age, np.random.default_rng(seed).random(np.shape(age)), upper=upper)

    def central_rate(self, age: ArrayLike, years: ArrayLike = 1.0, *, upper: float = np.inf) -> Floats:
        """Deaths over time lived in the next `years`."""
        return np.asarray(self.q(age, years, upper=upper) / self._moment(age, 1, upper, years))[()]

    def mean(self, age: ArrayLike, *, upper: float = np.inf) -> Floats:
        """The complete expectation of life; infinite if the tail is too heavy."""
        return self._moment(age, 1, upper)

    def variance(self, age: ArrayLike, *, upper: float = np.inf) -> Floats:
        """The variance of the remaining lifetime; infinite if the tail is too heavy."""
        second = self._moment(age, 2, upper)
        with np.errstate(invalid="ignore"):
            return np.where(np.isfinite(second), second - self.mean(age, upper=upper) ** 2, np.inf)[()]

    def _alive_at(self, age: ArrayLike) -> Floats:
        ages = _times(age, "age")
        if self.law.can_vanish and (undefined := np.isnan(self.hazard(ages))).any():
            raise InputError(f"The {self.law.name} hazard is negative at age {ages[undefined].min():g}.")
        return ages

    def _dying_by(self, age: Floats, upper: float) -> Floats:
        if upper == np.inf:
            return np.ones_like(age)
        return -np.expm1(-integrated_hazard(self.law, self._values, age, np.array(upper, dtype=np.float64)))

    def _moment(self, age: ArrayLike, order: int, upper: float, horizon: ArrayLike = np.inf) -> Floats:
        ages, horizons = np.broadcast_arrays(self._alive_at(age), _times(horizon, "years"))
        if (ages >= upper).any():
            raise InputError(f"An age must be below the upper limit, {upper:g}.")
        moments = [
            self._integrate(x, order, upper, min(h, upper - x)) for x, h in zip(ages.flat, horizons.flat, strict=True)
        ]
        return np.reshape(moments, ages.shape)[()]

    def _integrate(self, age: float, order: int, upper: float, horizon: float) -> float:
        """E[min(T, horizon)^order], as an integral over ln t in segments over which survival is smooth."""
        milestones = years_until(self.law, self._values, np.array(age), _MILESTONES)
        end = min(horizon, milestones[-1], np.exp(_LONGEST))
        if end == 0:
            return 0.0
        inner = np.concatenate([milestones, np.array(self.law.breaks) - age])
        edges = np.log(np.unique([end, *inner[(inner > 0) & (inner < end)]]))

        def integrand(log_years: Floats) -> Floats:
            integral = self.integrated_hazard(age, np.exp(log_years), upper=upper)
            return np.asarray(order * np.exp(order * log_years - np.nan_to_num(integral, nan=np.inf)))

        segments = scipy.integrate.tanhsinh(
            integrand, np.append(edges[0] - 40, edges[:-1]), edges, rtol=1e-13, maxlevel=7
        )
        total = float(segments.integral.sum())
        if end == horizon or integrand(edges[-1:])[0] < 1e-14 * total:
            return total
        # What is left falls as a power of t, and is finite only if that power exceeds the order.
        power = float(self.hazard(age + end)) * end
        return total + float(integrand(edges[-1:])[0]) / (power - order) if power > order + 1e-9 else np.inf


def _times(values: ArrayLike, name: str) -> Floats:
    array = np.asarray(values, dtype=np.float64)
    if not (array >= 0).all():
        raise InputError(f"Every {name} must be a number of at least 0.")
    return array
